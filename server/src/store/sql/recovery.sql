-- The signs of a rewind, in which the database loses commits that it had confirmed, and the pause in grants
-- that follows one.

CREATE OR REPLACE FUNCTION leasehold.start_recovery(p_pause bigint, p_reason text) RETURNS void
LANGUAGE plpgsql SET lock_timeout = '3s' AS $$
DECLARE
    v_now bigint := leasehold.clock();
BEGIN
    PERFORM leasehold.flush_on_commit();
    UPDATE leasehold.cluster
    SET paused_until = greatest(paused_until, v_now + p_pause), reason = p_reason, high_water = v_now,
        witnesses = '{}';
    -- This pause covers all that was lost. Raising `survived` keeps other servers from starting another for
    -- it.
    UPDATE leasehold.namespaces
    SET revision = greatest(revision + 1, v_now), history_start = greatest(revision + 1, v_now),
        survived = greatest(revision + 1, v_now);
END $$;

CREATE OR REPLACE FUNCTION leasehold.end_recovery() RETURNS void
LANGUAGE plpgsql SET lock_timeout = '3s' AS $$
BEGIN
    PERFORM leasehold.flush_on_commit();
    UPDATE leasehold.cluster SET paused_until = least(paused_until, leasehold.clock());
    -- The operator confirms that the silent servers are gone, so their successors need not wait.
    PERFORM leasehold.strike_off(server) FROM leasehold.roster WHERE leasehold.silence(server) > 0;
END $$;

-- A text that changes when a standby is promoted, or a dump is restored. Some hosts hide a part of it.
CREATE OR REPLACE FUNCTION leasehold.identity() RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    v_system text := 'unknown';
    v_timeline text := 'unknown';
BEGIN
    BEGIN
        v_system := (pg_control_system()).system_identifier;
    EXCEPTION WHEN OTHERS THEN NULL;
    END;
    BEGIN
        v_timeline := left(pg_walfile_name(pg_current_wal_lsn()), 8);
    EXCEPTION WHEN OTHERS THEN NULL;
    END;
    RETURN format('system %s, timeline %s, table %s', v_system, v_timeline, 'leasehold.keys'::regclass::oid);
END $$;

-- Whether two identities are of the same tables, on different timelines.
CREATE OR REPLACE FUNCTION leasehold.is_promotion(p_before text, p_after text) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN p_before <> p_after
    AND regexp_replace(p_before, 'timeline [0-9A-F]{8}', '') = regexp_replace(p_after, 'timeline [0-9A-F]{8}', '');

-- Why a restore might look like a plain restart, or null. A host that hides the timeline has storage of its
-- own, which may keep unlogged tables through a crash too.
CREATE OR REPLACE FUNCTION leasehold.blind_spot() RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    RETURN CASE
        WHEN (SELECT relpersistence <> 'u' FROM pg_class WHERE oid = 'leasehold.canary'::regclass)
            THEN 'the table leasehold.canary is logged'
        WHEN leasehold.identity() LIKE '%timeline unknown%' THEN 'Postgres hides its timeline'
    END;
END $$;

-- Checks a Postgres that has just started. No commit passes until this has run. Returns the sign of a rewind,
-- if there is one.
--
-- After a promotion, or a crash that could be a restore, it pauses grants until the witnesses have vouched.
-- The witnesses are the servers on the roster, or after a crash those that were running. The table canary is
-- unlogged, and so is empty after a crash and in any physical copy.
CREATE OR REPLACE FUNCTION leasehold.notice_restart(p_server bigint, p_is_new boolean, p_life bigint, p_pause bigint)
RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    v_cluster leasehold.cluster;
    v_now bigint;
    v_restarted boolean;
    v_is_promotion boolean;
    v_doubt text;
    v_sign text;
    v_witnesses bigint[];
BEGIN
    IF EXISTS (SELECT FROM leasehold.cluster, leasehold.canary WHERE postmaster_start = pg_postmaster_start_time()
               AND keys_oid = 'leasehold.keys'::regclass) THEN
        RETURN NULL;
    END IF;
    SELECT * INTO STRICT v_cluster FROM leasehold.cluster FOR NO KEY UPDATE;
    v_now := leasehold.clock();
    v_is_promotion := leasehold.is_promotion(v_cluster.identity, leasehold.identity());
    v_restarted := v_cluster.postmaster_start IS DISTINCT FROM pg_postmaster_start_time();
    v_doubt := CASE
        WHEN v_cluster.identity IS NULL THEN NULL
        WHEN v_is_promotion THEN format('a standby was promoted (%s)', leasehold.identity())
        WHEN NOT EXISTS (SELECT FROM leasehold.canary) THEN 'Postgres crashed'
        WHEN v_restarted THEN 'Postgres restarted (' || leasehold.blind_spot() || ')'
    END;
    IF v_cluster.identity <> leasehold.identity() AND NOT v_is_promotion THEN
        v_sign := format('the database was %s and is now %s', v_cluster.identity, leasehold.identity());
        -- The roster came with the dump, so nobody need wait for the servers on it.
        DELETE FROM leasehold.roster;
        INSERT INTO leasehold.roster (server, admitted) VALUES (0, true);
    ELSIF v_cluster.witnesses <> '{}' AND (v_restarted OR v_doubt IS NOT NULL) THEN
        -- Commits since the last start have raised the revisions by which a witness would notice a loss.
        v_sign := coalesce(v_doubt, 'Postgres restarted') || ' before every server had found its commits';
    ELSIF v_doubt IS NOT NULL AND v_cluster.paused_until > v_now THEN
        v_sign := v_doubt || ' while grants were paused';
    ELSIF v_is_promotion THEN
        v_sign := v_doubt || ', and ' || leasehold.roster_doubt();
        v_witnesses := ARRAY(SELECT server FROM leasehold.roster);
    ELSIF v_doubt IS NOT NULL AND p_is_new THEN
        v_sign := v_doubt || ' or was restored from a base backup, and no server saw which';
    ELSIF v_doubt IS NOT NULL THEN
        -- A backup from just before the crash lacks commits that only their own server would miss. p_server
        -- checks for its own commits in this same heartbeat.
        v_witnesses := ARRAY(
            SELECT id FROM leasehold.servers
            WHERE id <> p_server AND alive_until > (SELECT max(alive_until) FROM leasehold.servers) - p_life);
    END IF;
    IF v_sign IS NULL AND v_witnesses <> '{}' THEN
        UPDATE leasehold.cluster
        SET paused_until = v_now + p_pause, witnesses = v_witnesses,
            reason = v_doubt || ', and not every server has found its commits yet';
    END IF;
    IF v_restarted THEN
        -- An era begins, and checked_at is its number. Commits of earlier eras survived only up to these
        -- revisions.
        UPDATE leasehold.namespaces SET survived = revision;
        UPDATE leasehold.cluster
        SET checked_at = greatest(checked_at + 1, leasehold.clock()),
            high_water = coalesce((SELECT max(revision) FROM leasehold.namespaces), 0);
    END IF;
    IF v_is_promotion THEN
        -- A watcher may have seen a lost commit that was never confirmed to its own server, so break the
        -- history.
        UPDATE leasehold.namespaces
        SET revision = greatest(revision + 1, v_now), history_start = greatest(revision + 1, v_now);
    END IF;
    UPDATE leasehold.cluster
    SET identity = leasehold.identity(), postmaster_start = pg_postmaster_start_time(),
        keys_oid = 'leasehold.keys'::regclass;
    INSERT INTO leasehold.canary VALUES (true) ON CONFLICT DO NOTHING;
    RETURN v_sign;
END $$;

-- Records that a witness has vouched: it has found all its commits. The pause ends with the last witness.
CREATE OR REPLACE FUNCTION leasehold.bear_witness(p_server bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    v_cluster leasehold.cluster;
BEGIN
    SELECT * INTO STRICT v_cluster FROM leasehold.cluster;
    IF p_server = ANY (v_cluster.witnesses) THEN
        UPDATE leasehold.cluster
        SET witnesses = array_remove(witnesses, p_server),
            paused_until = CASE WHEN witnesses <@ ARRAY[p_server]
                                THEN least(paused_until, leasehold.clock()) ELSE paused_until END
        WHERE p_server = ANY (witnesses);
    ELSIF v_cluster.witnesses <> '{}' AND v_cluster.paused_until <= leasehold.clock() THEN
        -- The pause has outlasted any lease that the missing witnesses granted. Watchers still need a
        -- snapshot.
        PERFORM leasehold.start_recovery(0, 'a server never came back to look for its commits');
    END IF;
END $$;
