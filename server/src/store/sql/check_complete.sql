-- Raises LH002 unless the tables are complete, which the message calls "whole". This block is the body of
-- check_complete, and also runs by itself where the schema lacks that function. `schema/parts.rs` fills in
-- the parts.
--
-- A restore builds a table's primary key, indexes and triggers only after it has loaded the table's rows.
-- With p_thorough the check also reads every key. p_edition is the oldest edition that the caller can use.
DECLARE
    v_version integer;
    v_flaw text;
BEGIN
    IF to_regclass('leasehold.closed') IS NOT NULL AND to_regclass('leasehold.cluster') IS NULL THEN
        RAISE 'the database is closed: the table leasehold.cluster has been renamed to closed; '
              'rename it back only if no copy of this database is in use'
        USING ERRCODE = 'LH002';
    END IF;
    -- Reading migrations locks it, so no restore can replace the tables until the transaction ends.
    IF to_regclass('leasehold.migrations') IS NOT NULL THEN
        SELECT version, (
            SELECT string_agg(coalesce(part.name, 'the primary key of ' || part.on_table), ', ')
            FROM (VALUES {parts}) part (since, until, on_table, name),
                 to_regclass('leasehold.' || part.on_table) AS table_oid
            WHERE version BETWEEN part.since AND part.until
              AND (SELECT true FROM pg_index i WHERE indrelid = table_oid AND indisvalid AND coalesce(
                       part.name = (SELECT relname FROM pg_class c WHERE c.oid = i.indexrelid), indisprimary)
                   UNION ALL
                   SELECT true FROM pg_trigger WHERE tgrelid = table_oid AND tgname = part.name AND tgenabled <> 'D'
                   LIMIT 1) IS NULL)
        INTO v_version, v_flaw
        FROM (SELECT max(version) AS version FROM leasehold.migrations) latest;
    END IF;

    IF v_version IS NULL THEN
        v_flaw := 'leasehold.migrations is missing or empty';
    ELSIF v_flaw IS NOT NULL THEN
        v_flaw := 'they lack ' || v_flaw;
    ELSIF NOT EXISTS (SELECT FROM leasehold.cluster) THEN
        v_flaw := 'leasehold.cluster is empty';
    ELSIF EXISTS (SELECT FROM leasehold.cluster c WHERE to_jsonb(c) -> 'sealed_as' = 'null') THEN
        v_flaw := 'a dump has been loaded into tables that it did not create';
    ELSIF p_thorough THEN
        -- These primary keys end in a generation, and so do not stop a key or a namespace from having two
        -- rows.
        v_flaw := CASE WHEN EXISTS (SELECT FROM leasehold.keys GROUP BY namespace, key HAVING count(*) > 1)
                         OR EXISTS (SELECT FROM leasehold.namespaces GROUP BY name HAVING count(*) > 1)
                       THEN 'some keys or namespaces have two rows' END;
    END IF;
    IF v_flaw IS NULL AND p_edition > 0 THEN
        v_flaw := CASE WHEN NOT EXISTS (SELECT FROM leasehold.editions WHERE edition >= p_edition)
                       THEN 'they are those of an earlier release' END;
    END IF;
    IF v_flaw IS NOT NULL THEN
        RAISE 'the tables are not whole: %', v_flaw USING ERRCODE = 'LH002';
    END IF;
END;
