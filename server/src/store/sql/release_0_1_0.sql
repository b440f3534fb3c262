-- What servers of 0.1.0 call, in today's terms, so that they serve on during a rollout. They also call
-- start_recovery, tidy, trim and key_history, and read the tables.

-- A key's state as 0.1.0 knows it: with its renewals merged in.
CREATE OR REPLACE FUNCTION leasehold.whole_state(p_state text, p_renewals jsonb) RETURNS text LANGUAGE sql AS $$
    SELECT jsonb_set(p_state::jsonb, '{h}', jsonb_agg(
               CASE WHEN renewal IS NULL THEN holder ELSE jsonb_set(holder - 'a', '{l}', (holder -> 'l') || renewal) END
               ORDER BY place))::text
    FROM jsonb_array_elements(p_state::jsonb -> 'h') WITH ORDINALITY AS stored (holder, place),
         jsonb_object_field(p_renewals, (place - 1)::text) AS renewal
$$;

CREATE OR REPLACE FUNCTION leasehold.load(
    p_namespace text, p_server bigint, p_front integer, p_keys text,
    p_id_places integer[], p_ids text[], p_mark_places integer[], p_marks text[]
) RETURNS TABLE (kind text, place bigint, a bigint, b bigint, content text)
LANGUAGE plpgsql STABLE AS $$
DECLARE
    v_row record;
BEGIN
    FOR v_row IN
        SELECT * FROM leasehold.load_keys(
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

-- Flags: 1 in use, 2 has a line, 4 is a job, 8 delete, 16 reserve.
-- p_rows has six items for each write to another table: what, group, key, name, number and body.
CREATE OR REPLACE FUNCTION leasehold.commit(
    p_namespace text, p_server bigint, p_max_namespaces bigint,
    p_decided bigint, p_paused_until bigint, p_loaded bigint, p_reserve bigint, p_first_before bigint,
    p_keys text, p_states text, p_groups integer[], p_versions bigint[], p_before bigint[],
    p_due bigint[], p_flags integer[], p_doubts integer[],
    p_revisions integer, p_event_count integer, p_events text, p_rows text[]
) RETURNS text LANGUAGE plpgsql SET jit = off AS $$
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

CREATE OR REPLACE FUNCTION leasehold.check_in(
    p_server bigint, p_beat bigint, p_revision bigint, p_watching boolean, p_life bigint, p_pause bigint,
    OUT new_beat bigint, OUT others_watch boolean, OUT paused boolean, OUT rewind text
) LANGUAGE sql AS $$
    SELECT new_beat, others_watch, paused, rewind FROM leasehold.heartbeat(
        p_server, p_beat, jsonb_build_array(jsonb_build_object('revision', p_revision)), p_watching, p_life,
        p_alive_at_most => NULL, p_was_cut_off => true, p_pause => p_pause)
$$;

CREATE OR REPLACE FUNCTION leasehold.take_due(
    p_limit integer, p_grace bigint, OUT ticket bigint, OUT taken bigint, OUT next_in bigint
) LANGUAGE sql AS $$
    SELECT ticket, taken, next_in FROM leasehold.take_due_keys(leasehold.oldest_due(0, 0), p_limit, p_grace)
$$;
