-- Finds the keys that are due, and the rows in line whose call has ended or whose server is dead.
--
-- A key's `due` is when time alone next changes it. The index is on check_at, which is never later than
-- `due`, and is raised only when it is reached or the row starts a generation. So most writes touch no index.
--
-- Old copies of keys stay in that index while a transaction is open. So the scan goes on from where it was,
-- and only oldest_due, which servers call sparingly, reads all that is behind.

-- How many transactions ago the oldest snapshot was taken that keeps this database's old rows.
-- Null if the host hides that.
CREATE OR REPLACE FUNCTION leasehold.snapshot_age() RETURNS integer LANGUAGE plpgsql AS $$
BEGIN
    RETURN greatest(
        (SELECT max(age(backend_xmin)) FROM pg_stat_activity WHERE coalesce(datname = current_database(), true)),
        (SELECT max(age(xmin)) FROM pg_replication_slots));
EXCEPTION WHEN insufficient_privilege THEN
    RETURN NULL;
END $$;

-- Raises the check_at of the keys from p_from up to `reached`. The keys that really are due all get the same
-- check_at, by which taken_keys finds them. That time is called `ticket` here, and is no waiter's ticket. If
-- the caller has not swept the keys by then, another server takes them.
CREATE OR REPLACE FUNCTION leasehold.take_due_among(
    p_from bigint, p_limit integer, p_grace bigint,
    -- The one namespace to take from, and the namespaces to skip. Either may be null.
    p_only text, p_except text[],
    OUT ticket bigint, OUT taken bigint, OUT reached bigint,
    -- How long it is until the next key may be due, if that is within p_grace.
    OUT next_in bigint
) LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off
SET plan_cache_mode = force_generic_plan SET lock_timeout = '3s'
AS $$
DECLARE
    v_now bigint := leasehold.clock();
    v_moved bigint;
    v_last bigint;
BEGIN
    ticket := v_now + p_grace;
    p_from := least(p_from, v_now);
    reached := least(v_now, p_from + 10000000);
    PERFORM set_config('synchronous_commit', 'off', true);
    WITH chosen AS (
        SELECT ctid AS row_ctid, check_at FROM leasehold.keys
        WHERE check_at BETWEEN p_from AND reached
          AND (namespace = p_only) IS NOT FALSE AND (namespace = ANY (p_except)) IS NOT TRUE
        ORDER BY check_at LIMIT p_limit FOR NO KEY UPDATE SKIP LOCKED
    ), moved AS (
        -- Changing check_at adds to every index, so a new generation costs nothing more.
        UPDATE leasehold.keys SET generation = generation - 1, check_at = CASE
            WHEN due > v_now THEN due
            -- An idle key is not deleted while an open transaction keeps its old copies, since a lookup would
            -- have no row to stop at. Where the host hides open transactions, the key stays for an hour.
            WHEN leasehold.is_worn(writes) AND NOT in_use AND NOT is_job
                AND coalesce(age(xmin) <= (SELECT leasehold.snapshot_age()), due > v_now - 3600000000)
                THEN v_now + 60000000
            ELSE ticket END
        WHERE ctid = ANY (ARRAY(SELECT row_ctid FROM chosen))
        RETURNING check_at
    )
    SELECT (SELECT count(*) FROM moved WHERE check_at = ticket), count(*), max(check_at)
    INTO taken, v_moved, v_last FROM chosen;
    IF v_moved = p_limit THEN
        reached := v_last;
    END IF;
    next_in := CASE WHEN reached < v_now OR v_moved = p_limit THEN 0 ELSE (
        SELECT check_at - v_now FROM leasehold.keys WHERE check_at > v_now AND check_at <= ticket
        ORDER BY check_at LIMIT 1) END;
END $$;

-- take_due_among, as servers up to 0.1.1 call it.
CREATE OR REPLACE FUNCTION leasehold.take_due_keys(
    p_from bigint, p_limit integer, p_grace bigint,
    OUT ticket bigint, OUT taken bigint, OUT reached bigint, OUT next_in bigint
) LANGUAGE sql AS $$
    SELECT * FROM leasehold.take_due_among(p_from, p_limit, p_grace, NULL, NULL)
$$;

CREATE OR REPLACE FUNCTION leasehold.taken_keys(p_ticket bigint)
RETURNS TABLE (namespace text, key text) LANGUAGE sql STABLE AS $$
    SELECT namespace, key FROM leasehold.keys WHERE check_at = p_ticket
$$;

-- The first check_at from p_from on that the scan has left more than p_slack behind.
CREATE OR REPLACE FUNCTION leasehold.oldest_due(p_from bigint, p_slack bigint) RETURNS bigint
LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off
SET plan_cache_mode = force_generic_plan
AS $$
DECLARE
    v_before bigint := leasehold.clock() - p_slack;
BEGIN
    RETURN (SELECT check_at FROM leasehold.keys WHERE check_at >= p_from AND check_at < v_before
            ORDER BY check_at LIMIT 1);
END $$;

-- Each line in which p_server has rows, and some waiters whose servers died over p_since ago.
CREATE OR REPLACE FUNCTION leasehold.lines_to_review(p_server bigint, p_since bigint, p_limit integer)
RETURNS TABLE (namespace text, key text, dead_waiter text) LANGUAGE sql SET enable_seqscan = on AS $$
    SELECT DISTINCT namespace, key, NULL FROM leasehold.waiters WHERE server = p_server
    UNION ALL
    (SELECT namespace, key, body FROM leasehold.waiters WHERE server <> p_server AND server <> ALL (
         ARRAY(SELECT id FROM leasehold.servers WHERE alive_until > leasehold.clock() - p_since))
     LIMIT p_limit)
$$;
