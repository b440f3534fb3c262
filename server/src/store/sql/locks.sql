-- Reads of keys outside a round: for Get, List, snapshots, jobs, and polling versions.

-- The keys between two bounds that are jobs, or else that are in use. Each is found by an index probe of its
-- own, which jumps over the old copies of the one before. The walk also stops at an idle key with many old
-- copies, so that its next probe jumps over those.
CREATE OR REPLACE FUNCTION leasehold.walk_keys(p_namespace text, p_after text, p_from text, p_before text, p_jobs boolean)
RETURNS TABLE (key text, version bigint, state text, renewals text, has_line boolean, line_start bigint)
LANGUAGE sql STABLE AS $$
    WITH RECURSIVE walk (key, version, state, renewals, has_line, line_start, is_wanted) AS (
        SELECT p_after COLLATE "C", 0::bigint, '', '', false, 0::bigint, false
        UNION ALL
        SELECT next.* FROM walk, LATERAL (
            SELECT k.key, k.version, k.state, k.renewals, k.has_line, k.line_start, p_jobs OR k.in_use
            FROM leasehold.keys k
            WHERE k.namespace = p_namespace AND k.key > walk.key AND k.key >= p_from AND k.key < p_before
              AND CASE WHEN p_jobs THEN k.is_job ELSE k.in_use OR leasehold.is_worn(k.writes) END
            ORDER BY k.key, k.generation LIMIT 1) next)
    SELECT key, version, state, renewals, has_line, line_start FROM walk WHERE is_wanted
$$;

-- One key, or the keys of walk_keys, in one snapshot. The last row has no key. It gives the namespace's
-- revision, the clock, and whether p_limit or p_bytes has left keys out.
CREATE OR REPLACE FUNCTION leasehold.read_locks(
    p_namespace text,
    p_waiters_shown integer,
    p_key text DEFAULT NULL,
    p_after text DEFAULT NULL, p_from text DEFAULT NULL, p_before text DEFAULT NULL, p_jobs boolean DEFAULT false,
    p_limit bigint DEFAULT NULL, p_bytes bigint DEFAULT NULL
) RETURNS TABLE (key text, version bigint, state text, renewals text, waiter_count bigint, waiters text,
                 clock bigint, more boolean)
LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off
SET plan_cache_mode = force_generic_plan
AS $$
DECLARE
    v_now bigint := leasehold.clock();
    v_rows refcursor;
    v_key record;
    v_living bigint[];
BEGIN
    IF p_key IS NOT NULL THEN
        OPEN v_rows NO SCROLL FOR SELECT * FROM leasehold.key_row(p_namespace, p_key);
    ELSIF p_jobs THEN
        -- Planned afresh, since on an empty table the index of jobs looks no better than the other.
        OPEN v_rows NO SCROLL FOR EXECUTE 'SELECT * FROM leasehold.walk_keys($1, $2, $3, $4, true)'
        USING p_namespace, p_after, p_from, p_before;
    ELSE
        OPEN v_rows NO SCROLL FOR SELECT * FROM leasehold.walk_keys(p_namespace, p_after, p_from, p_before, false);
    END IF;
    LOOP
        FETCH v_rows INTO v_key;
        more := FOUND;
        EXIT WHEN NOT more OR p_limit <= 0 OR p_bytes <= 0;
        key := v_key.key; version := v_key.version; state := v_key.state; renewals := v_key.renewals;
        waiter_count := 0; waiters := NULL;
        IF v_key.has_line THEN
            IF v_living IS NULL THEN
                v_living := ARRAY(SELECT id FROM leasehold.servers WHERE alive_until > v_now);
            END IF;
            WITH line AS NOT MATERIALIZED (
                SELECT w.ticket, w.body FROM leasehold.waiters w
                WHERE w.namespace = p_namespace AND w.key = v_key.key AND w.ticket >= v_key.line_start
                  AND w.server = ANY (v_living))
            SELECT (SELECT count(*) FROM line),
                   '[' || array_to_string(ARRAY(SELECT body FROM line ORDER BY ticket LIMIT p_waiters_shown), ',') || ']'
            INTO waiter_count, waiters;
        END IF;
        RETURN NEXT;
        p_limit := p_limit - 1;
        p_bytes := p_bytes - octet_length(state) - coalesce(octet_length(waiters), 0);
    END LOOP;
    CLOSE v_rows;
    key := NULL; state := NULL; renewals := NULL; waiters := NULL; clock := v_now;
    version := coalesce((SELECT revision FROM leasehold.namespace_row(p_namespace)), 1);
    RETURN NEXT;
END $$;

-- The indexes of the items that are no longer at their revision. An item is a key, or with an empty key a
-- namespace.
CREATE OR REPLACE FUNCTION leasehold.changed(p_namespaces text[], p_keys text[], p_revisions bigint[])
RETURNS SETOF integer LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off
SET plan_cache_mode = force_generic_plan
AS $$
BEGIN
    RETURN QUERY
    SELECT known.ordinal
    FROM (SELECT generate_subscripts(p_keys, 1) AS ordinal, unnest(p_namespaces) AS namespace,
                 unnest(p_keys) AS key, unnest(p_revisions) AS revision) known
    WHERE known.revision <> coalesce(CASE known.key
        WHEN '' THEN (SELECT revision FROM leasehold.namespace_row(known.namespace))
        ELSE (SELECT version FROM leasehold.key_row(known.namespace, known.key))
    END, 1);
END $$;

-- The marks after (p_key, p_mark), in order, of the keys below p_before. Some may have lapsed.
CREATE OR REPLACE FUNCTION leasehold.read_marks(
    p_namespace text, p_key text, p_mark text, p_before text, p_limit integer
) RETURNS TABLE (key text, mark text, done_until bigint, clock bigint) LANGUAGE sql STABLE AS $$
    SELECT key, mark, done_until, leasehold.clock() FROM leasehold.marks
    WHERE namespace = p_namespace AND (key, mark) > (p_key, p_mark) AND key < p_before
    ORDER BY key, mark LIMIT p_limit
$$;
