-- As 0.1.1 wrote it and pg_dump saved it. Never change it.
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
CREATE FUNCTION leasehold.append_output(p_namespace text, p_key text, p_token bigint, p_offset bigint, p_base64 text, p_bytes integer, p_kept integer) RETURNS void
    LANGUAGE sql
    AS $$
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
CREATE FUNCTION leasehold.attempt_of(p_waiter text) RETURNS bigint
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT split_part(split_part(p_waiter, '"attempt":', 2), ',', 1)::bigint
$$;
CREATE FUNCTION leasehold.bear_witness(p_server bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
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
        -- The pause has covered their leases. Watchers still need a snapshot.
        PERFORM leasehold.start_recovery(0, 'Postgres crashed, and a server never came back');
    END IF;
END $$;
CREATE FUNCTION leasehold.blind_spot() RETURNS text
    LANGUAGE plpgsql
    AS $$
BEGIN
    RETURN CASE
        WHEN (SELECT relpersistence <> 'u' FROM pg_class WHERE oid = 'leasehold.canary'::regclass)
            THEN 'the table leasehold.canary is logged'
        WHEN leasehold.identity() LIKE '%timeline unknown%' THEN 'Postgres hides its timeline'
    END;
END $$;
CREATE FUNCTION leasehold.changed(p_namespaces text[], p_keys text[], p_revisions bigint[]) RETURNS SETOF integer
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
BEGIN
    RETURN QUERY
    SELECT known.place
    FROM (SELECT generate_subscripts(p_keys, 1) AS place, unnest(p_namespaces) AS namespace,
                 unnest(p_keys) AS key, unnest(p_revisions) AS revision) known
    WHERE known.revision <> coalesce(CASE known.key
        WHEN '' THEN (SELECT revision FROM leasehold.namespace_row(known.namespace))
        ELSE (SELECT version FROM leasehold.key_row(known.namespace, known.key))
    END, 1);
END $$;
CREATE FUNCTION leasehold.check_in(p_server bigint, p_beat bigint, p_revision bigint, p_watching boolean, p_life bigint, p_pause bigint, OUT new_beat bigint, OUT others_watch boolean, OUT paused boolean, OUT rewind text) RETURNS record
    LANGUAGE sql
    AS $$
    SELECT new_beat, others_watch, paused, rewind FROM leasehold.heartbeat(
        p_server, p_beat, jsonb_build_array(jsonb_build_object('revision', p_revision)), p_watching, p_life,
        p_alive_at_most => NULL, p_was_cut_off => true, p_pause => p_pause)
$$;
CREATE FUNCTION leasehold.clock() RETURNS bigint
    LANGUAGE sql
    RETURN ((date_part('epoch'::text, clock_timestamp()) * (1000000)::double precision))::bigint;
CREATE FUNCTION leasehold.commit(p_namespace text, p_server bigint, p_max_namespaces bigint, p_decided bigint, p_paused_until bigint, p_loaded bigint, p_reserve bigint, p_first_before bigint, p_keys text, p_states text, p_groups integer[], p_versions bigint[], p_before bigint[], p_due bigint[], p_flags integer[], p_doubts integer[], p_revisions integer, p_event_count integer, p_events text, p_rows text[]) RETURNS text
    LANGUAGE plpgsql
    SET jit TO 'off'
    AS $$
DECLARE
    v_keys text[] := string_to_array(p_keys, E'\n');
    v_rows text[] := p_rows;
    v_each record;
    v_lists record;
    v_answer jsonb;
BEGIN
    SELECT array_agg(flags & 1 > 0 ORDER BY place) AS in_use,
           array_agg(flags & 2 > 0 ORDER BY place) AS has_line,
           array_agg(flags & 4 > 0 ORDER BY place) AS is_job,
           array_agg(CASE WHEN flags & 8 = 0 THEN state END ORDER BY place) AS states,
           jsonb_agg(jsonb_build_object('group', "group", 'key', key, 'span', p_reserve))
               FILTER (WHERE flags & 16 > 0) AS reservations
    INTO v_each
    FROM unnest(v_keys, p_groups, p_flags, string_to_array(p_states, E'\n'))
         WITH ORDINALITY AS item (key, "group", flags, state, place);
    SELECT jsonb_agg(head || jsonb_build_object('id', name) || CASE WHEN what = 'leave' THEN '{}'
                     ELSE jsonb_build_object('ticket', number, 'body', body) END)
               FILTER (WHERE what IN ('join', 'leave')) AS waiters,
           jsonb_agg(head || jsonb_build_object('mark', name, 'done_until', number, 'forgotten', number = 0))
               FILTER (WHERE what = 'mark') AS marks,
           jsonb_agg(head || jsonb_build_object('last_event', number)) FILTER (WHERE what = 'delete') AS deletions
    INTO v_lists
    FROM (SELECT v_rows[i] AS what, jsonb_build_object('group', v_rows[i + 1]::integer, 'key', v_rows[i + 2]) AS head,
                 v_rows[i + 3] AS name, v_rows[i + 4]::bigint AS number, v_rows[i + 5] AS body
          FROM generate_series(1, cardinality(v_rows), 6) i) item;
    v_answer := leasehold.commit_round(
        p_namespace, p_server, p_max_namespaces, p_decided, p_paused_until, p_loaded, p_revisions,
        p_look_first => p_doubts IS NOT NULL, p_keys => v_keys, p_groups => p_groups, p_versions => p_versions,
        p_deadlines => p_before, p_due => p_due, p_in_use => v_each.in_use, p_has_line => v_each.has_line,
        p_is_job => v_each.is_job, p_states => v_each.states, p_event_count => p_event_count, p_events => p_events,
        p_waiters => v_lists.waiters, p_marks => v_lists.marks, p_deletions => v_lists.deletions,
        p_reservations => v_each.reservations);
    RETURN concat_ws(' ', v_answer ->> 'outcome', v_answer ->> 'clock', coalesce(v_answer ->> 'base', '0'),
                     translate(v_answer ->> 'conflicts', '[,]', ''));
END $$;
CREATE PROCEDURE leasehold.commit_now(INOUT answer text)
    LANGUAGE plpgsql
    AS $$
BEGIN
    COMMIT;
END $$;
CREATE FUNCTION leasehold.commit_round(p_namespace text, p_server bigint, p_max_namespaces bigint, p_decided bigint, p_paused_until bigint, p_loaded bigint, p_revisions integer, p_look_first boolean, p_keys text[], p_groups integer[], p_versions bigint[], p_deadlines bigint[], p_due bigint[], p_in_use boolean[], p_has_line boolean[], p_is_job boolean[], p_states text[], p_renewals text[] DEFAULT NULL::text[], p_event_count integer DEFAULT 0, p_events text DEFAULT NULL::text, p_waiters jsonb DEFAULT NULL::jsonb, p_marks jsonb DEFAULT NULL::jsonb, p_memos jsonb DEFAULT NULL::jsonb, p_deletions jsonb DEFAULT NULL::jsonb, p_reservations jsonb DEFAULT NULL::jsonb) RETURNS text
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '3s'
    AS $$
DECLARE
    v_conflicts integer[] := '{}';
    -- Where each key's row is, if they were looked at first. It spares the write a second lookup.
    v_places tid[];
    v_written integer := 0;
    v_unwritten integer[];
    v_count integer;
    v_clock bigint;
    v_base bigint;
    v_era bigint;
    v_generation bigint;
    v_swept bigint;
    v_total bigint;
    v_text text;
BEGIN
    LOOP
        UPDATE leasehold.namespaces n
        SET revision = greatest(n.revision + 1, leasehold.clock()) + p_revisions,
            events = n.events + p_event_count,
            writes = n.writes + 1, generation = n.generation - leasehold.wears_out(n.writes)::integer
        FROM leasehold.cluster c
        WHERE n.name = p_namespace AND n.generation = (SELECT generation FROM leasehold.namespace_row(p_namespace))
          AND c.one AND c.paused_until = p_paused_until AND leasehold.clock() >= p_decided
          AND c.postmaster_start = pg_postmaster_start_time() AND c.keys_oid = 'leasehold.keys'::regclass
        RETURNING n.revision - p_revisions, n.generation, n.swept, n.events, c.checked_at
        INTO v_base, v_generation, v_swept, v_total, v_era;
        EXIT WHEN FOUND;
        -- It is new, or began a generation while this waited for it, or else the commit must not pass.
        v_text := coalesce(
            leasehold.obstacle(p_namespace, p_max_namespaces),
            (SELECT 'stale' FROM leasehold.cluster
             WHERE one AND (paused_until <> p_paused_until OR leasehold.clock() < p_decided)));
        IF v_text IS NOT NULL THEN
            RETURN json_build_object('outcome', v_text);
        END IF;
    END LOOP;
    v_clock := leasehold.clock();
    -- A key that is absent again may have come and gone since the load, and left a mark.
    p_look_first := p_look_first OR v_clock >= ANY (p_deadlines) OR (v_swept > p_loaded) IS TRUE;
    IF p_look_first THEN
        SELECT array_agg(k.place), coalesce(array_agg(w.group) FILTER (WHERE v_clock >= w.deadline OR coalesce(
                   k.version <> w.version OR k.is_reserved, w.version <> 0 OR v_swept > p_loaded)), '{}')
        INTO v_places, v_conflicts
        FROM (SELECT unnest(p_keys) AS key, unnest(p_groups) AS "group",
                     unnest(p_versions) AS version, unnest(p_deadlines) AS deadline) w
             LEFT JOIN LATERAL (
                 SELECT ctid AS place, version,
                        (reserved_by <> p_server AND reserved_until > v_clock) IS TRUE AS is_reserved
                 FROM leasehold.keys WHERE namespace = p_namespace AND key = w.key
                 ORDER BY generation LIMIT 1) k ON true;
        IF v_conflicts <> '{}' THEN
            v_conflicts := ARRAY(SELECT DISTINCT unnest(v_conflicts));
        END IF;
    END IF;
    IF 0 = ANY (p_versions) THEN
        INSERT INTO leasehold.keys (namespace, key, generation, version, line_start, due, check_at,
                                    in_use, has_line, is_job, state)
        SELECT p_namespace, w.key, -v_base, v_base, v_base, w.due, w.due, w.in_use, w.has_line, w.is_job, w.state
        FROM (SELECT unnest(p_keys) AS key, unnest(p_groups) AS "group", unnest(p_versions) AS version,
                     unnest(p_due) AS due, unnest(p_in_use) AS in_use, unnest(p_has_line) AS has_line,
                     unnest(p_is_job) AS is_job, unnest(p_states) AS state) w
        WHERE w.version = 0 AND w.group <> ALL (v_conflicts)
          AND (p_look_first OR (SELECT version FROM leasehold.key_row(p_namespace, w.key)) IS NULL);
        GET DIAGNOSTICS v_written = ROW_COUNT;
    END IF;
    FOR v_try IN 1..4 LOOP
        IF 0 <> ANY (p_versions) THEN
            UPDATE leasehold.keys k
            SET version = v_base, due = w.due, in_use = w.in_use, has_line = w.has_line, is_job = w.is_job,
                state = coalesce(w.state, k.state), renewals = w.renewals, reserved_by = NULL, reserved_until = NULL,
                writes = k.writes + 1, generation = k.generation - leasehold.wears_out(k.writes)::integer,
                -- Changing it adds to every index, so it rises only when that happens anyway.
                check_at = CASE WHEN leasehold.wears_out(k.writes) THEN w.due ELSE least(k.check_at, w.due) END
            FROM (SELECT unnest(p_keys) AS key, unnest(p_groups) AS "group", unnest(p_versions) AS version,
                         unnest(p_due) AS due, unnest(p_in_use) AS in_use, unnest(p_has_line) AS has_line,
                         unnest(p_is_job) AS is_job, unnest(p_states) AS state, unnest(p_renewals) AS renewals,
                         unnest(v_places) AS place) w,
                 LATERAL (SELECT coalesce(w.place, (
                     SELECT ctid FROM leasehold.keys WHERE w.version <> 0 AND namespace = p_namespace AND key = w.key
                     ORDER BY generation LIMIT 1)) AS place OFFSET 0) old_row
            WHERE k.ctid = old_row.place
              -- The place may have gone to another key since the look. With =, a plan could walk the index.
              AND (k.namespace, k.key, k.version) IS NOT DISTINCT FROM (p_namespace, w.key, w.version)
              AND (k.reserved_by <> p_server AND k.reserved_until > v_clock) IS NOT TRUE
              AND coalesce(w.state, w.renewals) IS NOT NULL AND w.group <> ALL (v_conflicts);
            GET DIAGNOSTICS v_count = ROW_COUNT;
            v_written := v_written + v_count;
        END IF;
        EXIT WHEN v_written = cardinality(p_keys);
        SELECT coalesce(array_agg(DISTINCT w.group), '{}') INTO v_unwritten
        FROM (SELECT unnest(p_keys) AS key, unnest(p_groups) AS "group",
                     unnest(p_states) AS state, unnest(p_renewals) AS renewals) w
        WHERE coalesce(w.state, w.renewals) IS NOT NULL AND w.group <> ALL (v_conflicts)
          AND v_base IS DISTINCT FROM (SELECT version FROM leasehold.key_row(p_namespace, w.key));
        EXIT WHEN NOT p_look_first OR v_unwritten = '{}';
        -- These passed the look, so the sweeper has moved their rows since. It changes no version.
        v_places := NULL;
        IF v_try = 4 THEN
            RAISE 'a key moved, so a Leasehold commit will be decided again' USING ERRCODE = 'LH001';
        END IF;
    END LOOP;
    IF v_written < cardinality(p_keys) THEN
        v_conflicts := v_unwritten || v_conflicts;
        IF p_reservations IS NOT NULL THEN
            PERFORM leasehold.reserve_keys(p_namespace, p_server, v_conflicts, p_reservations);
        END IF;
        IF p_groups <@ v_conflicts THEN
            -- Nothing will be answered from this commit, so it needs no flush and has no base.
            v_text := set_config('synchronous_commit', 'off', true);
            UPDATE leasehold.namespaces SET events = events - p_event_count
            WHERE name = p_namespace AND generation = v_generation;
            RETURN json_build_object('outcome', 'done', 'clock', v_clock, 'conflicts', v_conflicts);
        END IF;
    END IF;
    v_text := leasehold.flush_on_commit();
    IF p_waiters IS NOT NULL THEN
        PERFORM leasehold.write_waiters(p_namespace, p_server, v_base, v_conflicts, p_waiters);
    END IF;
    IF p_marks IS NOT NULL THEN
        PERFORM leasehold.write_marks(p_namespace, v_base, v_conflicts, p_marks);
    END IF;
    IF p_memos IS NOT NULL THEN
        PERFORM leasehold.write_memos(p_namespace, v_base, v_conflicts, p_memos);
    END IF;
    IF p_deletions IS NOT NULL THEN
        PERFORM leasehold.delete_keys(p_namespace, v_base, v_conflicts, p_deletions);
    END IF;
    IF p_event_count > 0 THEN
        INSERT INTO leasehold.events (namespace, revision, base, total, voided, body)
        VALUES (p_namespace, v_base + p_event_count, v_base, v_total, nullif(v_conflicts, '{}'), p_events);
    END IF;
    -- A write may have waited for somebody's row lock until the decision was out of date.
    IF leasehold.clock() > v_clock + 20000 AND leasehold.clock() >= ANY (p_deadlines) THEN
        IF EXISTS (SELECT FROM (SELECT unnest(p_groups) AS "group", unnest(p_deadlines) AS deadline) w
                   WHERE w.group <> ALL (v_conflicts) AND leasehold.clock() >= w.deadline) THEN
            RAISE 'a Leasehold commit was held up, and will be decided again' USING ERRCODE = 'LH001';
        END IF;
    END IF;
    RETURN json_build_object('outcome', 'done', 'clock', v_clock, 'base', v_base, 'era', v_era,
                             'conflicts', v_conflicts);
END $$;
CREATE FUNCTION leasehold.delete_keys(p_namespace text, p_base bigint, p_conflicts integer[], p_deletions jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    v_space record;
BEGIN
    SELECT generation, trimmed INTO STRICT v_space FROM leasehold.namespace_row(p_namespace);
    WITH item AS (
        SELECT * FROM jsonb_to_recordset(p_deletions) AS ("group" integer, key text, last_event bigint)
        WHERE "group" <> ALL (p_conflicts)
    ), deleted AS (
        DELETE FROM leasehold.keys
        WHERE ctid = ANY (ARRAY(
            SELECT (SELECT k.ctid FROM leasehold.keys k WHERE k.namespace = p_namespace AND k.key = item.key
                    ORDER BY k.generation LIMIT 1) FROM item))
    )
    INSERT INTO leasehold.trails (namespace, key, revision)
    SELECT p_namespace, key, last_event FROM item WHERE last_event > v_space.trimmed
    ON CONFLICT DO NOTHING;
    UPDATE leasehold.namespaces SET swept = p_base WHERE name = p_namespace AND generation = v_space.generation;
END $$;
CREATE FUNCTION leasehold.delete_outputs(p_namespace text, p_key text, p_through bigint) RETURNS void
    LANGUAGE sql
    AS $$
    DELETE FROM leasehold.outputs WHERE namespace = p_namespace AND key = p_key AND token <= p_through
$$;
CREATE FUNCTION leasehold.end_recovery() RETURNS void
    LANGUAGE plpgsql
    SET lock_timeout TO '3s'
    AS $$
BEGIN
    PERFORM leasehold.flush_on_commit();
    UPDATE leasehold.cluster SET paused_until = least(paused_until, leasehold.clock());
END $$;
CREATE FUNCTION leasehold.events_after(p_namespace text, p_after bigint, p_limit integer, p_bytes bigint) RETURNS TABLE(revision bigint, base bigint, voided integer[], body text, continues boolean)
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
BEGIN
    -- Revision 1 is that of a namespace with no row. Any other before its birth is of a past life.
    SELECT n.revision, p_after BETWEEN n.history_start AND n.revision AND (p_after = 1 OR p_after >= n.born)
    INTO revision, continues FROM leasehold.namespace_row(p_namespace) n;
    IF NOT FOUND THEN
        revision := 1; continues := p_after = 1;
    END IF;
    RETURN NEXT;
    IF continues THEN
        FOR revision, base, voided, body IN
            SELECT e.revision, e.base, e.voided, e.body FROM leasehold.events e
            WHERE e.namespace = p_namespace AND e.revision > p_after ORDER BY e.revision LIMIT p_limit
        LOOP
            RETURN NEXT;
            p_bytes := p_bytes - octet_length(body);
            EXIT WHEN p_bytes <= 0;
        END LOOP;
    END IF;
END $$;
CREATE FUNCTION leasehold.events_before(p_namespace text, p_from bigint, p_limit integer) RETURNS TABLE(revision bigint, base bigint, voided integer[], body text)
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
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
CREATE FUNCTION leasehold.flush_on_commit() RETURNS text
    LANGUAGE sql
    RETURN (COALESCE(CASE WHEN (current_setting('synchronous_commit'::text) <> ALL (ARRAY['on'::text, 'remote_apply'::text])) THEN set_config('synchronous_commit'::text, 'on'::text, true) ELSE NULL::text END, ''::text) || COALESCE(CASE WHEN (current_setting('client_min_messages'::text) = 'error'::text) THEN set_config('client_min_messages'::text, 'warning'::text, true) ELSE NULL::text END, ''::text));
CREATE FUNCTION leasehold.heartbeat(p_server bigint, p_beat bigint, p_commits jsonb, p_watching boolean, p_life bigint, p_alive_at_most bigint, p_was_cut_off boolean, p_pause bigint, OUT new_beat bigint, OUT clock bigint, OUT life bigint, OUT others_watch boolean, OUT paused boolean, OUT rewind text) RETURNS record
    LANGUAGE plpgsql
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET lock_timeout TO '3s'
    AS $$
DECLARE
    v_latest bigint;
BEGIN
    PERFORM leasehold.flush_on_commit();
    rewind := leasehold.notice_restart(p_server, p_beat = 0, p_life, p_pause);
    IF p_beat > coalesce((SELECT beat FROM leasehold.server_row(p_server)), 0) OR EXISTS (
        SELECT FROM leasehold.cluster c,
                    jsonb_to_recordset(p_commits) AS mine (namespace text, era bigint, revision bigint)
        WHERE CASE WHEN mine.era = c.checked_at THEN false
                   -- A server of the first release knows only the highest of its revisions.
                   WHEN mine.namespace IS NULL THEN mine.revision > c.high_water AND mine.revision < c.checked_at
                   ELSE mine.revision > coalesce((SELECT survived FROM leasehold.namespace_row(mine.namespace)), 0) END)
    THEN
        rewind := coalesce(rewind, 'the database has lost commits that it had confirmed');
    END IF;
    IF rewind IS NOT NULL THEN
        PERFORM leasehold.start_recovery(p_pause, rewind);
    ELSE
        PERFORM leasehold.bear_witness(p_server);
    END IF;
    -- When all fell silent together it was the database that was away, so waiters keep their places.
    clock := leasehold.clock();
    IF p_beat > 0 AND p_was_cut_off THEN
        v_latest := (SELECT max(alive_until) FROM leasehold.servers);
    END IF;
    IF v_latest < clock + p_life / 2 THEN
        UPDATE leasehold.servers SET alive_until = clock + p_life, reprieved = true
        WHERE id IN (SELECT id FROM leasehold.servers WHERE alive_until > v_latest - p_life / 3 AND NOT reprieved
                     FOR NO KEY UPDATE SKIP LOCKED);
    END IF;
    LOOP
        UPDATE leasehold.servers s
        SET alive_until = greatest(s.alive_until, clock, least(clock + p_life, p_alive_at_most)),
            beat = greatest(s.beat, p_beat) + 1, watching = p_watching, reprieved = false,
            generation = s.generation - leasehold.wears_out(s.beat)::integer
        WHERE s.id = p_server AND s.generation = (SELECT generation FROM leasehold.server_row(p_server))
        RETURNING s.beat, s.alive_until - clock INTO new_beat, life;
        EXIT WHEN FOUND;
        INSERT INTO leasehold.servers (id, generation, alive_until, beat, watching)
        SELECT p_server, 0, 0, 0, false WHERE NOT EXISTS (SELECT FROM leasehold.server_row(p_server))
        ON CONFLICT DO NOTHING;
    END LOOP;
    others_watch := EXISTS (SELECT FROM leasehold.servers WHERE id <> p_server AND watching AND alive_until > clock);
    paused := (SELECT paused_until > clock FROM leasehold.cluster);
END $$;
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
CREATE FUNCTION leasehold.is_worn(writes bigint) RETURNS boolean
    LANGUAGE sql IMMUTABLE
    RETURN (writes > 15);
CREATE FUNCTION leasehold.jobs_after(p_namespace text, p_key text, p_limit integer) RETURNS TABLE(namespace text, key text, state text, clock bigint)
    LANGUAGE sql STABLE
    AS $$
    WITH RECURSIVE walk (namespace, key, state, place) AS (
        SELECT p_namespace COLLATE "C", p_key COLLATE "C", '', 0
        UNION ALL
        SELECT next.*, walk.place + 1 FROM walk, LATERAL (
            SELECT k.namespace, k.key, k.state FROM leasehold.keys k
            WHERE k.is_job AND (k.namespace, k.key) > (walk.namespace, walk.key)
            ORDER BY k.namespace, k.key, k.generation LIMIT 1) next
        WHERE walk.place < p_limit)
    SELECT namespace, key, state, (SELECT leasehold.clock()) FROM walk WHERE place > 0
$$;
CREATE FUNCTION leasehold.key_history(p_namespace text, p_key text, p_from bigint, p_limit integer) RETURNS TABLE(event_revision bigint, event_base bigint, event_voided integer[], line text)
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    v_trimmed bigint := (SELECT trimmed FROM leasehold.namespace_row(p_namespace));
    v_next bigint := p_from;
    v_body text;
    -- Those of the commit at event_base, which may hold many of the key's events.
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
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE leasehold.keys (
    version bigint NOT NULL,
    due bigint NOT NULL,
    check_at bigint NOT NULL,
    reserved_by bigint,
    reserved_until bigint,
    in_use boolean NOT NULL,
    has_line boolean NOT NULL,
    is_job boolean NOT NULL,
    namespace text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL COLLATE pg_catalog."C",
    state text NOT NULL,
    generation bigint DEFAULT (- leasehold.clock()) NOT NULL,
    writes bigint DEFAULT 0 NOT NULL,
    line_start bigint DEFAULT 0 NOT NULL,
    renewals text
)
WITH (fillfactor='70', autovacuum_vacuum_scale_factor='0.05');
ALTER TABLE ONLY leasehold.keys ALTER COLUMN state SET STORAGE EXTERNAL;
ALTER TABLE ONLY leasehold.keys ALTER COLUMN renewals SET STORAGE MAIN;
CREATE FUNCTION leasehold.key_row(p_namespace text, p_key text) RETURNS SETOF leasehold.keys
    LANGUAGE sql STABLE
    AS $$
    SELECT * FROM leasehold.keys WHERE namespace = p_namespace AND key = p_key ORDER BY generation LIMIT 1
$$;
CREATE FUNCTION leasehold.lines_to_review(p_server bigint, p_since bigint, p_limit integer) RETURNS TABLE(namespace text, key text, dead_waiter text)
    LANGUAGE sql
    SET enable_seqscan TO 'on'
    AS $$
    SELECT DISTINCT namespace, key, NULL FROM leasehold.waiters WHERE server = p_server
    UNION ALL
    (SELECT namespace, key, body FROM leasehold.waiters WHERE server <> p_server AND server <> ALL (
         ARRAY(SELECT id FROM leasehold.servers WHERE alive_until > leasehold.clock() - p_since))
     LIMIT p_limit)
$$;
CREATE FUNCTION leasehold.load(p_namespace text, p_server bigint, p_front integer, p_keys text, p_id_places integer[], p_ids text[], p_mark_places integer[], p_marks text[]) RETURNS TABLE(kind text, place bigint, a bigint, b bigint, content text)
    LANGUAGE plpgsql STABLE
    AS $$
DECLARE
    v_row record;
BEGIN
    FOR v_row IN
        SELECT * FROM leasehold.load_round(
            p_namespace, p_server, string_to_array(p_keys, E'\n'), p_front, p_bytes => NULL, p_required => NULL,
            p_id_places => p_id_places, p_ids => p_ids, p_mark_places => p_mark_places, p_marks => p_marks)
    LOOP
        kind := v_row.kind;
        CASE kind
        WHEN 'clock' THEN
            place := v_row.until;
            CONTINUE;
        WHEN 'memo' THEN
            CONTINUE;
        WHEN 'namespace' THEN
            a := v_row.until; b := v_row.revision;
        WHEN 'mark' THEN
            place := v_row.place; a := v_row.until; content := v_row.name;
        ELSE
            place := v_row.place; a := v_row.revision; b := v_row.until; content := v_row.body;
            IF v_row.name IS NOT NULL THEN
                content := leasehold.whole_state(v_row.body, v_row.name::jsonb);
            END IF;
        END CASE;
        RETURN NEXT;
    END LOOP;
END $$;
CREATE FUNCTION leasehold.load_round(p_namespace text, p_server bigint, p_keys text[], p_front integer, p_bytes bigint, p_required integer, p_id_places integer[] DEFAULT NULL::integer[], p_ids text[] DEFAULT NULL::text[], p_mark_places integer[] DEFAULT NULL::integer[], p_marks text[] DEFAULT NULL::text[], p_news_places integer[] DEFAULT NULL::integer[], p_news_after bigint[] DEFAULT NULL::bigint[], p_front_times bigint[] DEFAULT NULL::bigint[]) RETURNS TABLE(kind text, place integer, revision bigint, until bigint, body text, name text)
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '3s'
    AS $$
DECLARE
    -- A variable's items are found at once, and an argument's by walking.
    v_keys text[] := p_keys;
    v_now bigint := leasehold.clock();
    v_key record;
    v_has_lines boolean := false;
    v_some_departed boolean;
    v_lines_began bigint;
BEGIN
    kind := 'clock'; until := v_now;
    RETURN NEXT;
    RETURN QUERY
    SELECT 'namespace', NULL::integer, coalesce((SELECT n.revision FROM leasehold.namespace_row(p_namespace) n), 1),
           c.paused_until, NULL::text, NULL::text
    FROM leasehold.cluster c WHERE c.one;
    FOR v_key IN
        SELECT asked.place, k.key, k.version, k.has_line, k.line_start, k.state, k.renewals
        FROM (SELECT generate_subscripts(v_keys, 1) AS place, unnest(v_keys) AS key) asked,
             leasehold.key_row(p_namespace, asked.key) k
    LOOP
        IF p_bytes <= 0 AND v_key.place > p_required THEN
            RETURN QUERY SELECT 'cut', v_key.place - 1, NULL::bigint, NULL::bigint, NULL::text, NULL::text;
            EXIT;
        END IF;
        p_bytes := p_bytes - octet_length(v_key.state);
        kind := 'key'; place := v_key.place; revision := v_key.version; body := v_key.state; name := v_key.renewals;
        RETURN NEXT;
        CONTINUE WHEN NOT v_key.has_line;
        IF NOT v_has_lines THEN
            v_has_lines := true;
            v_some_departed := EXISTS (SELECT FROM leasehold.departures d WHERE d.until > v_now);
            v_lines_began := leasehold.clock();
        END IF;
        IF leasehold.clock() - v_lines_began >= p_front_times[v_key.place] THEN
            kind := 'unread'; revision := NULL; body := NULL; name := NULL;
            RETURN NEXT;
            CONTINUE;
        END IF;
        RETURN QUERY
        SELECT 'front', v_key.place, w.ticket, s.alive_until, w.body, NULL::text
        FROM leasehold.waiters w
             LEFT JOIN LATERAL (SELECT alive_until FROM leasehold.server_row(w.server)
                                WHERE w.server <> p_server OFFSET 0) s ON true
        WHERE w.namespace = p_namespace AND w.key = v_key.key AND w.ticket >= v_key.line_start
          AND (w.server = p_server OR s.alive_until > v_now)
          AND NOT (v_some_departed AND EXISTS (
              SELECT FROM leasehold.departures d
              WHERE d.server = w.server AND d.attempt = leasehold.attempt_of(w.body) OFFSET 0))
        ORDER BY w.ticket LIMIT p_front;
    END LOOP;
    IF p_ids IS NOT NULL THEN
        RETURN QUERY
        SELECT 'memo', asked.place, m.version, m.until, m.note, m.id
        FROM (SELECT unnest(p_id_places) AS place, unnest(p_ids) AS id) asked,
             LATERAL (SELECT * FROM leasehold.memos m
                      WHERE m.name = leasehold.waiter_name(asked.id, p_namespace, v_keys[asked.place]) LIMIT 1) m;
    END IF;
    IF p_ids IS NOT NULL AND v_has_lines THEN
        RETURN QUERY
        SELECT 'waiter', asked.place, w.ticket, (SELECT alive_until FROM leasehold.server_row(w.server)),
               w.body, NULL::text
        FROM (SELECT unnest(p_id_places) AS place, unnest(p_ids) AS id) asked,
             LATERAL (SELECT * FROM leasehold.waiters w
                      WHERE w.name = leasehold.waiter_name(asked.id, p_namespace, v_keys[asked.place]) LIMIT 1) w;
    END IF;
    IF p_marks IS NOT NULL THEN
        RETURN QUERY
        SELECT 'mark', asked.place, NULL::bigint, m.done_until, NULL::text, m.mark
        FROM (SELECT unnest(p_mark_places) AS place, unnest(p_marks) AS mark) asked,
             LATERAL (SELECT * FROM leasehold.marks m
                      WHERE m.namespace = p_namespace AND m.key = v_keys[asked.place] AND m.mark = asked.mark
                      LIMIT 1) m;
    END IF;
    IF p_news_after IS NOT NULL THEN
        RETURN QUERY
        SELECT news.kind, asked.place, news.version, news.until, news.note, news.name
        FROM (SELECT unnest(p_news_places) AS place, unnest(p_news_after) AS after) asked,
             LATERAL (SELECT 'memo' AS kind, m.version, m.until, m.note, m.id AS name FROM leasehold.memos m
                      WHERE m.path = p_namespace || '/' || v_keys[asked.place] AND m.version > asked.after
                      UNION ALL
                      SELECT 'mark', m.version, m.done_until, NULL, m.mark FROM leasehold.marks m
                      WHERE m.namespace || '/' || m.key = p_namespace || '/' || v_keys[asked.place]
                        AND m.version > asked.after AND m.version > 0
                      OFFSET 0) news;
    END IF;
END $$;
CREATE TABLE leasehold.namespaces (
    name text NOT NULL COLLATE pg_catalog."C",
    revision bigint NOT NULL,
    born bigint NOT NULL,
    history_start bigint DEFAULT 1 NOT NULL,
    trimmed bigint DEFAULT 0 NOT NULL,
    swept bigint DEFAULT 0 NOT NULL,
    events bigint DEFAULT 0 NOT NULL,
    generation bigint DEFAULT (- leasehold.clock()) NOT NULL,
    writes bigint DEFAULT 0 NOT NULL,
    survived bigint DEFAULT 0 NOT NULL
)
WITH (fillfactor='20');
CREATE FUNCTION leasehold.namespace_row(p_name text) RETURNS SETOF leasehold.namespaces
    LANGUAGE sql STABLE
    AS $$
    SELECT * FROM leasehold.namespaces WHERE name = p_name ORDER BY generation LIMIT 1
$$;
CREATE FUNCTION leasehold.namespaces_after(p_name text) RETURNS SETOF leasehold.namespaces
    LANGUAGE sql STABLE
    AS $$
    WITH RECURSIVE walk AS (
        (SELECT * FROM leasehold.namespaces WHERE name > p_name ORDER BY name, generation LIMIT 1)
        UNION ALL
        SELECT next.* FROM walk, LATERAL (
            SELECT * FROM leasehold.namespaces WHERE name > walk.name ORDER BY name, generation LIMIT 1) next)
    SELECT * FROM walk
$$;
CREATE FUNCTION leasehold.note_departures(p_server bigint, p_attempts bigint[], p_life bigint) RETURNS void
    LANGUAGE plpgsql
    SET lock_timeout TO '3s'
    AS $$
BEGIN
    PERFORM set_config('synchronous_commit', 'off', true);
    INSERT INTO leasehold.departures (server, attempt, until)
    SELECT p_server, unnest(p_attempts), leasehold.clock() + p_life
    ON CONFLICT DO NOTHING;
END $$;
CREATE FUNCTION leasehold.notice_restart(p_server bigint, p_is_new boolean, p_life bigint, p_pause bigint) RETURNS text
    LANGUAGE plpgsql
    AS $$
DECLARE
    v_cluster leasehold.cluster;
    v_restarted boolean;
    v_doubt text;
    v_sign text;
BEGIN
    IF EXISTS (SELECT FROM leasehold.cluster, leasehold.canary WHERE postmaster_start = pg_postmaster_start_time()
               AND keys_oid = 'leasehold.keys'::regclass) THEN
        RETURN NULL;
    END IF;
    SELECT * INTO STRICT v_cluster FROM leasehold.cluster FOR NO KEY UPDATE;
    v_restarted := v_cluster.postmaster_start IS DISTINCT FROM pg_postmaster_start_time();
    v_doubt := CASE
        WHEN v_cluster.identity IS NULL THEN NULL
        WHEN NOT EXISTS (SELECT FROM leasehold.canary) THEN 'Postgres crashed'
        WHEN v_restarted THEN 'Postgres restarted (' || leasehold.blind_spot() || ')'
    END;
    IF v_cluster.identity <> leasehold.identity() THEN
        v_sign := format('the database was %s and is now %s', v_cluster.identity, leasehold.identity());
    ELSIF v_doubt IS NOT NULL AND (p_is_new OR (v_cluster.paused_until > leasehold.clock() AND v_cluster.witnesses = '{}')) THEN
        v_sign := v_doubt || ' or was restored from a base backup, and no server saw which';
    ELSIF v_doubt IS NOT NULL THEN
        -- A copy from just before the end lacks commits that only their own server would miss.
        UPDATE leasehold.cluster
        SET paused_until = leasehold.clock() + p_pause,
            reason = v_doubt || ', and not every server has found its commits yet',
            witnesses = witnesses || p_server || ARRAY(
                SELECT id FROM leasehold.servers
                WHERE alive_until > (SELECT max(alive_until) FROM leasehold.servers) - p_life);
    END IF;
    IF v_restarted THEN
        -- An era begins. Commits of earlier ones are there only up to these revisions.
        UPDATE leasehold.namespaces SET survived = revision;
        UPDATE leasehold.cluster
        SET checked_at = leasehold.clock(),
            high_water = coalesce((SELECT max(revision) FROM leasehold.namespaces), 0);
    END IF;
    UPDATE leasehold.cluster
    SET identity = leasehold.identity(), postmaster_start = pg_postmaster_start_time(),
        keys_oid = 'leasehold.keys'::regclass;
    INSERT INTO leasehold.canary VALUES (true) ON CONFLICT DO NOTHING;
    RETURN v_sign;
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
    ELSIF EXISTS (SELECT FROM leasehold.namespace_row(p_namespace)) THEN
        RETURN NULL;
    END IF;
    -- Creators take turns, so that the count is exact and no name is there twice.
    PERFORM FROM leasehold.cluster WHERE one FOR NO KEY UPDATE;
    IF EXISTS (SELECT FROM leasehold.namespace_row(p_namespace)) THEN
        RETURN NULL;
    ELSIF (SELECT count(*) FROM leasehold.namespaces_after('')) >= p_max_namespaces THEN
        RETURN 'full';
    END IF;
    v_now := leasehold.clock();
    INSERT INTO leasehold.namespaces (name, revision, born) VALUES (p_namespace, v_now, v_now);
    RETURN NULL;
END $$;
CREATE FUNCTION leasehold.oldest_due(p_from bigint, p_slack bigint) RETURNS bigint
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    v_before bigint := leasehold.clock() - p_slack;
BEGIN
    RETURN (SELECT check_at FROM leasehold.keys WHERE check_at >= p_from AND check_at < v_before
            ORDER BY check_at LIMIT 1);
END $$;
CREATE FUNCTION leasehold.read_locks(p_namespace text, p_waiters_shown integer, p_key text DEFAULT NULL::text, p_after text DEFAULT NULL::text, p_from text DEFAULT NULL::text, p_before text DEFAULT NULL::text, p_jobs boolean DEFAULT false, p_limit bigint DEFAULT NULL::bigint, p_bytes bigint DEFAULT NULL::bigint) RETURNS TABLE(key text, version bigint, state text, renewals text, waiter_count bigint, waiters text, clock bigint, more boolean)
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $_$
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
END $_$;
CREATE FUNCTION leasehold.read_output(p_namespace text, p_key text, p_token bigint, p_offset bigint) RETURNS TABLE(size bigint, data bytea)
    LANGUAGE sql STABLE
    AS $$
    SELECT o.size, substr(o.tail, greatest(0, length(o.tail) - (o.size - p_offset))::integer + 1)
    FROM leasehold.outputs o
    WHERE o.namespace = p_namespace AND o.key = p_key AND o.token = p_token AND o.size > p_offset
$$;
CREATE FUNCTION leasehold.require_new_snapshot(p_is_new boolean) RETURNS boolean
    LANGUAGE plpgsql STABLE PARALLEL SAFE
    AS $$
BEGIN
    IF NOT p_is_new THEN
        RAISE 'Leasehold was upgraded after this transaction began: run it again'
        USING ERRCODE = 'serialization_failure';
    END IF;
    RETURN true;
END $$;
CREATE FUNCTION leasehold.reserve_keys(p_namespace text, p_server bigint, p_conflicts integer[], p_reservations jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    v_now bigint := leasehold.clock();
    v_row record;
BEGIN
    FOR v_row IN
        SELECT k.place, item.span,
               bool_or(k.reserved_by <> p_server AND k.reserved_until > v_now) OVER (PARTITION BY item.group) AS blocked
        FROM jsonb_to_recordset(p_reservations) AS item ("group" integer, key text, span bigint),
             LATERAL (SELECT k.ctid AS place, k.reserved_by, k.reserved_until FROM leasehold.keys k
                      WHERE k.namespace = p_namespace AND k.key = item.key ORDER BY k.generation LIMIT 1) k
        WHERE item.group = ANY (p_conflicts)
    LOOP
        CONTINUE WHEN v_row.blocked;
        UPDATE leasehold.keys SET reserved_by = p_server, reserved_until = v_now + v_row.span WHERE ctid = v_row.place;
    END LOOP;
END $$;
CREATE FUNCTION leasehold.send_hints(p_hints text[]) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM set_config('synchronous_commit', 'off', true), pg_notify('leasehold', hint) FROM unnest(p_hints) hint;
END $$;
CREATE TABLE leasehold.servers (
    id bigint NOT NULL,
    alive_until bigint NOT NULL,
    beat bigint NOT NULL,
    watching boolean NOT NULL,
    generation bigint DEFAULT (- leasehold.clock()) NOT NULL,
    reprieved boolean DEFAULT false NOT NULL
)
WITH (fillfactor='20');
CREATE FUNCTION leasehold.server_row(p_id bigint) RETURNS SETOF leasehold.servers
    LANGUAGE sql STABLE
    AS $$
    SELECT * FROM leasehold.servers WHERE id = p_id ORDER BY generation LIMIT 1
$$;
CREATE FUNCTION leasehold.snapshot_age() RETURNS integer
    LANGUAGE plpgsql
    AS $$
BEGIN
    RETURN greatest(
        (SELECT max(age(backend_xmin)) FROM pg_stat_activity WHERE coalesce(datname = current_database(), true)),
        (SELECT max(age(xmin)) FROM pg_replication_slots));
EXCEPTION WHEN insufficient_privilege THEN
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
    -- This pause covers all that was lost, so no other server need start one for it.
    UPDATE leasehold.namespaces
    SET revision = greatest(revision + 1, v_now), history_start = greatest(revision + 1, v_now),
        survived = greatest(revision + 1, v_now);
    -- Rows in line may be back that their server has deleted. It looks only for those that loads show.
    DELETE FROM leasehold.departures;
END $$;
CREATE FUNCTION leasehold.take_due(p_limit integer, p_grace bigint, OUT ticket bigint, OUT taken bigint, OUT next_in bigint) RETURNS record
    LANGUAGE sql
    AS $$
    SELECT ticket, taken, next_in FROM leasehold.take_due_keys(leasehold.oldest_due(0, 0), p_limit, p_grace)
$$;
CREATE FUNCTION leasehold.take_due_keys(p_from bigint, p_limit integer, p_grace bigint, OUT ticket bigint, OUT taken bigint, OUT reached bigint, OUT next_in bigint) RETURNS record
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_sort TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET lock_timeout TO '3s'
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
        SELECT ctid AS place, check_at FROM leasehold.keys WHERE check_at BETWEEN p_from AND reached
        ORDER BY check_at LIMIT p_limit FOR NO KEY UPDATE SKIP LOCKED
    ), moved AS (
        -- This adds to every index, so a new generation costs nothing more.
        UPDATE leasehold.keys SET generation = generation - 1, check_at = CASE
            WHEN due > v_now THEN due
            -- An idle key stays while its old versions do. A lookup would have no other row to stop at.
            -- Where that cannot be told, it stays for an hour.
            WHEN leasehold.is_worn(writes) AND NOT in_use AND NOT is_job
                AND coalesce(age(xmin) <= (SELECT leasehold.snapshot_age()), due > v_now - 3600000000)
                THEN v_now + 60000000
            ELSE ticket END
        WHERE ctid = ANY (ARRAY(SELECT place FROM chosen))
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
CREATE FUNCTION leasehold.taken_keys(p_ticket bigint) RETURNS TABLE(namespace text, key text)
    LANGUAGE sql STABLE
    AS $$
    SELECT namespace, key FROM leasehold.keys WHERE check_at = p_ticket
$$;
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
    DELETE FROM leasehold.memos
    WHERE ctid = ANY (ARRAY(SELECT ctid FROM leasehold.memos WHERE until <= v_now
                            ORDER BY until LIMIT 100000 FOR UPDATE SKIP LOCKED));
    DELETE FROM leasehold.departures
    WHERE ctid = ANY (ARRAY(SELECT ctid FROM leasehold.departures WHERE until <= v_now
                            ORDER BY until LIMIT 100000 FOR UPDATE SKIP LOCKED));
    DELETE FROM leasehold.servers
    WHERE id IN (SELECT id FROM leasehold.servers WHERE alive_until < v_now - 86400000000 FOR UPDATE SKIP LOCKED);
    RETURN ARRAY(
        SELECT n.name FROM leasehold.namespaces_after('') n
        WHERE coalesce(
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
    v_more boolean := false;
BEGIN
    IF NOT pg_try_advisory_xact_lock(1279611219, hashtext(p_namespace)) THEN
        RETURN false;
    END IF;
    SELECT * INTO v_space FROM leasehold.namespace_row(p_namespace);
    FOR v_row IN
        SELECT revision, base, total FROM leasehold.events
        WHERE namespace = p_namespace AND revision > v_space.trimmed ORDER BY revision LIMIT 2000
    LOOP
        v_first := coalesce(v_first, v_row.total);
        v_more := v_row.base < v_oldest OR v_row.total <= v_space.events - p_events;
        EXIT WHEN NOT v_more OR v_row.total > v_first + 20000;
        v_through := v_row.revision;
    END LOOP;
    IF v_through IS NOT NULL THEN
        -- The bulk goes before the namespace is locked, and what a commit adds meanwhile goes after.
        DELETE FROM leasehold.events
        WHERE namespace = p_namespace AND revision > v_space.trimmed AND revision <= v_through;
        DELETE FROM leasehold.trails
        WHERE namespace = p_namespace AND revision > v_space.trimmed AND revision <= v_through;
        LOOP
            UPDATE leasehold.namespaces SET trimmed = v_through, history_start = greatest(history_start, v_through)
            WHERE name = p_namespace AND generation = (SELECT generation FROM leasehold.namespace_row(p_namespace));
            EXIT WHEN FOUND OR NOT EXISTS (SELECT FROM leasehold.namespace_row(p_namespace));
        END LOOP;
        DELETE FROM leasehold.trails
        WHERE namespace = p_namespace AND revision > v_space.trimmed AND revision <= v_through;
    ELSIF v_first IS NULL THEN
        PERFORM FROM leasehold.namespaces WHERE name = p_namespace AND generation = v_space.generation FOR UPDATE;
        DELETE FROM leasehold.namespaces
        WHERE FOUND AND name = p_namespace AND generation = v_space.generation AND revision = v_space.revision
          AND NOT EXISTS (SELECT FROM leasehold.keys WHERE namespace = p_namespace)
          AND NOT EXISTS (SELECT FROM leasehold.marks WHERE namespace = p_namespace);
    END IF;
    RETURN v_more;
END $$;
CREATE FUNCTION leasehold.trim_outputs(p_age bigint) RETURNS boolean
    LANGUAGE sql
    AS $$
    WITH gone AS (
        DELETE FROM leasehold.outputs
        WHERE ctid = ANY (ARRAY(SELECT ctid FROM leasehold.outputs WHERE written < (SELECT leasehold.clock() - p_age)
                                ORDER BY written LIMIT 100 FOR UPDATE SKIP LOCKED))
        RETURNING token)
    SELECT count(*) = 100 FROM gone
$$;
CREATE FUNCTION leasehold.waiter_name(id text, namespace text, key text) RETURNS text
    LANGUAGE sql IMMUTABLE
    RETURN (((id || namespace) || '/'::text) || key);
CREATE FUNCTION leasehold.walk_keys(p_namespace text, p_after text, p_from text, p_before text, p_jobs boolean) RETURNS TABLE(key text, version bigint, state text, renewals text, has_line boolean, line_start bigint)
    LANGUAGE sql STABLE
    AS $$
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
CREATE FUNCTION leasehold.wears_out(writes bigint) RETURNS boolean
    LANGUAGE sql IMMUTABLE
    RETURN ((writes & (15)::bigint) = 15);
CREATE FUNCTION leasehold.whole_state(p_state text, p_renewals jsonb) RETURNS text
    LANGUAGE sql
    AS $$
    SELECT jsonb_set(p_state::jsonb, '{h}', jsonb_agg(
               CASE WHEN renewal IS NULL THEN holder ELSE jsonb_set(holder - 'a', '{l}', (holder -> 'l') || renewal) END
               ORDER BY place))::text
    FROM jsonb_array_elements(p_state::jsonb -> 'h') WITH ORDINALITY AS stored (holder, place),
         jsonb_object_field(p_renewals, (place - 1)::text) AS renewal
$$;
CREATE FUNCTION leasehold.write_marks(p_namespace text, p_base bigint, p_conflicts integer[], p_marks jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    v_item record;
BEGIN
    FOR v_item IN
        SELECT * FROM jsonb_to_recordset(p_marks)
            AS ("group" integer, key text, mark text, done_until bigint, forgotten boolean)
    LOOP
        CONTINUE WHEN v_item.group = ANY (p_conflicts);
        INSERT INTO leasehold.marks AS m (namespace, key, mark, done_until, version)
        VALUES (p_namespace, v_item.key, v_item.mark, v_item.done_until, p_base)
        ON CONFLICT (namespace, key, mark) DO UPDATE
        SET version = p_base,
            done_until = greatest(excluded.done_until, CASE WHEN NOT v_item.forgotten THEN m.done_until END);
    END LOOP;
END $$;
CREATE FUNCTION leasehold.write_memos(p_namespace text, p_base bigint, p_conflicts integer[], p_memos jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    INSERT INTO leasehold.memos (name, path, id, version, until, note)
    SELECT leasehold.waiter_name(id, p_namespace, key), p_namespace || '/' || key, id, p_base, until, note
    FROM jsonb_to_recordset(p_memos) AS ("group" integer, key text, id text, until bigint, note text)
    WHERE "group" <> ALL (p_conflicts)
    ON CONFLICT (name) DO UPDATE SET version = p_base, until = excluded.until, note = excluded.note;
END $$;
CREATE FUNCTION leasehold.write_waiters(p_namespace text, p_server bigint, p_base bigint, p_conflicts integer[], p_waiters jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    v_item record;
    v_name text;
BEGIN
    FOR v_item IN
        SELECT * FROM jsonb_to_recordset(p_waiters) AS ("group" integer, key text, id text, ticket bigint, body text)
    LOOP
        CONTINUE WHEN v_item.group = ANY (p_conflicts);
        v_name := leasehold.waiter_name(v_item.id, p_namespace, v_item.key);
        IF v_item.body IS NULL THEN
            DELETE FROM leasehold.waiters WHERE name = v_name;
            CONTINUE WHEN NOT leasehold.wears_out(hashtext(v_name));
        ELSE
            INSERT INTO leasehold.waiters (name, namespace, key, ticket, server, body)
            VALUES (v_name, p_namespace, v_item.key,
                    CASE WHEN v_item.ticket < 0 THEN p_base - v_item.ticket ELSE v_item.ticket END,
                    p_server, v_item.body)
            ON CONFLICT (name) DO UPDATE
            SET ticket = excluded.ticket, server = excluded.server, body = excluded.body;
            CONTINUE WHEN v_item.ticket < 0;
        END IF;
        -- The line's start falls for a waiter who is back, and now and then rises as others leave.
        UPDATE leasehold.keys k
        SET line_start = least(v_item.ticket, p_base, (
            SELECT w.ticket FROM leasehold.waiters w
            WHERE w.namespace = p_namespace AND w.key = v_item.key AND w.ticket >= k.line_start
            ORDER BY w.ticket LIMIT 1))
        WHERE k.ctid = (SELECT ctid FROM leasehold.keys WHERE namespace = p_namespace AND key = v_item.key
                        ORDER BY generation LIMIT 1)
          AND (v_item.ticket >= k.line_start) IS NOT TRUE;
    END LOOP;
END $$;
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
CREATE TABLE leasehold.departures (
    server bigint NOT NULL,
    attempt bigint NOT NULL,
    until bigint NOT NULL
);
CREATE TABLE leasehold.editions (
    edition integer NOT NULL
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
    LATERAL CAST((k.renewals)::jsonb AS jsonb) renewed(renewed),
    LATERAL jsonb_path_query((k.state)::jsonb, '$."h"[*]."l"'::jsonpath) WITH ORDINALITY stored(terms, place),
    LATERAL jsonb_concat(stored.terms, COALESCE((renewed.renewed -> ((stored.place - 1))::text), '{}'::jsonb)) lease(lease),
    LATERAL CAST(((lease.lease ->> 't'::text))::bigint AS bigint) token(token)
  WHERE (k.in_use AND (((lease.lease ->> 'e'::text))::bigint > leasehold.clock()) AND leasehold.require_new_snapshot((EXISTS ( SELECT
           FROM leasehold.editions))));
COMMENT ON VIEW leasehold.leases IS 'Who holds what. The tables beside it are private to Leasehold.';
CREATE TABLE leasehold.marks (
    done_until bigint NOT NULL,
    namespace text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL COLLATE pg_catalog."C",
    mark text NOT NULL COLLATE pg_catalog."C",
    version bigint DEFAULT 0 NOT NULL
);
CREATE TABLE leasehold.memos (
    version bigint NOT NULL,
    until bigint NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    path text NOT NULL COLLATE pg_catalog."C",
    id text NOT NULL,
    note text NOT NULL
);
CREATE TABLE leasehold.migrations (
    version integer NOT NULL,
    oldest_reader integer NOT NULL
);
CREATE TABLE leasehold.outputs (
    token bigint NOT NULL,
    size bigint NOT NULL,
    written bigint NOT NULL,
    namespace text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL COLLATE pg_catalog."C",
    tail bytea NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0.05', toast.autovacuum_vacuum_scale_factor='0.05');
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
INSERT INTO leasehold.cluster VALUES (true, 0, '', '{}', 'system 7723332400070315316, timeline 00000001, table 16403', '2026-12-25 19:54:17.788516+00', 16403, 1798228459974722, 0);
INSERT INTO leasehold.editions VALUES (1);
INSERT INTO leasehold.events VALUES (1798228460218609, 1798228460218608, 1, 'default', NULL, '[0,0,{"k":"leader","y":"acquired","t":1798228460155751,"l":{"o":"first","t":-1,"a":1798228460155751,"e":2113228460155751,"l":315000000000000,"d":{"address":"10.0.0.1:80"}}}]');
INSERT INTO leasehold.events VALUES (1798228460453816, 1798228460453815, 2, 'default', NULL, '[0,0,{"k":"रिपोर्ट/it''s","y":"acquired","t":1798228460418538,"l":{"o":"a","t":-1,"m":"shared","a":1798228460418538,"e":2113228460418538,"l":315000000000000}}]');
INSERT INTO leasehold.events VALUES (1798228460488590, 1798228460488589, 3, 'default', NULL, '[0,1798228460453816,{"k":"रिपोर्ट/it''s","y":"acquired","t":1798228460462818,"l":{"o":"b","t":-1,"m":"shared","a":1798228460462818,"e":2113228460462818,"l":315000000000000}}]');
INSERT INTO leasehold.events VALUES (1798228460521638, 1798228460521637, 4, 'default', NULL, '[0,1798228460488590,{"k":"रिपोर्ट/it''s","y":"acquired","t":1798228460501217,"l":{"o":"c","t":-1,"m":"shared","a":1798228460501217,"e":2113228460501217,"l":315000000000000}}]');
INSERT INTO leasehold.events VALUES (1798228460544559, 1798228460544558, 5, 'default', NULL, '[0,1798228460521638,{"k":"रिपोर्ट/it''s","y":"acquired","t":1798228460536534,"l":{"o":"d","t":-1,"m":"shared","a":1798228460536534,"e":2113228460536534,"l":315000000000000}}]');
INSERT INTO leasehold.events VALUES (1798228460581062, 1798228460581061, 6, 'default', NULL, '[0,1798228460544559,{"k":"रिपोर्ट/it''s","y":"acquired","t":1798228460557129,"l":{"o":"e","t":-1,"m":"shared","a":1798228460557129,"e":2113228460557129,"l":315000000000000}}]');
INSERT INTO leasehold.events VALUES (1798228460718284, 1798228460718283, 1, 'billing', NULL, '[0,0,{"k":"ledger","y":"acquired","t":1798228460679047,"l":{"o":"c","t":-1,"a":1798228460679047,"e":2113228460679047,"l":315000000000000}}]');
INSERT INTO leasehold.events VALUES (1798228460764817, 1798228460764816, 7, 'default', NULL, '[0,0,{"k":"migration","y":"acquired","t":1798228460744559,"l":{"o":"d","t":-1,"a":1798228460744559,"e":2113228460744559,"l":315000000000000}}]');
INSERT INTO leasehold.events VALUES (1798228460786671, 1798228460786670, 8, 'default', NULL, '[0,1798228460764817,{"k":"migration","y":"released","t":1798228460778074,"l":{"o":"d","t":1798228460764817,"s":"ended","a":1798228460744559,"e":1798228460778074,"l":315000000000000},"outcome":"succeeded","once":"v1"}]');
INSERT INTO leasehold.events VALUES (1798228460836002, 1798228460836001, 9, 'default', NULL, '[0,0,{"k":"closed","y":"disabled","t":1798228460827549,"message":"maintenance","actor":"127.0.0.1"}]');
INSERT INTO leasehold.events VALUES (1798228463882541, 1798228463882540, 10, 'default', NULL, '[0,0,{"k":"report","y":"triggered","t":1798228463872286,"actor":"127.0.0.1","run_id":"06bb2dac-9008-4219-8282-95cb93ed7108"}]');
INSERT INTO leasehold.events VALUES (1798228463911315, 1798228463911314, 11, 'default', NULL, '[0,1798228463882541,{"k":"report","y":"acquired","t":1798228463898392,"l":{"o":"runner","t":-1,"a":1798228463898392,"e":2113228463898392,"l":315000000000000},"run_id":"06bb2dac-9008-4219-8282-95cb93ed7108"}]');
INSERT INTO leasehold.events VALUES (1798228463946030, 1798228463946029, 12, 'default', NULL, '[0,1798228463911315,{"k":"report","y":"released","t":1798228463944520,"l":{"o":"runner","t":1798228463911315,"s":"ended","a":1798228463898392,"e":1798228463944520,"l":315000000000000},"outcome":"failed","run_id":"06bb2dac-9008-4219-8282-95cb93ed7108"}]');
INSERT INTO leasehold.events VALUES (1798228469997233, 1798228469997232, 13, 'default', NULL, '[0,1798228463946030,{"k":"report","y":"acquired","t":1798228469991255,"l":{"o":"runner","t":-1,"a":1798228469991255,"e":2113228469991255,"l":315000000000000},"run_id":"06bb2dac-9008-4219-8282-95cb93ed7108"}]');
INSERT INTO leasehold.keys VALUES (1798228460346070, 2113228460155751, 2113228460155751, NULL, NULL, true, true, false, 'default', 'leader', '{"h":[{"i":"hqQndXox8trNnnmr","l":{"o":"first","t":1798228460218609,"a":1798228460155751,"e":2113228460155751,"l":315000000000000,"d":{"address":"10.0.0.1:80"}},"a":29063516289484}],"w":1,"o":"first","e":1798228460218609,"c":1798228460287599}', -1798228460218608, 1, 1798228460218608, NULL);
INSERT INTO leasehold.keys VALUES (1798228460718283, 2113228460679047, 2113228460679047, NULL, NULL, true, false, false, 'billing', 'ledger', '{"h":[{"i":"Q_KiIBIeKHLfoI9N","l":{"o":"c","t":-1,"a":1798228460679047,"e":2113228460679047,"l":315000000000000},"a":29063516289493}],"o":"c","e":-1,"c":1798228460679047}', -1798228460718283, 0, 1798228460718283, NULL);
INSERT INTO leasehold.keys VALUES (1798228460786670, 1798228520778074, 1798228520778074, NULL, NULL, false, false, false, 'default', 'migration', '{"x":"TFNBEYH7gjYGVxCtANZdlFE","o":"d","e":-1,"c":1798228460778074}', -1798228460764816, 1, 1798228460764816, NULL);
INSERT INTO leasehold.keys VALUES (1798228460836001, 9223372036854775807, 9223372036854775807, NULL, NULL, true, false, false, 'default', 'closed', '{"disabled":"maintenance","e":-1,"c":1798228460827549}', -1798228460836001, 0, 1798228460836001, NULL);
INSERT INTO leasehold.keys VALUES (1798228460638472, 2113228460418538, 2113228460418538, NULL, NULL, true, false, false, 'default', 'रिपोर्ट/it''s', '{"h":[{"i":"uNdBaWJi6zfNKSly","l":{"o":"a","t":1798228460453816,"m":"shared","a":1798228460418538,"e":2113228460418538,"l":315000000000000},"a":29063516289486},{"i":"nyB1kfV47YxjTQBz","l":{"o":"b","t":1798228460488590,"m":"shared","a":1798228460462818,"e":2113228460462818,"l":315000000000000},"a":29063516289487},{"i":"r6idwGST9RywtBiX","l":{"o":"c","t":1798228460521638,"m":"shared","a":1798228460501217,"e":2113228460501217,"l":315000000000000},"a":29063516289488},{"i":"lJwT66b2EYE78y7f","l":{"o":"d","t":1798228460544559,"m":"shared","a":1798228460536534,"e":2113228460536534,"l":315000000000000},"a":29063516289489},{"i":"YNqAfAQ5mqmd9HDL","l":{"o":"e","t":1798228460581062,"m":"shared","a":1798228460557129,"r":1798228460597901,"e":2113228460597901,"l":315000000000000}}],"o":"e","n":4,"e":1798228460581062,"c":1798228460557129}', -1798228460453815, 6, 1798228460453815, '{"4":{"r":1798228460621211,"e":2113228460621211}}');
INSERT INTO leasehold.keys VALUES (1798228469997232, 2113228469991255, 1798228470861408, NULL, NULL, true, false, true, 'default', 'report', '{"h":[{"i":"4RBS11L3Z8mBIjH8","l":{"o":"runner","t":-1,"a":1798228469991255,"e":2113228469991255,"l":315000000000000},"a":29063516289508,"run_id":"06bb2dac-9008-4219-8282-95cb93ed7108"}],"x":"RKRzf5U73LdkwLqzANZdlFc","o":"runner","e":-1,"c":1798228469991255,"job":{"schedule":null,"next":null,"runners":[{"offer":{"id":"hqQndXox8trNnnmr","schedule":null,"policy":{"catch_up":null,"retries":1,"keep_output":true}},"owner":"runner","joined":1798228460861408,"seen":1798228469991255}],"offered":1798228469991255,"runs":[{"id":"06bb2dac-9008-4219-8282-95cb93ed7108","state":"running","revision":1798228463882541,"triggered_by":"127.0.0.1","triggered":1798228463872286,"started":1798228469991255,"ended":null,"runner":"runner","runner_id":"hqQndXox8trNnnmr","token":-1,"exit_code":null,"message":null,"ready":1798228469991255,"failures":1,"earlier":[{"state":"failed","started":1798228463898392,"ended":1798228463944520,"runner":"runner","token":1798228463911315,"exit_code":null,"message":null}],"keeps_output":true}],"policy":{"catch_up":null,"retries":1,"keep_output":true}}}', -1798228460880730, 6, 1798228460880730, NULL);
INSERT INTO leasehold.marks VALUES (9223372036854775807, 'default', 'migration', 'v1', 1798228460786670);
INSERT INTO leasehold.memos VALUES (1798228463882540, 1798314863872286, 'Dgq0XJbax2SrrCAbdefault/report', 'default/report', 'Dgq0XJbax2SrrCAb', '{"kind":"triggered","revision":-1}');
INSERT INTO leasehold.migrations VALUES (1, 1);
INSERT INTO leasehold.migrations VALUES (2, 2);
INSERT INTO leasehold.migrations VALUES (3, 3);
INSERT INTO leasehold.migrations VALUES (4, 3);
INSERT INTO leasehold.migrations VALUES (5, 3);
INSERT INTO leasehold.migrations VALUES (6, 3);
INSERT INTO leasehold.namespaces VALUES ('default', 1798228469997233, 1798228460217867, 1, 0, 0, 13, -1798228460218029, 19, 0);
INSERT INTO leasehold.namespaces VALUES ('billing', 1798228460718284, 1798228460709660, 1, 0, 0, 1, -1798228460709885, 1, 0);
INSERT INTO leasehold.outputs VALUES (1798228463911315, 10, 1798228463935359, 'default', 'report', '\x6469736b2066756c6c0a');
INSERT INTO leasehold.servers VALUES (2398230155233048591, 1798228473987385, 11, true, 0, false);
INSERT INTO leasehold.waiters VALUES (1798228460346071, 2398230155233048591, 'YiB7SHfsv7X03AO9default/leader', 'default', 'leader', '{"id":"YiB7SHfsv7X03AO9","server":2398230155233048591,"attempt":29063516289485,"owner":"next","mode":"exclusive","since":1798228460287599}');
ALTER TABLE ONLY leasehold.canary
    ADD CONSTRAINT canary_pkey PRIMARY KEY (one);
ALTER TABLE ONLY leasehold.cluster
    ADD CONSTRAINT cluster_pkey PRIMARY KEY (one);
ALTER TABLE ONLY leasehold.departures
    ADD CONSTRAINT departures_pkey PRIMARY KEY (server, attempt);
ALTER TABLE ONLY leasehold.editions
    ADD CONSTRAINT editions_pkey PRIMARY KEY (edition);
ALTER TABLE ONLY leasehold.events
    ADD CONSTRAINT events_pkey PRIMARY KEY (namespace, revision);
ALTER TABLE ONLY leasehold.keys
    ADD CONSTRAINT keys_pkey PRIMARY KEY (namespace, key, generation);
ALTER TABLE ONLY leasehold.marks
    ADD CONSTRAINT marks_pkey PRIMARY KEY (namespace, key, mark);
ALTER TABLE ONLY leasehold.memos
    ADD CONSTRAINT memos_pkey PRIMARY KEY (name);
ALTER TABLE ONLY leasehold.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY leasehold.namespaces
    ADD CONSTRAINT namespaces_pkey PRIMARY KEY (name, generation);
ALTER TABLE ONLY leasehold.outputs
    ADD CONSTRAINT outputs_pkey PRIMARY KEY (namespace, key, token);
ALTER TABLE ONLY leasehold.servers
    ADD CONSTRAINT servers_pkey PRIMARY KEY (id, generation);
ALTER TABLE ONLY leasehold.trails
    ADD CONSTRAINT trails_pkey PRIMARY KEY (namespace, revision);
ALTER TABLE ONLY leasehold.waiters
    ADD CONSTRAINT waiters_pkey PRIMARY KEY (name);
CREATE INDEX departures_until ON leasehold.departures USING btree (until);
CREATE INDEX keys_check_at ON leasehold.keys USING btree (check_at);
CREATE INDEX keys_jobs ON leasehold.keys USING btree (namespace, key, generation) WHERE is_job;
CREATE INDEX marks_done_until ON leasehold.marks USING btree (done_until);
CREATE INDEX marks_news ON leasehold.marks USING btree ((((namespace || '/'::text) || key)), version) WHERE (version > 0);
CREATE INDEX memos_news ON leasehold.memos USING btree (path, version);
CREATE INDEX memos_until ON leasehold.memos USING btree (until);
CREATE INDEX outputs_written ON leasehold.outputs USING btree (written);
CREATE INDEX trails_name ON leasehold.trails USING btree (name, revision);
CREATE INDEX waiters_line ON leasehold.waiters USING btree (namespace, key, ticket);
