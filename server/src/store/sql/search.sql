-- Searches of the history. Events have no index but their revision, which is never below their time. So a
-- search starts near the right time, and scans a bounded number of bytes.

-- The time of the first event in a line or a body. Only the key and the kind come before it.
CREATE OR REPLACE FUNCTION leasehold.event_time(p_text text) RETURNS bigint LANGUAGE sql IMMUTABLE
RETURN nullif(split_part(split_part(split_part(p_text COLLATE "C", ',"t":', 2), ',', 1), '}', 1), '')::bigint;

-- The events up to the revision p_from that are LIKE all of p_all and any of p_any, newest first, and then
-- the operators' acts that match. If there may be more, a last row with no line says where the next page
-- starts.
CREATE OR REPLACE FUNCTION leasehold.search_events(
    p_namespace text, p_from bigint, p_since bigint, p_until bigint, p_lag bigint,
    p_all text[], p_any text[], p_only_acts boolean, p_limit integer, p_bytes bigint
) RETURNS TABLE (event_revision bigint, event_base bigint, event_voided integer[], event_line text)
LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off
SET plan_cache_mode = force_generic_plan
AS $$
DECLARE
    v_after bigint := greatest(p_since, (SELECT trimmed FROM leasehold.namespace_row(p_namespace)));
    v_newest bigint;
    v_body text COLLATE "C";
    v_lines text[] COLLATE "C";
BEGIN
    IF p_until < p_from - p_lag THEN
        -- After the clock has been set back, revisions run ahead of it, and then no row may be skipped.
        p_from := least(p_from, (
            SELECT CASE WHEN leasehold.event_time(body) >= p_until THEN revision END FROM leasehold.events
            WHERE namespace = p_namespace AND revision > greatest(p_until + p_lag, v_after) ORDER BY revision LIMIT 1));
    END IF;
    v_newest := coalesce(
        (SELECT revision FROM leasehold.events
         WHERE namespace = p_namespace AND revision >= greatest(p_from, v_after) ORDER BY revision LIMIT 1), p_from);
    FOR event_revision, event_base, event_voided, v_body IN
        (SELECT revision, base, voided, body FROM leasehold.events
         WHERE namespace = p_namespace AND revision > v_after AND revision <= v_newest AND NOT p_only_acts
         ORDER BY revision DESC)
        UNION ALL
        (SELECT revision, base, NULL, repeat(E'\n', (revision - base - 1)::integer) || line FROM leasehold.acts
         WHERE namespace = p_namespace AND revision > p_since AND revision <= p_from ORDER BY revision DESC)
    LOOP
        event_revision := least(event_revision, p_from);
        IF p_bytes <= 0 THEN
            event_line := NULL;
            RETURN NEXT;
            RETURN;
        END IF;
        p_bytes := p_bytes - octet_length(v_body) - 100;
        CONTINUE WHEN (v_body LIKE ALL (p_all) AND v_body LIKE ANY (p_any)) IS FALSE;
        v_lines := string_to_array(v_body, E'\n');
        FOR i IN REVERSE greatest(event_revision - event_base, 0)..1 LOOP
            event_line := v_lines[i];
            CONTINUE WHEN coalesce(event_line, '') = '' OR (event_line LIKE ALL (p_all) AND event_line LIKE ANY (p_any)) IS FALSE;
            CONTINUE WHEN leasehold.is_void(event_line, event_voided)
                       OR leasehold.event_time(event_line) NOT BETWEEN p_since AND p_until - 1;
            event_revision := event_base + i;
            IF p_limit = 0 THEN
                event_line := NULL;
                RETURN NEXT;
                RETURN;
            END IF;
            RETURN NEXT;
            p_limit := p_limit - 1;
        END LOOP;
    END LOOP;
END $$;

-- The first commit after a revision that is LIKE a pattern, if it comes within p_bytes.
CREATE OR REPLACE FUNCTION leasehold.first_commit_like(p_namespace text, p_after bigint, p_pattern text, p_bytes bigint)
RETURNS TABLE (revision bigint, base bigint, voided integer[], body text)
LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off
SET plan_cache_mode = force_generic_plan
AS $$
BEGIN
    p_after := greatest(p_after, (SELECT trimmed FROM leasehold.namespace_row(p_namespace)));
    FOR revision, base, voided, body IN
        SELECT e.revision, e.base, e.voided, e.body FROM leasehold.events e
        WHERE e.namespace = p_namespace AND e.revision > p_after ORDER BY e.revision
    LOOP
        IF body LIKE p_pattern THEN
            RETURN NEXT;
            RETURN;
        END IF;
        p_bytes := p_bytes - octet_length(body) - 100;
        EXIT WHEN p_bytes <= 0;
    END LOOP;
END $$;
