-- Reads of events: forwards for Watch, backwards for History.

-- The rows of the commits after the revision p_after, up to p_limit and p_bytes. A header row with no body
-- comes first. It has the namespace's revision and count of events, and says whether a Watch may resume from
-- p_after. Its total_before is the count at p_after: p_total if the caller knows that, or else what the
-- remaining rows show.
CREATE OR REPLACE FUNCTION leasehold.event_page(
    p_namespace text, p_after bigint, p_total bigint, p_limit integer, p_bytes bigint
) RETURNS TABLE (
    revision bigint, base bigint, voided integer[], body text, total bigint, continues boolean, total_before bigint
) LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off
SET plan_cache_mode = force_generic_plan
AS $$
DECLARE
    v_trimmed bigint;
BEGIN
    -- Revision 1 is that of a namespace with no row. Any other revision before `born` is of a deleted
    -- namespace of the same name.
    SELECT n.revision, n.events, n.trimmed,
           p_after BETWEEN n.history_start AND n.revision AND (p_after = 1 OR p_after >= n.born)
    INTO revision, total, v_trimmed, continues FROM leasehold.namespace_row(p_namespace) n;
    IF NOT FOUND THEN
        revision := 1; total := 0; continues := p_after = 1;
    END IF;
    total_before := CASE WHEN p_after = revision THEN total ELSE p_total END;
    IF continues AND total_before IS NULL THEN
        total_before := coalesce(
            (SELECT e.total FROM leasehold.events e
             WHERE e.namespace = p_namespace AND e.revision > v_trimmed AND e.revision <= p_after
             ORDER BY e.revision DESC LIMIT 1), 0);
    END IF;
    RETURN NEXT;
    IF continues THEN
        FOR revision, base, voided, body, total IN
            SELECT e.revision, e.base, e.voided, e.body, e.total FROM leasehold.events e
            WHERE e.namespace = p_namespace AND e.revision > p_after ORDER BY e.revision LIMIT p_limit
        LOOP
            RETURN NEXT;
            p_bytes := p_bytes - octet_length(body);
            EXIT WHEN p_bytes <= 0;
        END LOOP;
    END IF;
END $$;

-- event_page without the counts, for servers of 0.1.1.
CREATE OR REPLACE FUNCTION leasehold.events_after(p_namespace text, p_after bigint, p_limit integer, p_bytes bigint)
RETURNS TABLE (revision bigint, base bigint, voided integer[], body text, continues boolean)
LANGUAGE sql STABLE AS $$
    SELECT revision, base, voided, body, continues FROM leasehold.event_page(p_namespace, p_after, 0, p_limit, p_bytes)
$$;

-- The commits that hold the p_limit revisions up to p_from, newest first. For servers of 0.1.1.
CREATE OR REPLACE FUNCTION leasehold.events_before(p_namespace text, p_from bigint, p_limit integer)
RETURNS TABLE (revision bigint, base bigint, voided integer[], body text)
LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off
SET plan_cache_mode = force_generic_plan
AS $$
DECLARE
    v_trimmed bigint := (SELECT n.trimmed FROM leasehold.namespace_row(p_namespace) n);
    v_newest bigint := coalesce(
        (SELECT e.revision FROM leasehold.events e
         WHERE e.namespace = p_namespace AND e.revision >= greatest(p_from, v_trimmed) ORDER BY e.revision LIMIT 1),
        p_from);
BEGIN
    FOR revision, base, voided, body IN
        SELECT e.revision, e.base, e.voided, e.body FROM leasehold.events e
        WHERE e.namespace = p_namespace AND e.revision > v_trimmed AND e.revision <= v_newest AND e.base < p_from
        ORDER BY e.revision DESC
    LOOP
        RETURN NEXT;
        p_limit := p_limit - (least(revision, p_from) - base);
        EXIT WHEN p_limit <= 0;
    END LOOP;
END $$;

-- One key's events, newest first, from the revision p_from or else from the key's latest event. Each event
-- names the one before. Where the key was deleted, its tombstone in trails continues the chain.
CREATE OR REPLACE FUNCTION leasehold.key_history(p_namespace text, p_key text, p_from bigint, p_limit integer)
RETURNS TABLE (event_revision bigint, event_base bigint, event_voided integer[], line text)
LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off
SET plan_cache_mode = force_generic_plan
AS $$
DECLARE
    v_trimmed bigint := (SELECT trimmed FROM leasehold.namespace_row(p_namespace));
    v_next bigint := p_from;
    v_body text;
    -- The lines of the commit at event_base, which may hold many of the key's events.
    v_lines text[];
BEGIN
    IF v_next IS NULL THEN
        SELECT (state::json ->> 'e')::bigint, version INTO v_next, event_base
        FROM leasehold.key_row(p_namespace, p_key);
    END IF;
    FOR i IN 1..p_limit LOOP
        IF v_next < 0 THEN
            v_next := event_base - v_next;
        ELSIF coalesce(v_next, 0) = 0 THEN
            SELECT revision INTO v_next FROM leasehold.trails
            WHERE name = p_namespace || '/' || p_key AND revision < coalesce(event_revision, 9223372036854775807)
            ORDER BY name DESC, revision DESC LIMIT 1;
        END IF;
        EXIT WHEN (v_next > v_trimmed) IS NOT TRUE;
        IF v_body IS NULL OR v_next <= event_base THEN
            SELECT base, voided, body INTO event_base, event_voided, v_body FROM leasehold.events
            WHERE namespace = p_namespace AND revision >= v_next ORDER BY revision LIMIT 1;
            EXIT WHEN NOT FOUND OR event_base >= v_next;
            v_lines := string_to_array(v_body COLLATE "C", E'\n');
        END IF;
        event_revision := v_next;
        line := v_lines[v_next - event_base];
        EXIT WHEN coalesce(line, '') = '';
        RETURN NEXT;
        v_next := split_part(line, ',', 2)::bigint;
    END LOOP;
END $$;
