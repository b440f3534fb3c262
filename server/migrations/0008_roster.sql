-- The servers that may commit, and that must vouch after a promotion. See `src/store/sql/roster.sql`.
CREATE TABLE leasehold.roster (
    -- Server 0 stands for everyone.
    server bigint PRIMARY KEY,
    -- Where it listens. Null if it cannot vouch.
    seat text,
    admitted boolean NOT NULL,
    -- The admitted servers that have sent a heartbeat since this one applied.
    seen_by bigint[] NOT NULL DEFAULT '{}'
);
INSERT INTO leasehold.roster (server, admitted)
SELECT 0, true UNION SELECT id, true FROM leasehold.servers WHERE alive_until > leasehold.clock();
