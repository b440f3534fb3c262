-- The last-seen times of steady jobs' runners, in the table sightings. Storing a poll here spares rewriting
-- its job.

-- When a last-seen row lapses. A runner gets a new row each minute, so a lookup passes few old copies while a
-- transaction is open.
CREATE OR REPLACE FUNCTION leasehold.last_seen_until(p_seen bigint) RETURNS bigint LANGUAGE sql IMMUTABLE
RETURN (p_seen / 60000000 + 2) * 60000000;

-- Records that these runners polled p_age ago. It needs no flush: their next polls replace what a crash
-- loses.
CREATE OR REPLACE FUNCTION leasehold.write_last_seen(
    p_server bigint, p_age bigint, p_namespaces text[], p_keys text[], p_runners text[]
) RETURNS void LANGUAGE plpgsql SET jit = off SET lock_timeout = '3s' AS $$
DECLARE
    v_seen bigint := leasehold.clock() - p_age;
BEGIN
    PERFORM set_config('synchronous_commit', 'off', true);
    INSERT INTO leasehold.sightings AS s (until, name, server, seen)
    SELECT DISTINCT leasehold.last_seen_until(v_seen), leasehold.waiter_name(runner, namespace, key), p_server, v_seen
    FROM unnest(p_namespaces, p_keys, p_runners) AS polls (namespace, key, runner)
    ON CONFLICT (until, name, server) DO UPDATE SET seen = greatest(s.seen, excluded.seen);
END $$;

-- A row for each runner, in order: when it was last seen, or null if that was over a minute or two ago.
CREATE OR REPLACE FUNCTION leasehold.read_last_seen(p_namespaces text[], p_keys text[], p_runners text[])
RETURNS SETOF bigint LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off
SET plan_cache_mode = force_generic_plan SET lock_timeout = '3s'
AS $$
DECLARE
    v_until bigint := leasehold.last_seen_until(leasehold.clock());
BEGIN
    RETURN QUERY
    SELECT (SELECT max(s.seen) FROM leasehold.sightings s
            WHERE s.until IN (v_until, v_until - 60000000)
              AND s.name = leasehold.waiter_name(asked.runner, asked.namespace, asked.key))
    FROM unnest(p_namespaces, p_keys, p_runners) WITH ORDINALITY AS asked (namespace, key, runner, ordinal)
    ORDER BY asked.ordinal;
END $$;
