-- The roster lists the servers that may commit. A promoted standby's copy of it names the servers
-- that must vouch that nothing was lost. The simulation has a model of this file.
--
-- Why the pause after a promotion may end early. This assumes that the old primary was stopped
-- first and that the clocks agree, but not that the standby was synchronous. A standby has the
-- commits of the old primary up to some point. The pause may end if no caller was answered from a
-- later commit, and only the server that answered can know of one.
--
-- Each server remembers its last heartbeat and its commits since. It stops answering from those
-- commits, and then vouches if the new primary has them all. If one is missing, it starts the whole
-- pause. The pause ends when every server on the roster of the new primary has vouched.
--
-- Only a server that has been admitted to the roster may commit. A server is struck off when it
-- stops cleanly, or by another after 6 s of silence. Striking off waits for its commits under way,
-- so a standby that lacks the server has all of them. A new primary strikes nobody off until it has
-- noted whom to ask.
--
-- A newcomer is admitted only in these cases. In each, a standby that lacks it keeps the pause:
-- - An admitted server has got the reply to a heartbeat later than the first of the newcomer.
--   That heartbeat is lost too, and its server notices.
-- - The newcomer listens where an admitted server did: the same address, network namespace and
--   boot of a Linux host, which is its seat. That server has ended, and never vouches.
-- - Every admitted server has stopped cleanly. They never vouch, and a roster with nobody admitted
--   ends no pause.
-- - Every admitted server has been silent for 60 s. A roster with a server that has been silent for
--   55 s ends no pause.
-- - The roster is open, which ends no pause. It is open while synchronous_standby_names is empty,
--   or a server runs that cannot vouch. Opening it is itself an admission.
--
-- Take the first server that was admitted after the last commit of the standby. Each case rests on
-- servers admitted earlier, so those are on the roster of the standby, and one keeps the pause.
--
-- The roster is open while server 0 is on it. Advisory locks order its changes: (1279611220, 0) is
-- held to change it, and each commit shares the lock (1279611221, hash) of the row that admits it.

-- For how long after its last heartbeat a server may still vouch.
CREATE OR REPLACE FUNCTION leasehold.vouching_time() RETURNS bigint LANGUAGE sql IMMUTABLE RETURN 60000000;

-- For how long a server has counted as dead. Negative while it is alive, and null for server 0.
CREATE OR REPLACE FUNCTION leasehold.silence(p_server bigint) RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
    RETURN CASE WHEN p_server <> 0
                THEN leasehold.clock() - coalesce((SELECT alive_until FROM leasehold.server_row(p_server)), 0) END;
END $$;

-- Whether the server is admitted, or the roster is open. If so, that holds until this transaction ends.
CREATE OR REPLACE FUNCTION leasehold.may_commit(p_server bigint) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    -- The row is read in a statement of its own, whose snapshot is later than the lock.
    IF pg_try_advisory_xact_lock_shared(1279611221, hashint8(p_server)) THEN
        IF EXISTS (SELECT FROM leasehold.roster WHERE server = p_server AND admitted) THEN
            RETURN true;
        END IF;
    END IF;
    RETURN CASE WHEN p_server = 0 THEN false ELSE leasehold.may_commit(0) END;
END $$;

-- Removes a server from the roster. Does nothing while the server has a commit under way, which could land
-- after its row had gone.
CREATE OR REPLACE FUNCTION leasehold.strike_off(p_server bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(1279611220, 0);
    IF pg_try_advisory_xact_lock(1279611221, hashint8(p_server)) THEN
        DELETE FROM leasehold.roster WHERE server = p_server;
    END IF;
END $$;

-- A stopping server's last statement. It waits for no flush: a failover that loses it only keeps its pause.
CREATE OR REPLACE FUNCTION leasehold.leave_roster(p_server bigint) RETURNS void
LANGUAGE plpgsql SET lock_timeout = '3s' AS $$
BEGIN
    -- On a primary that no heartbeat has checked yet, this server must stay, to be listed as a witness.
    IF NOT EXISTS (SELECT FROM leasehold.cluster WHERE postmaster_start = pg_postmaster_start_time()) THEN
        RETURN;
    END IF;
    PERFORM set_config('synchronous_commit', 'off', true);
    -- Wait for the server's last heartbeat, which would put it back on the roster, and for its last commits.
    PERFORM FROM leasehold.servers WHERE id = p_server FOR NO KEY UPDATE;
    PERFORM pg_advisory_xact_lock(1279611221, hashint8(p_server));
    PERFORM leasehold.strike_off(p_server);
END $$;

CREATE OR REPLACE FUNCTION leasehold.roster_should_be_open() RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    RETURN current_setting('synchronous_standby_names') = ''
        OR EXISTS (SELECT FROM leasehold.roster WHERE server <> 0 AND seat IS NULL);
END $$;

-- A heartbeat's work on the roster: adds p_server, admits the newcomers that may be admitted, and strikes off
-- dead servers. p_got_last_reply says that p_server got the reply to its previous heartbeat.
CREATE OR REPLACE FUNCTION leasehold.keep_roster(
    p_server bigint, p_seat text, p_is_new boolean, p_got_last_reply boolean, p_silent_after bigint
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF (SELECT bool_or(server = p_server) AND bool_or(server = 0) = leasehold.roster_should_be_open()
               AND bool_and(admitted AND (leasehold.silence(server) > p_silent_after) IS NOT TRUE)
        FROM leasehold.roster) THEN
        RETURN;
    END IF;
    PERFORM pg_advisory_xact_lock(1279611220, 0);
    INSERT INTO leasehold.roster (server, seat, admitted) VALUES (p_server, p_seat, false) ON CONFLICT DO NOTHING;
    IF leasehold.roster_should_be_open() THEN
        INSERT INTO leasehold.roster (server, admitted) VALUES (0, false) ON CONFLICT DO NOTHING;
    END IF;

    -- A newcomer needs no admitted server to sponsor it if a standby that lacks the newcomer would keep the
    -- pause anyway.
    UPDATE leasehold.roster SET admitted = true
    WHERE server = p_server AND NOT admitted AND (
        EXISTS (SELECT FROM leasehold.roster WHERE admitted AND (server = 0 OR (p_is_new AND seat = p_seat)))
        OR NOT EXISTS (SELECT FROM leasehold.roster
                       WHERE admitted AND leasehold.silence(server) < leasehold.vouching_time()));
    IF NOT EXISTS (SELECT FROM leasehold.roster WHERE server = p_server AND admitted) THEN
        RETURN;
    END IF;

    UPDATE leasehold.roster SET admitted = true WHERE NOT admitted AND p_got_last_reply AND p_server = ANY (seen_by);
    UPDATE leasehold.roster SET seen_by = seen_by || p_server WHERE NOT admitted AND p_server <> ALL (seen_by);
    PERFORM leasehold.strike_off(server) FROM leasehold.roster
    WHERE server <> p_server AND (leasehold.silence(server) > p_silent_after OR (p_is_new AND seat = p_seat));
    IF NOT leasehold.roster_should_be_open() THEN
        PERFORM leasehold.strike_off(0);
    END IF;
END $$;

-- Why the servers on the roster cannot show that a promotion lost nothing. Null if they can.
CREATE OR REPLACE FUNCTION leasehold.roster_doubt() RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    RETURN CASE
        WHEN EXISTS (SELECT FROM leasehold.roster WHERE server <> 0 AND seat IS NULL)
            THEN 'a server is of an earlier release, or has a recovery_pause of 0'
        WHEN EXISTS (SELECT FROM leasehold.roster WHERE server = 0) THEN 'replication was not synchronous'
        WHEN NOT EXISTS (SELECT FROM leasehold.roster WHERE admitted) THEN 'no server was running'
        -- The margin is for the two primaries' clocks.
        WHEN EXISTS (SELECT FROM leasehold.roster WHERE leasehold.silence(server) > leasehold.vouching_time() - 5000000)
            THEN 'a server has been silent for so long that others may have taken over'
    END;
END $$;
