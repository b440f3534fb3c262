-- An upgrade rewrites the keys. A snapshot from before it would see no rows, and take every key for free.
CREATE OR REPLACE FUNCTION leasehold.require_new_snapshot(p_is_new boolean) RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    IF NOT p_is_new THEN
        RAISE 'Leasehold was upgraded after this transaction began: run it again'
        USING ERRCODE = 'serialization_failure';
    END IF;
    RETURN true;
END $$;
-- Whoever may read the view must be able to call this function.
GRANT EXECUTE ON FUNCTION leasehold.require_new_snapshot TO PUBLIC;

-- The one public object in the schema. Its columns never change.
CREATE OR REPLACE VIEW leasehold.leases AS
SELECT k.namespace,
       k.key,
       lease ->> 'o' AS owner,
       CASE WHEN token < 0 THEN k.version - token ELSE token END AS token,
       coalesce(lease ->> 'm', 'exclusive') AS mode,
       coalesce(lease ->> 's', 'held') AS state,
       to_timestamp((lease ->> 'a')::numeric / 1000000) AS acquire_time,
       to_timestamp(coalesce(lease ->> 'r', lease ->> 'a')::numeric / 1000000) AS renew_time,
       to_timestamp((lease ->> 'e')::numeric / 1000000) AS expire_time,
       coalesce(lease -> 'd', '{}') AS metadata
FROM leasehold.keys k,
     CAST(k.renewals AS jsonb) AS renewed,
     jsonb_path_query(k.state::jsonb, '$.h[*].l') WITH ORDINALITY AS stored (terms, ordinal),
     jsonb_concat(terms, coalesce(renewed -> (ordinal - 1)::text, '{}')) AS lease,
     CAST(lease ->> 't' AS bigint) AS token
WHERE k.in_use AND (lease ->> 'e')::bigint > leasehold.clock()
  AND leasehold.require_new_snapshot(EXISTS (SELECT FROM leasehold.editions));
