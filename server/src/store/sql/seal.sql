-- The seal records that a heartbeat has found these very tables complete. It is in the row of cluster, and
-- holds the tables' OIDs and the time at which Postgres started. A restore creates new tables, so the seal in
-- a dump does not fit them.

-- Raises LH002 unless the tables are sealed. Every statement but the heartbeat and the commit begins with
-- this. Reading cluster locks it, so no restore can replace the tables before the statement ends. The commit
-- compares the seal itself.
CREATE OR REPLACE FUNCTION leasehold.require_seal() RETURNS boolean LANGUAGE plpgsql STABLE
SET lock_timeout = '3s' AS $$
DECLARE
    v_is_current boolean := (
        SELECT postmaster_start = pg_postmaster_start_time() AND keys_oid = 'leasehold.keys'::regclass
        FROM leasehold.cluster WHERE sealed_as = tableoid);
BEGIN
    IF v_is_current THEN
        RETURN true;
    END IF;
    -- Postgres may only have restarted. But another Postgres can give a table the same OID, so check the
    -- tables.
    PERFORM leasehold.check_complete(0, false);
    IF NOT EXISTS (SELECT FROM leasehold.cluster WHERE sealed_as = tableoid) THEN
        RAISE 'the tables have been restored, and no heartbeat has looked at them yet' USING ERRCODE = 'LH002';
    END IF;
    RETURN true;
END $$;

-- Seals the tables if they are complete. Every heartbeat begins with this, so notice_restart never sees
-- incomplete tables.
CREATE OR REPLACE FUNCTION leasehold.seal(p_pause bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    v_database oid := (SELECT oid FROM pg_database WHERE datname = current_database());
    v_kept_keys boolean;
BEGIN
    IF EXISTS (SELECT FROM leasehold.cluster WHERE sealed_as = tableoid AND sealed_in = v_database
               AND postmaster_start = pg_postmaster_start_time() AND keys_oid = 'leasehold.keys'::regclass) THEN
        RETURN;
    END IF;
    -- A restore that could not drop the table keys, as when a view depends on it, adds its rows to the old
    -- ones.
    PERFORM leasehold.check_complete(0, p_thorough => EXISTS (
        SELECT FROM leasehold.cluster WHERE sealed_as <> tableoid AND keys_oid = 'leasehold.keys'::regclass));
    UPDATE leasehold.cluster SET sealed_as = tableoid, sealed_in = v_database
    WHERE sealed_as <> tableoid OR (sealed_as = tableoid AND sealed_in <> v_database)
    RETURNING keys_oid = 'leasehold.keys'::regclass INTO v_kept_keys;
    -- notice_restart sees neither such a restore, nor a copy made by CREATE DATABASE.
    IF v_kept_keys THEN
        PERFORM leasehold.start_recovery(p_pause, 'the database is a copy, or was restored');
    END IF;
END $$;

-- A restore that finds the tables already there goes on, and loads its rows into them. This trigger breaks
-- the seal in the same transaction.
CREATE OR REPLACE FUNCTION leasehold.break_seal() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    v_callers text;
BEGIN
    -- A pooler can hand a server the session that a restore has left, settings and all. A commit is no
    -- restore.
    GET DIAGNOSTICS v_callers = PG_CONTEXT;
    IF v_callers NOT LIKE '%commit_round%' THEN
        UPDATE leasehold.cluster SET sealed_as = NULL WHERE sealed_as IS NOT NULL;
    END IF;
    RETURN NULL;
END $$;

-- A restore of data alone may load the seal's own row first, while the other tables are still empty.
CREATE OR REPLACE FUNCTION leasehold.load_unsealed() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.sealed_as := NULL;
    RETURN NEW;
END $$;

DO $$
DECLARE
    -- Every dump begins by changing these two settings.
    v_is_dump text := $sql$current_setting('check_function_bodies') = 'off' AND current_setting('search_path') = ''$sql$;
    v_table text;
BEGIN
    FOREACH v_table IN ARRAY ARRAY['namespaces', 'keys', 'marks'] LOOP
        EXECUTE format('CREATE OR REPLACE TRIGGER %I BEFORE INSERT ON leasehold.%I WHEN (%s)
                        EXECUTE FUNCTION leasehold.break_seal()', v_table || '_loaded', v_table, v_is_dump);
    END LOOP;
    CREATE OR REPLACE TRIGGER cluster_loaded BEFORE INSERT ON leasehold.cluster FOR EACH ROW
    EXECUTE FUNCTION leasehold.load_unsealed();
END $$;
