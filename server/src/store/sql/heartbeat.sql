-- A server's heartbeat. It keeps the server's waiters alive, and shows whether the database has lost
-- anything that it had confirmed to that server. The column `beat` numbers a server's heartbeats.
CREATE OR REPLACE FUNCTION leasehold.beat(
    p_server bigint,
    -- The number of the server's last heartbeat, and the JSON list of its latest commits since then, by
    -- namespace and era.
    p_beat bigint,
    p_commits jsonb,
    p_watching boolean,
    p_life bigint,
    -- The heartbeat keeps the server alive no longer than this, however late it arrives.
    p_alive_at_most bigint,
    -- Whether the server has failed to reach the database since its last heartbeat.
    p_was_cut_off boolean,
    p_pause bigint,
    -- The server answers no caller from a commit of an era before this one. Null from earlier releases.
    p_era bigint,
    -- Where the server listens. Null if the server cannot vouch after a promotion.
    p_seat text,
    OUT new_beat bigint, OUT clock bigint, OUT life bigint, OUT others_watch boolean, OUT paused boolean,
    OUT rewind text, OUT era bigint, OUT is_witness boolean, OUT is_admitted boolean, OUT any_awaits_admission boolean
) LANGUAGE plpgsql SET enable_bitmapscan = off SET enable_sort = off SET jit = off SET lock_timeout = '3s' AS $$
DECLARE
    v_latest bigint;
BEGIN
    PERFORM leasehold.seal(p_pause);
    PERFORM leasehold.flush_on_commit();
    rewind := leasehold.notice_restart(p_server, p_beat = 0, p_life, p_pause);
    IF p_beat > coalesce((SELECT beat FROM leasehold.server_row(p_server)), 0) OR EXISTS (
        SELECT FROM leasehold.cluster c,
                    jsonb_to_recordset(p_commits) AS mine (namespace text, era bigint, revision bigint)
        WHERE CASE WHEN mine.era = c.checked_at THEN false
                   -- A server of 0.1.0 knows only the highest of its revisions.
                   WHEN mine.namespace IS NULL THEN mine.revision > c.high_water AND mine.revision < c.checked_at
                   ELSE mine.revision > coalesce((SELECT survived FROM leasehold.namespace_row(mine.namespace)), 0) END)
    THEN
        rewind := coalesce(rewind, 'the database has lost commits that it had confirmed');
    END IF;
    IF rewind IS NOT NULL THEN
        PERFORM leasehold.start_recovery(p_pause, rewind);
    ELSIF p_era IS NULL OR p_era = (SELECT checked_at FROM leasehold.cluster) THEN
        PERFORM leasehold.bear_witness(p_server);
    END IF;

    -- If all servers fell silent together, it was the database that was down. Each then gets one more life,
    -- so that its waiters keep their places in line.
    clock := leasehold.clock();
    IF p_beat > 0 AND p_was_cut_off THEN
        v_latest := (SELECT max(alive_until) FROM leasehold.servers);
    END IF;
    IF v_latest < clock + p_life / 2 THEN
        UPDATE leasehold.servers SET alive_until = clock + p_life, reprieved = true
        WHERE id IN (SELECT id FROM leasehold.servers WHERE alive_until > v_latest - p_life / 3 AND NOT reprieved
                     FOR NO KEY UPDATE SKIP LOCKED);
    END IF;

    SELECT paused_until > clock, checked_at, p_server = ANY (witnesses) INTO paused, era, is_witness
    FROM leasehold.cluster;
    LOOP
        UPDATE leasehold.servers s
        SET alive_until = greatest(s.alive_until, clock, least(clock + p_life, p_alive_at_most)),
            -- Counted from the era, so that a heartbeat on a later primary outnumbers all on an earlier one.
            beat = greatest(s.beat, p_beat, CASE WHEN p_era IS NOT NULL THEN era END) + 1,
            watching = p_watching, reprieved = false,
            generation = s.generation - leasehold.wears_out(s.beat)::integer
        WHERE s.id = p_server AND s.generation = (SELECT generation FROM leasehold.server_row(p_server))
        RETURNING s.beat, s.alive_until - clock INTO new_beat, life;
        EXIT WHEN FOUND;
        INSERT INTO leasehold.servers (id, generation, alive_until, beat, watching)
        SELECT p_server, 0, 0, 0, false WHERE NOT EXISTS (SELECT FROM leasehold.server_row(p_server))
        ON CONFLICT DO NOTHING;
    END LOOP;
    PERFORM leasehold.keep_roster(p_server, p_seat, p_beat = 0, p_beat > 0 AND new_beat = p_beat + 1, p_life / 2);
    SELECT bool_or(admitted AND server IN (p_server, 0)), NOT bool_and(admitted) INTO is_admitted, any_awaits_admission
    FROM leasehold.roster;
    others_watch := EXISTS (SELECT FROM leasehold.servers WHERE id <> p_server AND watching AND alive_until > clock);
END $$;

-- beat, as servers of 0.1.1 call it.
CREATE OR REPLACE FUNCTION leasehold.heartbeat(
    p_server bigint, p_beat bigint, p_commits jsonb, p_watching boolean, p_life bigint, p_alive_at_most bigint,
    p_was_cut_off boolean, p_pause bigint,
    OUT new_beat bigint, OUT clock bigint, OUT life bigint, OUT others_watch boolean, OUT paused boolean,
    OUT rewind text
) LANGUAGE sql AS $$
    SELECT new_beat, clock, life, others_watch, paused, rewind FROM leasehold.beat(
        p_server, p_beat, p_commits, p_watching, p_life, p_alive_at_most, p_was_cut_off, p_pause,
        p_era => NULL, p_seat => NULL)
$$;
