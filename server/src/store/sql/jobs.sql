-- What jobs need beside their keys: the stored output of runs, and a scan of all jobs.

-- Appends a piece of output. A piece that is already stored changes nothing, and a piece after a gap replaces
-- what was stored. The last p_bytes are kept of each of the job's last p_kept attempts.
CREATE OR REPLACE FUNCTION leasehold.append_output(
    p_namespace text, p_key text, p_token bigint, p_offset bigint, p_base64 text, p_bytes integer, p_kept integer
) RETURNS void LANGUAGE sql AS $$
    INSERT INTO leasehold.outputs AS o (namespace, key, token, size, written, tail)
    SELECT p_namespace, p_key, p_token, p_offset + length(piece), leasehold.clock(), piece
    FROM decode(p_base64, 'base64') piece
    ON CONFLICT (namespace, key, token) DO UPDATE
    SET size = excluded.size,
        written = excluded.written,
        tail = CASE WHEN o.size < p_offset THEN excluded.tail ELSE substr(
            o.tail || substr(excluded.tail, (o.size - p_offset)::integer + 1),
            greatest(0, length(o.tail) + excluded.size - o.size - p_bytes)::integer + 1) END
    WHERE excluded.size > o.size;

    DELETE FROM leasehold.outputs WHERE namespace = p_namespace AND key = p_key AND token <= (
        SELECT token FROM leasehold.outputs WHERE namespace = p_namespace AND key = p_key
        ORDER BY token DESC OFFSET p_kept LIMIT 1)
$$;

-- The output that is still stored from p_offset on. `size` is the offset of its end.
CREATE OR REPLACE FUNCTION leasehold.read_output(p_namespace text, p_key text, p_token bigint, p_offset bigint)
RETURNS TABLE (size bigint, data bytea) LANGUAGE sql STABLE AS $$
    SELECT o.size, substr(o.tail, greatest(0, length(o.tail) - (o.size - p_offset))::integer + 1)
    FROM leasehold.outputs o
    WHERE o.namespace = p_namespace AND o.key = p_key AND o.token = p_token AND o.size > p_offset
$$;

-- Deletes a job's output up to the token p_through. Later tokens belong to a new job of the same name.
CREATE OR REPLACE FUNCTION leasehold.delete_outputs(p_namespace text, p_key text, p_through bigint)
RETURNS void LANGUAGE sql AS $$
    DELETE FROM leasehold.outputs WHERE namespace = p_namespace AND key = p_key AND token <= p_through
$$;

-- Deletes a bounded amount of old output. True if there may be more.
CREATE OR REPLACE FUNCTION leasehold.trim_outputs(p_age bigint) RETURNS boolean LANGUAGE sql AS $$
    WITH gone AS (
        DELETE FROM leasehold.outputs
        WHERE ctid = ANY (ARRAY(SELECT ctid FROM leasehold.outputs WHERE written < (SELECT leasehold.clock() - p_age)
                                ORDER BY written LIMIT 100 FOR UPDATE SKIP LOCKED))
        RETURNING token)
    SELECT count(*) = 100 FROM gone
$$;

-- The jobs of all namespaces, in order. Each is found by an index probe of its own, as in walk_keys.
CREATE OR REPLACE FUNCTION leasehold.jobs_after(p_namespace text, p_key text, p_limit integer)
RETURNS TABLE (namespace text, key text, state text, clock bigint) LANGUAGE sql STABLE AS $$
    WITH RECURSIVE walk (namespace, key, state, ordinal) AS (
        SELECT p_namespace COLLATE "C", p_key COLLATE "C", '', 0
        UNION ALL
        SELECT next.*, walk.ordinal + 1 FROM walk, LATERAL (
            SELECT k.namespace, k.key, k.state FROM leasehold.keys k
            WHERE k.is_job AND (k.namespace, k.key) > (walk.namespace, walk.key)
            ORDER BY k.namespace, k.key, k.generation LIMIT 1) next
        WHERE walk.ordinal < p_limit)
    SELECT namespace, key, state, (SELECT leasehold.clock()) FROM walk WHERE ordinal > 0
$$;
