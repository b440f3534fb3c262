-- The parts of a commit that write to tables other than keys and events. Each takes a JSON list, and leaves
-- out the items whose group is in p_conflicts. They run under commit_round's lock and settings.

-- An item with no ticket leaves the line. A negative ticket -n stands for p_base + n.
CREATE OR REPLACE FUNCTION leasehold.write_waiters(
    p_namespace text, p_server bigint, p_base bigint, p_conflicts integer[], p_waiters jsonb
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    v_item jsonb;
    v_key text;
    v_name text;
    v_ticket bigint;
BEGIN
    -- A hand-off has only two items, so a query over them would cost more than this loop.
    FOR i IN 0..jsonb_array_length(p_waiters) - 1 LOOP
        v_item := p_waiters -> i;
        CONTINUE WHEN (v_item -> 'group')::integer = ANY (p_conflicts);
        v_key := v_item ->> 'key';
        v_name := leasehold.waiter_name(v_item ->> 'id', p_namespace, v_key);
        v_ticket := (v_item -> 'ticket')::bigint;
        IF v_ticket IS NULL THEN
            DELETE FROM leasehold.waiters WHERE name = v_name;
            CONTINUE WHEN NOT leasehold.wears_out(hashtext(v_name));
        ELSE
            INSERT INTO leasehold.waiters (name, namespace, key, ticket, server, body)
            VALUES (v_name, p_namespace, v_key, CASE WHEN v_ticket < 0 THEN p_base - v_ticket ELSE v_ticket END,
                    p_server, v_item ->> 'body')
            ON CONFLICT (name) DO UPDATE
            SET ticket = excluded.ticket, server = excluded.server, body = excluded.body;
            CONTINUE WHEN v_ticket < 0;
        END IF;
        -- No ticket in a line is below its key's line_start, so reads skip the old rows of waiters who have
        -- left. line_start falls for a waiter who is back, and rises at about one departure in 16.
        UPDATE leasehold.keys k
        SET line_start = least(v_ticket, p_base, (
            SELECT w.ticket FROM leasehold.waiters w
            WHERE w.namespace = p_namespace AND w.key = v_key AND w.ticket >= k.line_start
            ORDER BY w.ticket LIMIT 1))
        WHERE k.ctid = (SELECT ctid FROM leasehold.keys WHERE namespace = p_namespace AND key = v_key
                        ORDER BY generation LIMIT 1)
          AND (v_ticket >= k.line_start) IS NOT TRUE;
    END LOOP;
END $$;

-- A mark's done_until only rises, unless the mark was forgotten.
CREATE OR REPLACE FUNCTION leasehold.write_marks(
    p_namespace text, p_base bigint, p_conflicts integer[], p_marks jsonb
) RETURNS void LANGUAGE plpgsql AS $$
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

CREATE OR REPLACE FUNCTION leasehold.write_memos(
    p_namespace text, p_base bigint, p_conflicts integer[], p_memos jsonb
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO leasehold.memos (name, path, id, version, until, note)
    SELECT leasehold.waiter_name(id, p_namespace, key), p_namespace || '/' || key, id, p_base, until, note
    FROM jsonb_to_recordset(p_memos) AS ("group" integer, key text, id text, until bigint, note text)
    WHERE "group" <> ALL (p_conflicts)
    ON CONFLICT (name) DO UPDATE SET version = p_base, until = excluded.until, note = excluded.note;
END $$;

-- Deletes idle keys. Each leaves a tombstone in the table trails, which has the revision of the key's last
-- event.
CREATE OR REPLACE FUNCTION leasehold.delete_keys(
    p_namespace text, p_base bigint, p_conflicts integer[], p_deletions jsonb
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    v_namespace record;
BEGIN
    SELECT generation, trimmed INTO STRICT v_namespace FROM leasehold.namespace_row(p_namespace);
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
    SELECT p_namespace, key, last_event FROM item WHERE last_event > v_namespace.trimmed
    ON CONFLICT DO NOTHING;
    UPDATE leasehold.namespaces SET swept = p_base WHERE name = p_namespace AND generation = v_namespace.generation;
END $$;

-- Reserves the keys of groups that keep conflicting, so that other servers' commits conflict on them for a
-- while. A reservation is a value in the row, not a lock. A group that another server's reservation blocks
-- gets none, or two servers could block each other.
CREATE OR REPLACE FUNCTION leasehold.reserve_keys(
    p_namespace text, p_server bigint, p_conflicts integer[], p_reservations jsonb
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    v_now bigint := leasehold.clock();
    v_row record;
BEGIN
    FOR v_row IN
        SELECT k.row_ctid, item.span,
               bool_or(k.reserved_by <> p_server AND k.reserved_until > v_now) OVER (PARTITION BY item.group) AS blocked
        FROM jsonb_to_recordset(p_reservations) AS item ("group" integer, key text, span bigint),
             LATERAL (SELECT k.ctid AS row_ctid, k.reserved_by, k.reserved_until FROM leasehold.keys k
                      WHERE k.namespace = p_namespace AND k.key = item.key ORDER BY k.generation LIMIT 1) k
        WHERE item.group = ANY (p_conflicts)
    LOOP
        CONTINUE WHEN v_row.blocked;
        UPDATE leasehold.keys SET reserved_by = p_server, reserved_until = v_now + v_row.span
        WHERE ctid = v_row.row_ctid;
    END LOOP;
END $$;
