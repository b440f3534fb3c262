-- Operators' acts, such as Revoke and Disable, outlast the events around them: trim copies them to the table
-- acts, so a commit writes nothing more. They are counted apart, so only age or other acts push them out.

-- Whether a line of an events row belongs to a group that conflicted, so that the event never happened.
CREATE OR REPLACE FUNCTION leasehold.is_void(p_line text, p_voided integer[]) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN p_voided IS NOT NULL AND substr(split_part(p_line, ',', 1), 2)::integer = ANY (p_voided);

-- Copies the operators' acts among the events that are about to be trimmed. Such an event has an actor, and
-- is of a kind that no holder or Trigger can cause.
CREATE OR REPLACE FUNCTION leasehold.keep_acts(p_namespace text, p_after bigint, p_through bigint, p_oldest bigint)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    c_kinds constant text := ',"y":"(revoked|disabled|enabled|forgotten|skipped|deleted)","t":[0-9]';
    v_total bigint := coalesce(
        (SELECT total FROM leasehold.acts WHERE namespace = p_namespace ORDER BY revision DESC LIMIT 1), 0);
BEGIN
    INSERT INTO leasehold.acts (namespace, revision, base, total, line)
    SELECT p_namespace, e.base + n, e.base, v_total + row_number() OVER (ORDER BY e.revision, n), line
    FROM leasehold.events e, string_to_table(e.body COLLATE "C", E'\n') WITH ORDINALITY AS lines (line, n)
    WHERE e.namespace = p_namespace AND e.revision > p_after AND e.revision <= p_through AND e.base >= p_oldest
      AND e.body ~ c_kinds
      AND CASE WHEN line ~ c_kinds THEN line::json -> 2 -> 'actor' IS NOT NULL AND NOT leasehold.is_void(line, e.voided) END
    ON CONFLICT DO NOTHING;
END $$;

-- The revision up to which operators' acts may be deleted, among the oldest p_limit. Null if none is past
-- either limit.
CREATE OR REPLACE FUNCTION leasehold.stale_acts(p_namespace text, p_oldest bigint, p_most bigint, p_limit integer)
RETURNS bigint LANGUAGE sql STABLE AS $$
    SELECT max(revision)
    FROM (SELECT revision, base, total FROM leasehold.acts WHERE namespace = p_namespace ORDER BY revision LIMIT p_limit) a
    WHERE base < p_oldest
       OR total <= (SELECT total FROM leasehold.acts WHERE namespace = p_namespace ORDER BY revision DESC LIMIT 1) - p_most
$$;
