-- The public keys last fetched from each issuer of JWTs, for a server that starts while it is down.
CREATE TABLE leasehold.issuer_keys (
    url text PRIMARY KEY,
    jwks text NOT NULL,
    fetched_at bigint NOT NULL
);
