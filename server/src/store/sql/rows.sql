-- How rows are found. SQL stores what the rules decided, and compares versions. It decides nothing about a lock.
--
-- While any transaction stays open, Postgres keeps every old copy of a row, and a lookup walks all those that
-- have the same index entry. So the primary key of a row that is often rewritten ends in a generation, which
-- falls at every 16th write. A lookup takes the first visible row in the index. That row is in the newest
-- generation, and the older generations are never visited.
--
-- Shorter generations only add writes to indexes. Finding rows by ctid instead made 65% of writes move their
-- row, up from 6%.
--
-- Plans are cached, often while the tables are empty. So each lookup is written to leave the planner nothing
-- but an index probe, and the functions that callers wait for switch the other plans off.

-- The database's clock. All stored times are microseconds since 1970 by this clock.
CREATE OR REPLACE FUNCTION leasehold.clock() RETURNS bigint LANGUAGE sql
RETURN (date_part('epoch', clock_timestamp()) * 1000000)::bigint;

-- Whether a row's next write starts a new generation. Such a write adds to every index. Writes are counted,
-- since a lookup would pass twice as many old copies if chance decided.
CREATE OR REPLACE FUNCTION leasehold.wears_out(writes bigint) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN writes & 15 = 15;

-- Whether a row has been rewritten so often that it may have many old copies.
CREATE OR REPLACE FUNCTION leasehold.is_worn(writes bigint) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN writes > 15;

CREATE OR REPLACE FUNCTION leasehold.key_row(p_namespace text, p_key text)
RETURNS SETOF leasehold.keys LANGUAGE sql STABLE AS $$
    SELECT * FROM leasehold.keys WHERE namespace = p_namespace AND key = p_key ORDER BY generation LIMIT 1
$$;

CREATE OR REPLACE FUNCTION leasehold.namespace_row(p_name text)
RETURNS SETOF leasehold.namespaces LANGUAGE sql STABLE AS $$
    SELECT * FROM leasehold.namespaces WHERE name = p_name ORDER BY generation LIMIT 1
$$;

CREATE OR REPLACE FUNCTION leasehold.server_row(p_id bigint)
RETURNS SETOF leasehold.servers LANGUAGE sql STABLE AS $$
    SELECT * FROM leasehold.servers WHERE id = p_id ORDER BY generation LIMIT 1
$$;

-- The namespaces after p_name, in order. Each is found by an index probe of its own, which jumps over the old
-- copies of the one before.
CREATE OR REPLACE FUNCTION leasehold.namespaces_after(p_name text)
RETURNS SETOF leasehold.namespaces LANGUAGE sql STABLE AS $$
    WITH RECURSIVE walk AS (
        (SELECT * FROM leasehold.namespaces WHERE name > p_name ORDER BY name, generation LIMIT 1)
        UNION ALL
        SELECT next.* FROM walk, LATERAL (
            SELECT * FROM leasehold.namespaces WHERE name > walk.name ORDER BY name, generation LIMIT 1) next)
    SELECT * FROM walk
$$;

-- The column `name` in waiters, memos and sightings: one id on one key.
CREATE OR REPLACE FUNCTION leasehold.waiter_name(id text, namespace text, key text) RETURNS text
LANGUAGE sql IMMUTABLE RETURN id || namespace || '/' || key;
