-- A sighting records a poll that changed nothing else, so that the poll does not rewrite its job.

-- When a sighting is deleted. A runner gets a new row each minute, so a lookup passes few old versions
-- while a transaction is open.
CREATE OR REPLACE FUNCTION leasehold.sighting_until(p_seen bigint) RETURNS bigint LANGUAGE sql IMMUTABLE
RETURN (p_seen / 60000000 + 2) * 60000000;

-- Records that these runners polled p_age ago. If a crash loses that, their next polls replace it.
CREATE OR REPLACE FUNCTION leasehold.note_sightings(
    p_server bigint, p_age bigint, p_namespaces text[], p_keys text[], p_runners text[]
) RETURNS void LANGUAGE plpgsql SET jit = off SET lock_timeout = '3s' AS $$
DECLARE
    v_seen bigint := leasehold.clock() - p_age;
BEGIN
    PERFORM set_config('synchronous_commit', 'off', true);
    INSERT INTO leasehold.sightings AS s (until, name, server, seen)
    SELECT DISTINCT leasehold.sighting_until(v_seen), leasehold.waiter_name(runner, namespace, key), p_server, v_seen
    FROM unnest(p_namespaces, p_keys, p_runners) AS polls (namespace, key, runner)
    ON CONFLICT (until, name, server) DO UPDATE SET seen = greatest(s.seen, excluded.seen);
END $$;

-- A row for each runner, in order: its latest sighting, or null if it has had none for a minute or two.
CREATE OR REPLACE FUNCTION leasehold.last_sightings(p_namespaces text[], p_keys text[], p_runners text[])
RETURNS SETOF bigint LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off
SET plan_cache_mode = force_generic_plan SET lock_timeout = '3s'
AS $$
DECLARE
    v_until bigint := leasehold.sighting_until(leasehold.clock());
BEGIN
    RETURN QUERY
    SELECT (SELECT max(s.seen) FROM leasehold.sightings s
            WHERE s.until IN (v_until, v_until - 60000000)
              AND s.name = leasehold.waiter_name(asked.runner, asked.namespace, asked.key))
    FROM unnest(p_namespaces, p_keys, p_runners) WITH ORDINALITY AS asked (namespace, key, runner, place)
    ORDER BY asked.place;
END $$;
