-- What servers of 0.1.1 call, in today's terms, so that they serve on during a rollout.

-- The load of 0.1.1, which can cope with a line whose front was left unread, but does not need that. So
-- p_front_times is ignored.
CREATE OR REPLACE FUNCTION leasehold.load_round(
    p_namespace text, p_server bigint, p_keys text[], p_front integer, p_bytes bigint, p_required integer,
    p_id_places integer[] DEFAULT NULL, p_ids text[] DEFAULT NULL,
    p_mark_places integer[] DEFAULT NULL, p_marks text[] DEFAULT NULL,
    p_news_places integer[] DEFAULT NULL, p_news_after bigint[] DEFAULT NULL,
    p_front_times bigint[] DEFAULT NULL
) RETURNS TABLE (kind text, place integer, revision bigint, until bigint, body text, name text)
LANGUAGE sql STABLE AS $$
    SELECT * FROM leasehold.load_keys(p_namespace, p_server, p_keys, p_front, p_bytes, p_required,
                                      p_id_places, p_ids, p_mark_places, p_marks, p_news_places, p_news_after)
$$;

-- 0.1.1 names here the waiters whose rows it is about to delete. Nothing reads the table departures now.
CREATE OR REPLACE FUNCTION leasehold.note_departures(p_server bigint, p_attempts bigint[], p_life bigint)
RETURNS void LANGUAGE sql AS '';

-- Whether a server of 0.1.1 or 0.1.0 is alive. Those number their heartbeats from 1, and later ones from
-- the era, which is a time in microseconds.
CREATE OR REPLACE FUNCTION leasehold.has_server_before_0_1_2() RETURNS boolean LANGUAGE sql AS $$
    SELECT EXISTS (SELECT FROM leasehold.servers WHERE alive_until > leasehold.clock() AND beat < 1e12)
$$;

DROP FUNCTION IF EXISTS leasehold.attempt_of;
