-- The commit. Its reply is short: a long one could fill the socket of a frozen server, and Postgres would wait
-- there with the locks held.

-- Called when a commit could not update its namespace's row. Creates the namespace if it is new. Returns the
-- outcome that refuses the commit, or null if the commit may try again.
CREATE OR REPLACE FUNCTION leasehold.obstacle(p_namespace text, p_max_namespaces bigint) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    v_now bigint;
    v_count bigint;
    v_counted_at bigint;
BEGIN
    -- This check comes first, since a new namespace's revision would hide that commits were lost.
    IF NOT EXISTS (SELECT FROM leasehold.cluster WHERE one AND postmaster_start = pg_postmaster_start_time()
                   AND keys_oid = 'leasehold.keys'::regclass AND sealed_as = tableoid) THEN
        RETURN 'unchecked';
    ELSIF EXISTS (SELECT FROM leasehold.namespace_row(p_namespace)) THEN
        RETURN NULL;
    END IF;
    -- This lock serialises the creation of namespaces, so that the count is exact and no name is there twice.
    PERFORM FROM leasehold.cluster WHERE one FOR NO KEY UPDATE;
    IF EXISTS (SELECT FROM leasehold.namespace_row(p_namespace)) THEN
        RETURN NULL;
    END IF;
    v_now := leasehold.clock();
    -- The tally misses deletions, so at the limit the namespaces are counted again, at most once a second.
    SELECT namespaces, counted_at INTO v_count, v_counted_at FROM leasehold.tally WHERE one;
    IF NOT FOUND OR (v_count >= p_max_namespaces AND abs(v_now - v_counted_at) > 1000000) THEN
        SELECT count(*) INTO v_count FROM leasehold.namespaces_after('');
        INSERT INTO leasehold.tally VALUES (true, v_count, v_now)
        ON CONFLICT (one) DO UPDATE SET namespaces = v_count, counted_at = v_now;
    END IF;
    IF v_count >= p_max_namespaces THEN
        RETURN 'full';
    END IF;
    UPDATE leasehold.tally SET namespaces = v_count + 1 WHERE one;
    INSERT INTO leasehold.namespaces (name, revision, born) VALUES (p_namespace, v_now, v_now);
    RETURN NULL;
END $$;

-- Writes each group of keys if all its keys are at the versions that the round saw. Otherwise the group
-- conflicts. The reply is JSON with an outcome: "done" comes with the clock, the base, the era and the groups
-- that conflicted.
--
-- The commit first locks the namespace's row and raises its revision to max(previous + 1, clock). That is the
-- base: the new version of each key, from which the new events and tickets are numbered. So events commit in
-- order, an idle key can be deleted, and a rewound database still gives higher tokens.
--
-- Only the commit that has locked the namespace's row writes its keys, and each write checks its own key's
-- version. So the usual commit is three statements: the namespace, the keys and the events. Setting up their
-- plans costs as much as running them, so they have few nodes: no unnest, and no namespace_row or key_row.
-- A statement of its own for one key was at most a tenth faster, and only by giving up the guard against a
-- frozen server.
--
-- Three outcomes write nothing: "stale" if the clock or the pause is not as assumed, "unchecked" if a heartbeat
-- must come first, and "full" at max_namespaces.
CREATE OR REPLACE FUNCTION leasehold.commit_round(
    p_namespace text,
    p_server bigint,
    p_max_namespaces bigint,
    -- The time and the pause that the decisions assumed, and the namespace's revision at their load.
    p_decided bigint,
    p_paused_until bigint,
    p_loaded bigint,
    -- How many revisions the events and tickets use.
    p_revisions integer,
    -- Whether to precheck: to check all versions before any key is written. A group with several keys or a
    -- deletion needs that. Released servers send the parameter by this name.
    p_look_first boolean,
    -- One item for each key. Version 0 is a new key. From its deadline on, a key's group conflicts.
    p_keys text[], p_groups integer[], p_versions bigint[], p_deadlines bigint[],
    p_due bigint[], p_in_use boolean[], p_has_line boolean[], p_is_job boolean[],
    -- A key has a new state, or only new renewals. A key with neither is in p_deletions.
    p_states text[],
    p_renewals text[] DEFAULT NULL,
    p_event_count integer DEFAULT 0, p_events text DEFAULT NULL,
    -- See commit_rows.sql.
    p_waiters jsonb DEFAULT NULL, p_marks jsonb DEFAULT NULL, p_memos jsonb DEFAULT NULL,
    p_deletions jsonb DEFAULT NULL, p_reservations jsonb DEFAULT NULL
) RETURNS text LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off
SET plan_cache_mode = force_generic_plan SET lock_timeout = '3s'
AS $$
DECLARE
    v_conflicts integer[] := '{}';
    -- Each key's ctid, if there was a precheck. It spares the write a second lookup.
    v_ctids tid[];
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
    -- On this outcome a server of any release sends a heartbeat, which applies for admission.
    IF NOT leasehold.may_commit(p_server) THEN
        RETURN json_build_object('outcome', 'unchecked');
    END IF;
    LOOP
        UPDATE leasehold.namespaces n
        SET revision = greatest(n.revision + 1, leasehold.clock()) + p_revisions,
            events = n.events + p_event_count,
            writes = n.writes + 1, generation = n.generation - leasehold.wears_out(n.writes)::integer
        FROM leasehold.cluster c
        WHERE n.name = p_namespace AND n.generation = (
                  SELECT generation FROM leasehold.namespaces WHERE name = p_namespace ORDER BY generation LIMIT 1)
          AND c.one AND c.paused_until = p_paused_until AND leasehold.clock() >= p_decided
          AND c.postmaster_start = pg_postmaster_start_time() AND c.keys_oid = 'leasehold.keys'::regclass
          AND c.sealed_as = c.tableoid
        RETURNING n.revision - p_revisions, n.generation, n.swept, n.events, c.checked_at
        INTO v_base, v_generation, v_swept, v_total, v_era;
        EXIT WHEN FOUND;
        -- The namespace is new, or its row began a generation while the UPDATE waited, or the commit must be
        -- refused.
        v_text := coalesce(
            leasehold.obstacle(p_namespace, p_max_namespaces),
            (SELECT 'stale' FROM leasehold.cluster
             WHERE one AND (paused_until <> p_paused_until OR leasehold.clock() < p_decided)));
        IF v_text IS NOT NULL THEN
            RETURN json_build_object('outcome', v_text);
        END IF;
    END LOOP;
    v_clock := leasehold.clock();

    -- Also precheck if a deadline has passed, or if a key was deleted since the load: a key that is absent
    -- again may have come and gone meanwhile, and left a mark. namespaces.swept is the base of the last commit
    -- that deleted a key.
    p_look_first := p_look_first OR v_clock >= ANY (p_deadlines) OR (v_swept > p_loaded) IS TRUE;
    IF p_look_first THEN
        SELECT array_agg(k.row_ctid), coalesce(array_agg(w.group) FILTER (WHERE v_clock >= w.deadline OR coalesce(
                   k.version <> w.version OR k.is_reserved, w.version <> 0 OR v_swept > p_loaded)), '{}')
        INTO v_ctids, v_conflicts
        FROM (SELECT unnest(p_keys) AS key, unnest(p_groups) AS "group",
                     unnest(p_versions) AS version, unnest(p_deadlines) AS deadline) w
             LEFT JOIN LATERAL (
                 SELECT ctid AS row_ctid, version,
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
        SELECT p_namespace, p_keys[i], -v_base, v_base, v_base, p_due[i], p_due[i],
               p_in_use[i], p_has_line[i], p_is_job[i], p_states[i]
        FROM generate_series(1, cardinality(p_keys)) i
        WHERE p_versions[i] = 0 AND p_groups[i] <> ALL (v_conflicts)
          AND (p_look_first OR (SELECT version FROM leasehold.keys WHERE namespace = p_namespace AND key = p_keys[i]
                                ORDER BY generation LIMIT 1) IS NULL);
        GET DIAGNOSTICS v_written = ROW_COUNT;
    END IF;

    FOR v_try IN 1..4 LOOP
        IF 0 <> ANY (p_versions) THEN
            UPDATE leasehold.keys k
            SET version = v_base, due = p_due[i], in_use = p_in_use[i], has_line = p_has_line[i], is_job = p_is_job[i],
                state = coalesce(p_states[i], k.state), renewals = p_renewals[i],
                reserved_by = NULL, reserved_until = NULL,
                writes = k.writes + 1, generation = k.generation - leasehold.wears_out(k.writes)::integer,
                -- Changing check_at adds to every index, so it rises only with a new generation, which does
                -- that anyway.
                check_at = least(p_due[i], CASE WHEN NOT leasehold.wears_out(k.writes) THEN k.check_at END)
            FROM generate_series(1, cardinality(p_keys)) i
            WHERE p_versions[i] <> 0 AND coalesce(p_states[i], p_renewals[i]) IS NOT NULL
              AND p_groups[i] <> ALL (v_conflicts)
              AND k.ctid = coalesce(v_ctids[i], (
                  SELECT ctid FROM leasehold.keys WHERE namespace = p_namespace AND key = p_keys[i]
                  ORDER BY generation LIMIT 1))
              -- Vacuum may have reused this ctid since the precheck, so check the key too. With =, a plan
              -- could walk the index.
              AND (k.namespace, k.key, k.version) IS NOT DISTINCT FROM (p_namespace, p_keys[i], p_versions[i])
              AND (k.reserved_by <> p_server AND k.reserved_until > v_clock) IS NOT TRUE;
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
        -- These keys passed the precheck, so take_due_among has moved their rows since. That changes no
        -- version, so find the rows again.
        v_ctids := NULL;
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
            -- Every group conflicted. No call is answered from this commit, so it needs no flush and has no
            -- base.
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
