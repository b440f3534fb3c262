-- The seal, which `src/store/sql/seal.sql` explains.

-- As in 0004. The triggers that are installed next need the same locks.
SET LOCAL lock_timeout = '250ms';
LOCK leasehold.namespaces, leasehold.keys, leasehold.marks IN SHARE ROW EXCLUSIVE MODE;

ALTER TABLE leasehold.cluster
    -- This table's OID when the tables were last found whole. Null once a dump is loaded over them.
    ADD sealed_as oid,
    -- The database's OID then.
    ADD sealed_in oid;
UPDATE leasehold.cluster
SET sealed_as = tableoid, sealed_in = (SELECT oid FROM pg_database WHERE datname = current_database());
