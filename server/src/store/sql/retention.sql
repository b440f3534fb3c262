-- Retention: deletes old history, and whatever else has lapsed.

-- Deletes long-dead servers, and up to p_limit each of the marks, memos and last-seen times that lapsed at
-- p_from or later. If there may be more, it returns the p_from for the next call, which then passes no
-- deleted row.
CREATE OR REPLACE FUNCTION leasehold.delete_lapsed(p_from bigint, p_limit integer) RETURNS bigint LANGUAGE plpgsql
SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET lock_timeout = '3s'
AS $$
DECLARE
    v_now bigint := leasehold.clock();
    v_next bigint;
BEGIN
    PERFORM set_config('synchronous_commit', 'off', true);
    WITH marks AS (
        DELETE FROM leasehold.marks
        WHERE ctid = ANY (ARRAY(SELECT ctid FROM leasehold.marks WHERE done_until BETWEEN p_from AND v_now
                                ORDER BY done_until LIMIT p_limit FOR UPDATE SKIP LOCKED))
        RETURNING done_until AS until
    ), memos AS (
        DELETE FROM leasehold.memos
        WHERE ctid = ANY (ARRAY(SELECT ctid FROM leasehold.memos WHERE until BETWEEN p_from AND v_now
                                ORDER BY until LIMIT p_limit FOR UPDATE SKIP LOCKED))
        RETURNING until
    ), sightings AS (
        DELETE FROM leasehold.sightings
        WHERE ctid = ANY (ARRAY(SELECT ctid FROM leasehold.sightings WHERE until BETWEEN p_from AND v_now
                                ORDER BY until LIMIT p_limit FOR UPDATE SKIP LOCKED))
        RETURNING until
    )
    SELECT least((SELECT max(until) FROM marks HAVING count(*) = p_limit),
                 (SELECT max(until) FROM memos HAVING count(*) = p_limit),
                 (SELECT max(until) FROM sightings HAVING count(*) = p_limit))
    INTO v_next;
    DELETE FROM leasehold.servers
    WHERE id IN (SELECT id FROM leasehold.servers WHERE alive_until < v_now - 86400000000 FOR UPDATE SKIP LOCKED);
    RETURN v_next;
END $$;

-- Some of the namespaces in which trim has work to do.
CREATE OR REPLACE FUNCTION leasehold.namespaces_to_trim(p_age bigint, p_events bigint) RETURNS text[] LANGUAGE plpgsql
SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET lock_timeout = '3s'
AS $$
DECLARE
    v_now bigint := leasehold.clock();
BEGIN
    RETURN ARRAY(
        SELECT n.name FROM leasehold.namespaces_after('') n
        WHERE leasehold.stale_acts(n.name, v_now - p_age, p_events, 1) IS NOT NULL OR coalesce(
            (SELECT e.base < v_now - p_age OR e.total <= n.events - p_events FROM leasehold.events e
             WHERE e.namespace = n.name AND e.revision > n.trimmed ORDER BY e.revision LIMIT 1),
            (SELECT k.key FROM leasehold.keys k WHERE k.namespace = n.name ORDER BY k.key LIMIT 1) IS NULL
            AND (SELECT m.key FROM leasehold.marks m WHERE m.namespace = n.name ORDER BY m.key LIMIT 1) IS NULL
            AND NOT EXISTS (SELECT FROM leasehold.acts a WHERE a.namespace = n.name))
        ORDER BY random() LIMIT 200);
END $$;

-- delete_lapsed and namespaces_to_trim, as servers up to 0.1.1 call them. Those call once in 5 s, so one step
-- must keep up.
CREATE OR REPLACE FUNCTION leasehold.tidy(p_age bigint, p_events bigint) RETURNS text[] LANGUAGE plpgsql AS $$
BEGIN
    PERFORM leasehold.delete_lapsed(0, 100000);
    RETURN leasehold.namespaces_to_trim(p_age, p_events);
END $$;

-- Deletes a bounded amount of old history, or the namespace if nothing is left. True if there may be more.
CREATE OR REPLACE FUNCTION leasehold.trim(p_namespace text, p_age bigint, p_events bigint) RETURNS boolean
LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off
SET lock_timeout = '3s'
AS $$
DECLARE
    v_oldest bigint := leasehold.clock() - p_age;
    v_namespace leasehold.namespaces;
    v_row record;
    v_first bigint;
    v_through bigint;
    v_stale_acts bigint;
    v_more boolean := false;
BEGIN
    IF NOT pg_try_advisory_xact_lock(1279611219, hashtext(p_namespace)) THEN
        RETURN false;
    END IF;
    SELECT * INTO v_namespace FROM leasehold.namespace_row(p_namespace);
    FOR v_row IN
        SELECT revision, base, total FROM leasehold.events
        WHERE namespace = p_namespace AND revision > v_namespace.trimmed ORDER BY revision LIMIT 2000
    LOOP
        v_first := coalesce(v_first, v_row.total);
        v_more := v_row.base < v_oldest OR v_row.total <= v_namespace.events - p_events;
        EXIT WHEN NOT v_more OR v_row.total > v_first + 20000;
        v_through := v_row.revision;
    END LOOP;

    v_stale_acts := leasehold.stale_acts(p_namespace, v_oldest, p_events, 2000);
    DELETE FROM leasehold.acts WHERE namespace = p_namespace AND revision <= v_stale_acts;

    IF v_through IS NOT NULL THEN
        PERFORM leasehold.keep_acts(p_namespace, v_namespace.trimmed, v_through, v_oldest);
        -- Most rows are deleted before the namespace is locked. Tombstones that a commit adds meanwhile are
        -- deleted after.
        DELETE FROM leasehold.events
        WHERE namespace = p_namespace AND revision > v_namespace.trimmed AND revision <= v_through;
        DELETE FROM leasehold.trails
        WHERE namespace = p_namespace AND revision > v_namespace.trimmed AND revision <= v_through;
        LOOP
            UPDATE leasehold.namespaces SET trimmed = v_through, history_start = greatest(history_start, v_through)
            WHERE name = p_namespace AND generation = (SELECT generation FROM leasehold.namespace_row(p_namespace));
            EXIT WHEN FOUND OR NOT EXISTS (SELECT FROM leasehold.namespace_row(p_namespace));
        END LOOP;
        DELETE FROM leasehold.trails
        WHERE namespace = p_namespace AND revision > v_namespace.trimmed AND revision <= v_through;
    ELSIF v_first IS NULL THEN
        PERFORM FROM leasehold.namespaces WHERE name = p_namespace AND generation = v_namespace.generation FOR UPDATE;
        DELETE FROM leasehold.namespaces
        WHERE FOUND AND name = p_namespace AND generation = v_namespace.generation AND revision = v_namespace.revision
          AND NOT EXISTS (SELECT FROM leasehold.keys WHERE namespace = p_namespace)
          AND NOT EXISTS (SELECT FROM leasehold.marks WHERE namespace = p_namespace)
          AND NOT EXISTS (SELECT FROM leasehold.acts WHERE namespace = p_namespace);
        IF FOUND THEN
            -- Tombstones are trimmed with their events, so some are left if somebody else has deleted the
            -- events.
            DELETE FROM leasehold.trails WHERE namespace = p_namespace AND revision > v_namespace.trimmed;
        END IF;
    END IF;
    RETURN v_more OR v_stale_acts IS NOT NULL;
END $$;
