-- Format 1, as commit d8c2118 wrote it and pg_dump --inserts saved it. Never change it.
--
-- It has five leases that last until 2036: a leader with a waiter, two shared holders, one in another
-- namespace and a job's run. It also has a done mark, a disabled key and their history.

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

CREATE SCHEMA leasehold;

CREATE FUNCTION leasehold.check_in(p_server bigint, p_beat bigint, p_revision bigint, p_watching boolean, p_life bigint, p_pause bigint, OUT new_beat bigint, OUT others_watch boolean, OUT paused boolean, OUT rewind text) RETURNS record
    LANGUAGE plpgsql
    SET lock_timeout TO '3s'
    AS $$
DECLARE
    v_cluster leasehold.cluster;
    v_now bigint;
    v_latest bigint;
    v_lost boolean;
    v_moved boolean;
BEGIN
    PERFORM leasehold.flush_on_commit();
    SELECT * INTO STRICT v_cluster FROM leasehold.cluster;
    v_lost := p_beat > coalesce((SELECT beat FROM leasehold.servers WHERE id = p_server), 0);
    v_moved := v_cluster.postmaster_start IS DISTINCT FROM pg_postmaster_start_time()
        OR v_cluster.keys_oid <> 'leasehold.keys'::regclass OR NOT EXISTS (SELECT FROM leasehold.canary);
    IF v_moved THEN
        SELECT * INTO STRICT v_cluster FROM leasehold.cluster FOR NO KEY UPDATE;
        IF v_cluster.identity <> leasehold.identity() THEN
            rewind := format('the database was %s and is now %s', v_cluster.identity, leasehold.identity());
        ELSIF v_cluster.identity IS NOT NULL AND NOT EXISTS (SELECT FROM leasehold.canary) THEN
            IF p_beat = 0 OR (v_cluster.paused_until > leasehold.clock() AND v_cluster.witnesses = '{}') THEN
                rewind := 'Postgres crashed or was restored from a base backup, and no server saw which';
            ELSE
                -- A copy from just before the end lacks commits that only their own server would miss.
                UPDATE leasehold.cluster
                SET paused_until = leasehold.clock() + p_pause,
                    reason = 'Postgres crashed, and not every server has found its commits yet',
                    witnesses = witnesses || p_server || ARRAY(
                        SELECT id FROM leasehold.servers
                        WHERE alive_until > (SELECT max(alive_until) FROM leasehold.servers) - p_life)
                RETURNING witnesses INTO v_cluster.witnesses;
            END IF;
        END IF;
        IF v_cluster.postmaster_start IS DISTINCT FROM pg_postmaster_start_time() THEN
            v_cluster.checked_at := leasehold.clock();
            v_cluster.high_water := coalesce((SELECT max(revision) FROM leasehold.namespaces), 0);
        END IF;
        UPDATE leasehold.cluster
        SET identity = leasehold.identity(), postmaster_start = pg_postmaster_start_time(),
            keys_oid = 'leasehold.keys'::regclass,
            checked_at = v_cluster.checked_at, high_water = v_cluster.high_water;
        INSERT INTO leasehold.canary VALUES (true) ON CONFLICT DO NOTHING;
    END IF;
    IF v_lost OR (p_revision > v_cluster.high_water AND p_revision < v_cluster.checked_at) THEN
        rewind := coalesce(rewind, 'the database has lost commits that it had confirmed');
    END IF;
    IF rewind IS NOT NULL THEN
        PERFORM leasehold.start_recovery(p_pause, rewind);
    ELSIF p_server = ANY (v_cluster.witnesses) THEN
        UPDATE leasehold.cluster
        SET witnesses = array_remove(witnesses, p_server),
            paused_until = CASE WHEN witnesses <@ ARRAY[p_server]
                                THEN least(paused_until, leasehold.clock()) ELSE paused_until END
        WHERE p_server = ANY (witnesses);
    ELSIF v_cluster.witnesses <> '{}' AND v_cluster.paused_until <= leasehold.clock() THEN
        -- The pause has covered their leases. Watchers still need a snapshot.
        PERFORM leasehold.start_recovery(0, 'Postgres crashed, and a server never came back');
    END IF;

    -- When all fell silent together it was the database that was away, so waiters keep their places.
    v_now := leasehold.clock();
    v_latest := (SELECT max(alive_until) FROM leasehold.servers);
    IF p_beat > 0 AND v_latest < v_now + p_life / 2 THEN
        UPDATE leasehold.servers SET alive_until = v_now + p_life
        WHERE id IN (SELECT id FROM leasehold.servers WHERE alive_until > v_latest - p_life / 3
                     FOR NO KEY UPDATE SKIP LOCKED);
    END IF;
    INSERT INTO leasehold.servers AS s VALUES (p_server, v_now + p_life, p_beat + 1, p_watching)
    ON CONFLICT (id) DO UPDATE
    SET alive_until = excluded.alive_until, beat = greatest(s.beat, p_beat) + 1, watching = p_watching
    RETURNING beat INTO new_beat;
    others_watch := EXISTS (SELECT FROM leasehold.servers WHERE id <> p_server AND watching AND alive_until > v_now);
    paused := (SELECT paused_until > v_now FROM leasehold.cluster);
END $$;

CREATE FUNCTION leasehold.clock() RETURNS bigint
    LANGUAGE sql
    RETURN ((date_part('epoch'::text, clock_timestamp()) * (1000000)::double precision))::bigint;

CREATE FUNCTION leasehold.commit(p_namespace text, p_server bigint, p_max_namespaces bigint, p_decided bigint, p_paused_until bigint, p_loaded bigint, p_reserve bigint, p_first_before bigint, p_keys text, p_states text, p_groups integer[], p_versions bigint[], p_before bigint[], p_due bigint[], p_flags integer[], p_doubts integer[], p_revisions integer, p_event_count integer, p_events text, p_rows text[]) RETURNS text
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '3s'
    AS $$
DECLARE
    v_keys text[] := string_to_array(p_keys, E'\n');
    v_states text[] := string_to_array(p_states, E'\n');
    v_count integer := cardinality(v_keys);
    -- A variable's items are found at once, and an argument's by walking.
    v_rows text[] := p_rows;
    v_conflicts integer[] := '{}';
    v_blocked integer[];
    v_clock bigint;
    v_base bigint;
    v_swept bigint;
    v_total bigint;
    v_written integer;
    v_key text;
    v_name text;
    v_number bigint;
    v_text text;
BEGIN
    LOOP
        UPDATE leasehold.namespaces
        SET revision = greatest(revision + 1, leasehold.clock()) + p_revisions, events = events + p_event_count
        WHERE name = p_namespace AND EXISTS (
            SELECT FROM leasehold.cluster
            WHERE one AND paused_until = p_paused_until AND leasehold.clock() >= p_decided
              AND postmaster_start = pg_postmaster_start_time() AND keys_oid = 'leasehold.keys'::regclass)
        RETURNING revision, swept, events INTO v_base, v_swept, v_total;
        EXIT WHEN FOUND;
        v_text := leasehold.obstacle(p_namespace, p_max_namespaces);
        IF v_text IS NOT NULL THEN
            RETURN v_text;
        END IF;
    END LOOP;
    v_clock := leasehold.clock();
    v_base := v_base - p_revisions;

    IF v_clock >= p_first_before OR v_swept > p_loaded THEN
        p_doubts := ARRAY(SELECT generate_series(1, v_count));
    END IF;
    IF p_doubts IS NOT NULL THEN
        -- A key that is absent again may have come and gone, and left a mark.
        v_conflicts := ARRAY(
            SELECT DISTINCT p_groups[i] FROM unnest(p_doubts) i
            WHERE v_clock >= p_before[i] OR coalesce(
                (SELECT k.version <> p_versions[i] OR (k.reserved_by <> p_server AND k.reserved_until > v_clock) IS TRUE
                 FROM leasehold.keys k WHERE k.namespace = p_namespace AND k.key = v_keys[i]),
                p_versions[i] <> 0 OR v_swept > p_loaded));
    END IF;

    INSERT INTO leasehold.keys AS k
        (namespace, key, version, expected, due, check_at, in_use, has_line, is_job, state)
    SELECT p_namespace, v_keys[i], v_base, p_versions[i], p_due[i], p_due[i],
           p_flags[i] & 1 > 0, p_flags[i] & 2 > 0, p_flags[i] & 4 > 0, v_states[i]
    FROM generate_series(1, v_count) i
    WHERE p_flags[i] & 8 = 0 AND p_groups[i] <> ALL (v_conflicts)
    ON CONFLICT (namespace, key) DO UPDATE
    SET version = v_base, due = excluded.due, check_at = least(k.check_at, excluded.due),
        in_use = excluded.in_use, has_line = excluded.has_line, is_job = excluded.is_job,
        state = excluded.state, reserved_by = NULL, reserved_until = NULL
    WHERE k.version = excluded.expected AND (k.reserved_by = p_server OR k.reserved_until <= v_clock) IS NOT FALSE;
    GET DIAGNOSTICS v_written = ROW_COUNT;

    IF v_written < v_count THEN
        v_conflicts := ARRAY(
            SELECT DISTINCT p_groups[i] FROM generate_series(1, v_count) i
            WHERE p_groups[i] = ANY (v_conflicts) OR (p_flags[i] & 8 = 0 AND v_base <> (
                SELECT k.version FROM leasehold.keys k WHERE k.namespace = p_namespace AND k.key = v_keys[i])));
        IF p_reserve > 0 THEN
            v_blocked := ARRAY(
                SELECT p_groups[i] FROM generate_series(1, v_count) i
                WHERE p_groups[i] = ANY (v_conflicts) AND (
                    SELECT k.reserved_by <> p_server AND k.reserved_until > v_clock
                    FROM leasehold.keys k WHERE k.namespace = p_namespace AND k.key = v_keys[i]));
            FOR i IN 1..v_count LOOP
                CONTINUE WHEN p_flags[i] & 16 = 0 OR p_groups[i] <> ALL (v_conflicts) OR p_groups[i] = ANY (v_blocked);
                UPDATE leasehold.keys k SET reserved_by = p_server, reserved_until = v_clock + p_reserve
                WHERE k.namespace = p_namespace AND k.key = v_keys[i];
            END LOOP;
        END IF;
        IF p_groups <@ v_conflicts THEN
            -- Nothing will be answered from this commit, so it needs no flush and has no base.
            v_text := set_config('synchronous_commit', 'off', true);
            UPDATE leasehold.namespaces SET events = events - p_event_count WHERE name = p_namespace;
            RETURN concat_ws(' ', 'done', v_clock, 0, array_to_string(v_conflicts, ' '));
        END IF;
    END IF;
    v_text := leasehold.flush_on_commit();

    FOR i IN 1..cardinality(v_rows) BY 6 LOOP
        CONTINUE WHEN v_rows[i + 1]::integer = ANY (v_conflicts);
        v_key := v_rows[i + 2];
        v_name := v_rows[i + 3];
        v_number := v_rows[i + 4]::bigint;
        CASE v_rows[i]
        WHEN 'join' THEN
            INSERT INTO leasehold.waiters (name, namespace, key, ticket, server, body)
            VALUES (leasehold.waiter_name(v_name, p_namespace, v_key), p_namespace, v_key,
                    CASE WHEN v_number < 0 THEN v_base - v_number ELSE v_number END, p_server, v_rows[i + 5])
            ON CONFLICT (name) DO UPDATE
            SET ticket = excluded.ticket, server = excluded.server, body = excluded.body;
        WHEN 'leave' THEN
            DELETE FROM leasehold.waiters WHERE name = leasehold.waiter_name(v_name, p_namespace, v_key);
        WHEN 'mark' THEN
            INSERT INTO leasehold.marks (namespace, key, mark, done_until)
            VALUES (p_namespace, v_key, v_name, v_number)
            ON CONFLICT (namespace, key, mark) DO UPDATE SET done_until = excluded.done_until;
        WHEN 'delete' THEN
            DELETE FROM leasehold.keys WHERE namespace = p_namespace AND key = v_key;
            IF v_number > 0 THEN
                INSERT INTO leasehold.trails (namespace, key, revision)
                VALUES (p_namespace, v_key, v_number) ON CONFLICT DO NOTHING;
            END IF;
            IF v_swept <> v_base THEN
                UPDATE leasehold.namespaces SET swept = v_base WHERE name = p_namespace;
                v_swept := v_base;
            END IF;
        END CASE;
    END LOOP;

    IF p_event_count > 0 THEN
        INSERT INTO leasehold.events (namespace, revision, base, total, voided, body)
        VALUES (p_namespace, v_base + p_event_count, v_base, v_total, nullif(v_conflicts, '{}'), p_events);
    END IF;

    -- A write may have waited for somebody's row lock until the decision was out of date.
    IF leasehold.clock() > greatest(v_clock + 20000, p_first_before) THEN
        IF leasehold.clock() >= (SELECT min(p_before[i]) FROM generate_series(1, v_count) i
                                 WHERE p_groups[i] <> ALL (v_conflicts)) THEN
            RAISE 'a Leasehold commit was held up, and will be decided again' USING ERRCODE = 'LH001';
        END IF;
    END IF;
    RETURN concat_ws(' ', 'done', v_clock, v_base, array_to_string(v_conflicts, ' '));
END $$;

CREATE FUNCTION leasehold.decide_again() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    RAISE 'a key has vanished, so a Leasehold commit will be decided again' USING ERRCODE = 'LH001';
END $$;

CREATE FUNCTION leasehold.flush_on_commit() RETURNS text
    LANGUAGE sql
    RETURN CASE WHEN (current_setting('synchronous_commit'::text) <> ALL (ARRAY['on'::text, 'remote_apply'::text])) THEN set_config('synchronous_commit'::text, 'on'::text, true) ELSE NULL::text END;

CREATE FUNCTION leasehold.identity() RETURNS text
    LANGUAGE plpgsql
    AS $$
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

CREATE FUNCTION leasehold.key_history(p_namespace text, p_key text, p_from bigint, p_limit integer) RETURNS TABLE(event_revision bigint, event_base bigint, event_voided integer[], line text)
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    v_next bigint := p_from;
    v_body text;
BEGIN
    IF v_next IS NULL THEN
        SELECT (state::jsonb ->> 'e')::bigint, version INTO v_next, event_base
        FROM leasehold.keys WHERE namespace = p_namespace AND key = p_key;
    END IF;
    FOR i IN 1..p_limit LOOP
        IF v_next < 0 THEN
            v_next := event_base - v_next;
        ELSIF coalesce(v_next, 0) = 0 THEN
            SELECT revision INTO v_next FROM leasehold.trails
            WHERE name = p_namespace || '/' || p_key AND revision < coalesce(event_revision, 9223372036854775807)
            ORDER BY name DESC, revision DESC LIMIT 1;
        END IF;
        SELECT base, voided, body INTO event_base, event_voided, v_body FROM leasehold.events
        WHERE namespace = p_namespace AND revision >= v_next ORDER BY revision LIMIT 1;
        EXIT WHEN NOT FOUND OR event_base >= v_next;
        event_revision := v_next;
        line := split_part(v_body COLLATE "C", E'\n', (v_next - event_base)::integer);
        EXIT WHEN line = '';
        RETURN NEXT;
        v_next := split_part(line, ',', 2)::bigint;
    END LOOP;
END $$;

CREATE FUNCTION leasehold.load(p_namespace text, p_server bigint, p_front integer, p_keys text, p_id_places integer[], p_ids text[], p_mark_places integer[], p_marks text[]) RETURNS TABLE(kind text, place bigint, a bigint, b bigint, content text)
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '3s'
    AS $$
DECLARE
    v_keys text[] := string_to_array(p_keys, E'\n');
    v_now bigint := leasehold.clock();
    v_key record;
BEGIN
    RETURN QUERY
    SELECT 'namespace', v_now, c.paused_until,
           coalesce((SELECT n.revision FROM leasehold.namespaces n WHERE n.name = p_namespace), 1), NULL::text
    FROM leasehold.cluster c;

    FOR v_key IN
        SELECT u.n, u.key, k.version, k.has_line, k.state
        FROM unnest(v_keys) WITH ORDINALITY u (key, n),
             LATERAL (SELECT * FROM leasehold.keys k
                      WHERE k.namespace = p_namespace AND k.key = u.key LIMIT 1) k
    LOOP
        kind := 'key'; place := v_key.n; a := v_key.version; b := 0; content := v_key.state;
        RETURN NEXT;
        CONTINUE WHEN NOT v_key.has_line;
        RETURN QUERY
        SELECT 'front', v_key.n, w.ticket, s.alive_until, w.body
        FROM leasehold.waiters w,
             LATERAL (SELECT (SELECT s.alive_until FROM leasehold.servers s WHERE s.id = w.server)
                      AS alive_until OFFSET 0) s
        WHERE w.namespace = p_namespace AND w.key = v_key.key
          AND (w.server = p_server OR s.alive_until > v_now)
        ORDER BY w.ticket LIMIT p_front;
    END LOOP;

    IF p_ids <> '{}' THEN
        RETURN QUERY
        SELECT 'waiter', u.n::bigint, w.ticket,
               (SELECT s.alive_until FROM leasehold.servers s WHERE s.id = w.server), w.body
        FROM unnest(p_id_places, p_ids) u (n, id),
             LATERAL (SELECT * FROM leasehold.waiters w
                      WHERE w.name = leasehold.waiter_name(u.id, p_namespace, v_keys[u.n]) LIMIT 1) w;
    END IF;

    IF p_marks <> '{}' THEN
        RETURN QUERY
        SELECT 'mark', u.n::bigint, m.done_until, 0::bigint, u.mark
        FROM unnest(p_mark_places, p_marks) u (n, mark),
             LATERAL (SELECT * FROM leasehold.marks m
                      WHERE m.namespace = p_namespace AND m.key = v_keys[u.n] AND m.mark = u.mark LIMIT 1) m;
    END IF;
END $$;

CREATE FUNCTION leasehold.obstacle(p_namespace text, p_max_namespaces bigint) RETURNS text
    LANGUAGE plpgsql
    AS $$
DECLARE
    v_now bigint;
BEGIN
    -- First, since a new namespace's revision would hide that commits were lost.
    IF NOT EXISTS (SELECT FROM leasehold.cluster WHERE one AND postmaster_start = pg_postmaster_start_time()
                   AND keys_oid = 'leasehold.keys'::regclass) THEN
        RETURN 'unchecked';
    ELSIF EXISTS (SELECT FROM leasehold.namespaces WHERE name = p_namespace) THEN
        RETURN 'stale';
    END IF;
    -- Creators take turns, so that the count is exact.
    PERFORM FROM leasehold.cluster WHERE one FOR NO KEY UPDATE;
    IF (SELECT count(*) FROM leasehold.namespaces WHERE name <> p_namespace) >= p_max_namespaces THEN
        RETURN 'full';
    END IF;
    v_now := leasehold.clock();
    INSERT INTO leasehold.namespaces (name, revision, born) VALUES (p_namespace, v_now, v_now)
    ON CONFLICT DO NOTHING;
    RETURN NULL;
END $$;

CREATE FUNCTION leasehold.start_recovery(p_pause bigint, p_reason text) RETURNS void
    LANGUAGE plpgsql
    SET lock_timeout TO '3s'
    AS $$
DECLARE
    v_now bigint := leasehold.clock();
BEGIN
    PERFORM leasehold.flush_on_commit();
    UPDATE leasehold.cluster
    SET paused_until = greatest(paused_until, v_now + p_pause), reason = p_reason, high_water = v_now,
        witnesses = '{}';
    UPDATE leasehold.namespaces
    SET revision = greatest(revision + 1, v_now), history_start = greatest(revision + 1, v_now);
END $$;

CREATE FUNCTION leasehold.take_due(p_limit integer, p_grace bigint, OUT ticket bigint, OUT taken bigint, OUT next_in bigint) RETURNS record
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET lock_timeout TO '3s'
    AS $$
DECLARE
    v_now bigint := leasehold.clock();
BEGIN
    ticket := v_now + p_grace;
    PERFORM set_config('synchronous_commit', 'off', true);
    WITH moved AS (
        UPDATE leasehold.keys SET check_at = CASE WHEN due > v_now THEN due ELSE ticket END
        WHERE ctid = ANY (ARRAY(SELECT ctid FROM leasehold.keys WHERE check_at <= v_now
                                ORDER BY check_at LIMIT p_limit FOR NO KEY UPDATE SKIP LOCKED))
        RETURNING due)
    SELECT count(*) FILTER (WHERE due <= v_now) INTO taken FROM moved;
    next_in := (SELECT check_at FROM leasehold.keys ORDER BY check_at LIMIT 1) - v_now;
END $$;

CREATE FUNCTION leasehold.tidy(p_age bigint, p_events bigint) RETURNS text[]
    LANGUAGE plpgsql
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET lock_timeout TO '3s'
    AS $$
DECLARE
    v_now bigint := leasehold.clock();
BEGIN
    DELETE FROM leasehold.marks
    WHERE ctid = ANY (ARRAY(SELECT ctid FROM leasehold.marks WHERE done_until <= v_now
                            ORDER BY done_until LIMIT 100000 FOR UPDATE SKIP LOCKED));
    DELETE FROM leasehold.servers
    WHERE id IN (SELECT id FROM leasehold.servers WHERE alive_until < v_now - 86400000000 FOR UPDATE SKIP LOCKED);
    RETURN ARRAY(
        SELECT n.name FROM leasehold.namespaces n
        WHERE (SELECT t.revision <= n.trimmed FROM leasehold.trails t
               WHERE t.namespace = n.name ORDER BY t.revision LIMIT 1)
           OR coalesce(
               (SELECT e.base < v_now - p_age OR e.total <= n.events - p_events FROM leasehold.events e
                WHERE e.namespace = n.name AND e.revision > n.trimmed ORDER BY e.revision LIMIT 1),
               (SELECT k.key FROM leasehold.keys k WHERE k.namespace = n.name ORDER BY k.key LIMIT 1) IS NULL
               AND (SELECT m.key FROM leasehold.marks m WHERE m.namespace = n.name ORDER BY m.key LIMIT 1) IS NULL)
        ORDER BY random() LIMIT 200);
END $$;

CREATE FUNCTION leasehold."trim"(p_namespace text, p_age bigint, p_events bigint) RETURNS boolean
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET lock_timeout TO '3s'
    AS $$
DECLARE
    v_oldest bigint := leasehold.clock() - p_age;
    v_space leasehold.namespaces;
    v_row record;
    v_first bigint;
    v_through bigint;
BEGIN
    IF NOT pg_try_advisory_xact_lock(1279611219, hashtext(p_namespace)) THEN
        RETURN false;
    END IF;
    SELECT * INTO v_space FROM leasehold.namespaces WHERE name = p_namespace;
    FOR v_row IN
        SELECT revision, base, total FROM leasehold.events
        WHERE namespace = p_namespace AND revision > v_space.trimmed ORDER BY revision LIMIT 2000
    LOOP
        v_first := coalesce(v_first, v_row.total);
        EXIT WHEN (v_row.base >= v_oldest AND v_row.total > v_space.events - p_events)
            OR v_row.total > v_first + 20000;
        v_through := v_row.revision;
    END LOOP;
    IF v_through IS NOT NULL THEN
        DELETE FROM leasehold.events
        WHERE namespace = p_namespace AND revision > v_space.trimmed AND revision <= v_through;
        UPDATE leasehold.namespaces SET trimmed = v_through, history_start = greatest(history_start, v_through)
        WHERE name = p_namespace;
        RETURN true;
    END IF;

    DELETE FROM leasehold.trails
    WHERE ctid = ANY (ARRAY(SELECT ctid FROM leasehold.trails
                            WHERE namespace = p_namespace AND revision <= v_space.trimmed
                            ORDER BY revision LIMIT 10000));
    IF FOUND OR v_first IS NOT NULL THEN
        RETURN FOUND;
    END IF;

    PERFORM FROM leasehold.namespaces WHERE name = p_namespace FOR UPDATE;
    DELETE FROM leasehold.namespaces
    WHERE name = p_namespace
      AND NOT EXISTS (SELECT FROM leasehold.keys WHERE namespace = p_namespace)
      AND NOT EXISTS (SELECT FROM leasehold.marks WHERE namespace = p_namespace)
      AND NOT EXISTS (SELECT FROM leasehold.events WHERE namespace = p_namespace)
      AND NOT EXISTS (SELECT FROM leasehold.trails WHERE namespace = p_namespace);
    RETURN false;
END $$;

CREATE FUNCTION leasehold.waiter_name(id text, namespace text, key text) RETURNS text
    LANGUAGE sql IMMUTABLE
    RETURN (((id || namespace) || '/'::text) || key);

SET default_tablespace = '';

SET default_table_access_method = heap;

CREATE UNLOGGED TABLE leasehold.canary (
    one boolean NOT NULL
);

CREATE TABLE leasehold.cluster (
    one boolean DEFAULT true NOT NULL,
    paused_until bigint DEFAULT 0 NOT NULL,
    reason text DEFAULT ''::text NOT NULL,
    witnesses bigint[] DEFAULT '{}'::bigint[] NOT NULL,
    identity text,
    postmaster_start timestamp with time zone,
    keys_oid oid,
    checked_at bigint DEFAULT 0 NOT NULL,
    high_water bigint DEFAULT 0 NOT NULL,
    CONSTRAINT cluster_one_check CHECK (one)
);

CREATE TABLE leasehold.events (
    revision bigint NOT NULL,
    base bigint NOT NULL,
    total bigint NOT NULL,
    namespace text NOT NULL COLLATE pg_catalog."C",
    voided integer[],
    body text NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0.05', toast.autovacuum_vacuum_scale_factor='0.05');
ALTER TABLE ONLY leasehold.events ALTER COLUMN body SET STORAGE EXTERNAL;

CREATE TABLE leasehold.keys (
    version bigint NOT NULL,
    expected bigint NOT NULL,
    due bigint NOT NULL,
    check_at bigint NOT NULL,
    reserved_by bigint,
    reserved_until bigint,
    in_use boolean NOT NULL,
    has_line boolean NOT NULL,
    is_job boolean NOT NULL,
    namespace text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL COLLATE pg_catalog."C",
    state text NOT NULL
)
WITH (fillfactor='70', autovacuum_vacuum_scale_factor='0.05');
ALTER TABLE ONLY leasehold.keys ALTER COLUMN state SET STORAGE EXTERNAL;

CREATE VIEW leasehold.leases AS
 SELECT k.namespace,
    k.key,
    (lease.lease ->> 'o'::text) AS owner,
        CASE
            WHEN (token.token < 0) THEN (k.version - token.token)
            ELSE token.token
        END AS token,
    COALESCE((lease.lease ->> 'm'::text), 'exclusive'::text) AS mode,
    COALESCE((lease.lease ->> 's'::text), 'held'::text) AS state,
    to_timestamp(((((lease.lease ->> 'a'::text))::numeric / (1000000)::numeric))::double precision) AS acquire_time,
    to_timestamp((((COALESCE((lease.lease ->> 'r'::text), (lease.lease ->> 'a'::text)))::numeric / (1000000)::numeric))::double precision) AS renew_time,
    to_timestamp(((((lease.lease ->> 'e'::text))::numeric / (1000000)::numeric))::double precision) AS expire_time,
    COALESCE((lease.lease -> 'd'::text), '{}'::jsonb) AS metadata
   FROM leasehold.keys k,
    LATERAL jsonb_path_query((k.state)::jsonb, '$."h"[*]."l"'::jsonpath) lease(lease),
    LATERAL CAST(((lease.lease ->> 't'::text))::bigint AS bigint) token(token)
  WHERE (k.in_use AND (((lease.lease ->> 'e'::text))::bigint > leasehold.clock()));

COMMENT ON VIEW leasehold.leases IS 'Who holds what. The tables beside it are private to Leasehold.';

CREATE TABLE leasehold.marks (
    done_until bigint NOT NULL,
    namespace text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL COLLATE pg_catalog."C",
    mark text NOT NULL COLLATE pg_catalog."C"
);

CREATE TABLE leasehold.migrations (
    version integer NOT NULL,
    oldest_reader integer NOT NULL
);

CREATE TABLE leasehold.namespaces (
    name text NOT NULL COLLATE pg_catalog."C",
    revision bigint NOT NULL,
    born bigint NOT NULL,
    history_start bigint DEFAULT 1 NOT NULL,
    trimmed bigint DEFAULT 0 NOT NULL,
    swept bigint DEFAULT 0 NOT NULL,
    events bigint DEFAULT 0 NOT NULL
)
WITH (fillfactor='20');

CREATE TABLE leasehold.servers (
    id bigint NOT NULL,
    alive_until bigint NOT NULL,
    beat bigint NOT NULL,
    watching boolean NOT NULL
)
WITH (fillfactor='20');

CREATE TABLE leasehold.trails (
    revision bigint NOT NULL,
    namespace text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL COLLATE pg_catalog."C",
    name text GENERATED ALWAYS AS (((namespace || '/'::text) || key)) STORED COLLATE pg_catalog."C"
);

CREATE TABLE leasehold.waiters (
    ticket bigint NOT NULL,
    server bigint NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    namespace text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL COLLATE pg_catalog."C",
    body text NOT NULL
);

INSERT INTO leasehold.canary VALUES (true);

INSERT INTO leasehold.cluster VALUES (true, 0, '', '{}', 'system 7722812208351173550, timeline 00000001, table 29614', '2026-12-24 10:15:39.632042+00', 29614, 1798108012475487, 0);

INSERT INTO leasehold.events VALUES (1798108012869892, 1798108012869891, 1, 'default', NULL, '[0,0,{"k":"leader","y":"acquired","t":1798108012834701,"l":{"o":"first","t":-1,"a":1798108012834701,"e":2113108012834701,"l":315000000000000,"d":{"address":"10.0.0.1:80"}}}]');
INSERT INTO leasehold.events VALUES (1798108012916712, 1798108012916711, 2, 'default', NULL, '[1,0,{"k":"रिपोर्ट/it''s","y":"acquired","t":1798108012914849,"l":{"o":"a","t":-1,"m":"shared","a":1798108012914849,"e":2113108012914849,"l":315000000000000}}]');
INSERT INTO leasehold.events VALUES (1798108012952853, 1798108012952852, 3, 'default', NULL, '[0,1798108012916712,{"k":"रिपोर्ट/it''s","y":"acquired","t":1798108012944116,"l":{"o":"b","t":-1,"m":"shared","a":1798108012944116,"e":2113108012944116,"l":315000000000000}}]');
INSERT INTO leasehold.events VALUES (1798108012983012, 1798108012983011, 1, 'billing', NULL, '[0,0,{"k":"ledger","y":"acquired","t":1798108012979699,"l":{"o":"c","t":-1,"a":1798108012979699,"e":2113108012979699,"l":315000000000000}}]');
INSERT INTO leasehold.events VALUES (1798108013006306, 1798108013006305, 4, 'default', NULL, '[0,0,{"k":"migration","y":"acquired","t":1798108013001452,"l":{"o":"d","t":-1,"a":1798108013001452,"e":1798108028001452,"l":15000000}}]');
INSERT INTO leasehold.events VALUES (1798108013036667, 1798108013036666, 5, 'default', NULL, '[0,1798108013006306,{"k":"migration","y":"released","t":1798108013022253,"l":{"o":"d","t":1798108013006306,"s":"ended","a":1798108013001452,"e":1798108013022253,"l":15000000},"outcome":"succeeded","once":"v1"}]');
INSERT INTO leasehold.events VALUES (1798108013059679, 1798108013059678, 6, 'default', NULL, '[0,0,{"k":"closed","y":"disabled","t":1798108013058569,"message":"maintenance","actor":"127.0.0.1"}]');
INSERT INTO leasehold.events VALUES (1798108014584609, 1798108014584608, 7, 'default', NULL, '[0,0,{"k":"report","y":"triggered","t":1798108014578613,"actor":"127.0.0.1","run_id":"acb8e3e1-dc27-4a55-be8e-f71c6adbc693"}]');
INSERT INTO leasehold.events VALUES (1798108014596609, 1798108014596608, 8, 'default', NULL, '[0,1798108014584609,{"k":"report","y":"acquired","t":1798108014593348,"l":{"o":"runner","t":-1,"a":1798108014593348,"e":2113108014593348,"l":315000000000000},"run_id":"acb8e3e1-dc27-4a55-be8e-f71c6adbc693"}]');

INSERT INTO leasehold.keys VALUES (1798108012916711, 0, 2113108012892648, 2113108012834701, NULL, NULL, true, true, false, 'default', 'leader', '{"h":[{"i":"hqQndXox8trNnnmr","l":{"o":"first","t":1798108012869892,"a":1798108012834701,"r":1798108012892648,"e":2113108012892648,"l":315000000000000,"d":{"address":"10.0.0.1:80"}}}],"w":1,"o":"first","e":1798108012869892,"c":1798108012914849}');
INSERT INTO leasehold.keys VALUES (1798108012952852, 0, 2113108012914849, 2113108012914849, NULL, NULL, true, false, false, 'default', 'रिपोर्ट/it''s', '{"h":[{"i":"sgD0CKG1Rp3WG7fG","l":{"o":"a","t":1798108012916712,"m":"shared","a":1798108012914849,"e":2113108012914849,"l":315000000000000},"a":243020541927959,"limit":3},{"i":"D1GLzWTWbT0ojBVF","l":{"o":"b","t":-1,"m":"shared","a":1798108012944116,"e":2113108012944116,"l":315000000000000},"a":243020541927960,"limit":3}],"o":"b","n":1,"e":-1,"c":1798108012944116}');
INSERT INTO leasehold.keys VALUES (1798108012983011, 0, 2113108012979699, 2113108012979699, NULL, NULL, true, false, false, 'billing', 'ledger', '{"h":[{"i":"h-q28VOk-ED5Bj1W","l":{"o":"c","t":-1,"a":1798108012979699,"e":2113108012979699,"l":315000000000000},"a":243020541927961}],"o":"c","e":-1,"c":1798108012979699}');
INSERT INTO leasehold.keys VALUES (1798108013036666, 0, 1798108073022253, 1798108028001452, NULL, NULL, false, false, false, 'default', 'migration', '{"x":"Ko4C97RAnpBXynV3ANZZ51M","o":"d","e":-1,"c":1798108013022253}');
INSERT INTO leasehold.keys VALUES (1798108013059678, 0, 9223372036854775807, 9223372036854775807, NULL, NULL, true, false, false, 'default', 'closed', '{"disabled":"maintenance","e":-1,"c":1798108013058569}');
INSERT INTO leasehold.keys VALUES (1798108014596608, 0, 2113108014593348, 1798108044578613, NULL, NULL, true, false, true, 'default', 'report', '{"h":[{"i":"-YJcUH_Q4W_8oJ7f","l":{"o":"runner","t":-1,"a":1798108014593348,"e":2113108014593348,"l":315000000000000},"a":243020541927968,"run_id":"acb8e3e1-dc27-4a55-be8e-f71c6adbc693"}],"o":"runner","e":-1,"c":1798108014593348,"job":{"schedule":null,"next":null,"runners":[{"offer":{"id":"c20_328wVGGRjTI1","schedule":null},"owner":"runner","joined":1798108013078876,"seen":1798108014593348}],"offered":1798108014593348,"runs":[{"id":"acb8e3e1-dc27-4a55-be8e-f71c6adbc693","state":"running","revision":1798108014584609,"triggered_by":"127.0.0.1","triggered":1798108014578613,"started":1798108014593348,"ended":null,"runner":"runner","runner_id":"c20_328wVGGRjTI1","token":-1,"exit_code":null,"message":null}]}}');

INSERT INTO leasehold.marks VALUES (9223372036854775807, 'default', 'migration', 'v1');

INSERT INTO leasehold.migrations VALUES (1, 1);
INSERT INTO leasehold.migrations VALUES (2, 2);
INSERT INTO leasehold.migrations VALUES (3, 3);

INSERT INTO leasehold.namespaces VALUES ('billing', 1798108012983012, 1798108012982958, 1, 0, 0, 1);
INSERT INTO leasehold.namespaces VALUES ('default', 1798108014596609, 1798108012869508, 1, 0, 0, 8);

INSERT INTO leasehold.servers VALUES (3422626720114261481, 1798108019524614, 4, false);

INSERT INTO leasehold.waiters VALUES (1798108012916712, 3422626720114261481, 'YiB7SHfsv7X03AO9default/leader', 'default', 'leader', '{"id":"YiB7SHfsv7X03AO9","server":3422626720114261481,"attempt":243020541927958,"owner":"next","mode":"exclusive","since":1798108012914849}');

ALTER TABLE ONLY leasehold.canary
    ADD CONSTRAINT canary_pkey PRIMARY KEY (one);

ALTER TABLE ONLY leasehold.cluster
    ADD CONSTRAINT cluster_pkey PRIMARY KEY (one);

ALTER TABLE ONLY leasehold.events
    ADD CONSTRAINT events_pkey PRIMARY KEY (namespace, revision);

ALTER TABLE ONLY leasehold.keys
    ADD CONSTRAINT keys_pkey PRIMARY KEY (namespace, key);

ALTER TABLE ONLY leasehold.marks
    ADD CONSTRAINT marks_pkey PRIMARY KEY (namespace, key, mark);

ALTER TABLE ONLY leasehold.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);

ALTER TABLE ONLY leasehold.namespaces
    ADD CONSTRAINT namespaces_pkey PRIMARY KEY (name);

ALTER TABLE ONLY leasehold.servers
    ADD CONSTRAINT servers_pkey PRIMARY KEY (id);

ALTER TABLE ONLY leasehold.trails
    ADD CONSTRAINT trails_pkey PRIMARY KEY (namespace, revision);

ALTER TABLE ONLY leasehold.waiters
    ADD CONSTRAINT waiters_pkey PRIMARY KEY (name);

CREATE INDEX keys_check_at ON leasehold.keys USING btree (check_at);

CREATE INDEX keys_jobs ON leasehold.keys USING btree (namespace, key) WHERE is_job;

CREATE INDEX marks_done_until ON leasehold.marks USING btree (done_until);

CREATE INDEX trails_name ON leasehold.trails USING btree (name, revision);

CREATE INDEX waiters_line ON leasehold.waiters USING btree (namespace, key, ticket);

CREATE TRIGGER vanished AFTER INSERT ON leasehold.keys FOR EACH ROW WHEN ((new.expected <> 0)) EXECUTE FUNCTION leasehold.decide_again();

