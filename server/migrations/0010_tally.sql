-- Spares a new namespace from counting all the others. See `obstacle` in `src/store/sql/commit.sql`.
CREATE TABLE leasehold.tally (
    one boolean PRIMARY KEY DEFAULT true CHECK (one),
    -- Those that were counted, and those made since. Some may have been deleted.
    namespaces bigint NOT NULL,
    counted_at bigint NOT NULL
);
