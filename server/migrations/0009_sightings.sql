-- When runners at rest last polled. See `src/store/sql/sightings.sql`.
CREATE TABLE leasehold.sightings (
    until bigint,
    -- The runner and its job, by waiter_name.
    name text COLLATE "C",
    -- Each server writes its own rows, so that none waits for another.
    server bigint,
    seen bigint NOT NULL,
    PRIMARY KEY (until, name, server)
) WITH (fillfactor = 50);
