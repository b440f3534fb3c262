-- NOTIFY holds a cluster-wide lock through its flush, so hints have a transaction of their own that needs no
-- flush.
CREATE OR REPLACE FUNCTION leasehold.send_hints(p_hints text[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config('synchronous_commit', 'off', true), pg_notify('leasehold', hint) FROM unnest(p_hints) hint;
END $$;
