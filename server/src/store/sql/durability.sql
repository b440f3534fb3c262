-- What makes a commit safe to answer.

-- Makes this transaction wait for the disk and for any synchronous standby. If that wait is cancelled,
-- Postgres only warns, so warnings must reach the server.
CREATE OR REPLACE FUNCTION leasehold.flush_on_commit() RETURNS text LANGUAGE sql
RETURN coalesce(CASE WHEN current_setting('synchronous_commit') NOT IN ('on', 'remote_apply')
                     THEN set_config('synchronous_commit', 'on', true) END, '')
    || coalesce(CASE WHEN current_setting('client_min_messages') = 'error'
                     THEN set_config('client_min_messages', 'warning', true) END, '');

-- Commits the work of the function call that is its argument. A prepared statement would otherwise keep its
-- locks until a further message came, which a server that has frozen or lost its link may never send.
CREATE OR REPLACE PROCEDURE leasehold.commit_now(INOUT answer text) LANGUAGE plpgsql AS $$
BEGIN
    COMMIT;
END $$;
