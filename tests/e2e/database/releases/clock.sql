-- Every time and revision comes from this function, so a recorded statement has the same result again.
CREATE OR REPLACE FUNCTION leasehold.clock() RETURNS bigint LANGUAGE sql
RETURN current_setting('recorded.clock')::bigint;
