-- The load: reads what a round needs, in one snapshot. A "place" is a key's index in p_keys, counted from
-- one. 0.1.1 reads the column by that name.
--
--   kind       place  revision  until                   body    name
--   clock                       the clock
--   namespace         its own   the end of the pause
--   key        yes    version                           state   its renewals
--   front      yes    ticket    its server's life       waiter
--   waiter     yes    ticket    its server's life       waiter
--   mark       yes              done until                      the mark
--   memo       yes    version   remembered until        note    the id
--   cut        yes: the last key that was read, if the load stopped at p_bytes
CREATE OR REPLACE FUNCTION leasehold.load_keys(
    p_namespace text,
    p_server bigint,
    p_keys text[],
    -- How many live waiters to read from the front of each line.
    p_front integer,
    -- The load stops at this size, once it has read the first p_required keys.
    p_bytes bigint,
    p_required integer,
    -- The ids whose waiters and memos to find, the marks to find, and the keys whose marks and memos after a
    -- version are all wanted (p_news). Each list comes with the indexes of its keys.
    p_id_places integer[] DEFAULT NULL, p_ids text[] DEFAULT NULL,
    p_mark_places integer[] DEFAULT NULL, p_marks text[] DEFAULT NULL,
    p_news_places integer[] DEFAULT NULL, p_news_after bigint[] DEFAULT NULL,
    -- If the required keys are larger than this together, none is required.
    p_required_bytes bigint DEFAULT NULL
) RETURNS TABLE (kind text, place integer, revision bigint, until bigint, body text, name text)
LANGUAGE plpgsql STABLE
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off SET jit = off
SET plan_cache_mode = force_generic_plan SET lock_timeout = '3s'
AS $$
DECLARE
    -- PL/pgSQL indexes a variable's array directly, but walks an argument's.
    v_keys text[] := p_keys;
    v_now bigint := leasehold.clock();
    v_key record;
    v_has_lines boolean := false;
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
        IF p_bytes <= 0 AND p_required_bytes IS NOT NULL THEN
            -- Postgres knows a text's length without reading the text.
            IF p_required_bytes < (SELECT sum(octet_length(k.state)) FROM unnest(v_keys[:p_required]) AS asked,
                                   leasehold.key_row(p_namespace, asked) k) THEN
                p_required := 0;
            END IF;
            p_required_bytes := NULL;
        END IF;
        IF p_bytes <= 0 AND v_key.place > p_required THEN
            RETURN QUERY SELECT 'cut', v_key.place - 1, NULL::bigint, NULL::bigint, NULL::text, NULL::text;
            EXIT;
        END IF;
        p_bytes := p_bytes - octet_length(v_key.state);
        kind := 'key'; place := v_key.place; revision := v_key.version; body := v_key.state; name := v_key.renewals;
        RETURN NEXT;
        CONTINUE WHEN NOT v_key.has_line;
        v_has_lines := true;
        RETURN QUERY
        SELECT 'front', v_key.place, w.ticket, s.alive_until, w.body, NULL::text
        FROM leasehold.waiters w
             LEFT JOIN LATERAL (SELECT alive_until FROM leasehold.server_row(w.server)
                                WHERE w.server <> p_server OFFSET 0) s ON true
        WHERE w.namespace = p_namespace AND w.key = v_key.key AND w.ticket >= v_key.line_start
          AND (w.server = p_server OR s.alive_until > v_now)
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
        SELECT newer.kind, asked.place, newer.version, newer.until, newer.note, newer.name
        FROM (SELECT unnest(p_news_places) AS place, unnest(p_news_after) AS after) asked,
             LATERAL (SELECT 'memo' AS kind, m.version, m.until, m.note, m.id AS name FROM leasehold.memos m
                      WHERE m.path = p_namespace || '/' || v_keys[asked.place] AND m.version > asked.after
                      UNION ALL
                      SELECT 'mark', m.version, m.done_until, NULL, m.mark FROM leasehold.marks m
                      WHERE m.namespace || '/' || m.key = p_namespace || '/' || v_keys[asked.place]
                        AND m.version > asked.after AND m.version > 0
                      OFFSET 0) newer;
    END IF;
END $$;
