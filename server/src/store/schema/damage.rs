//! The most thorough check of the schema, which `doctor` and a repair make.

use sqlx::Row;

use super::{EDITION, Error, Store, functions};

/// The columns of today's tables. A test fails if one is not listed.
const COLUMNS: &str = "
    ('namespaces', 'name revision born history_start trimmed swept events generation writes survived'),
    ('keys', 'version due check_at reserved_by reserved_until in_use has_line is_job namespace key state \
              generation writes line_start renewals'),
    ('waiters', 'ticket server name namespace key body'),
    ('marks', 'done_until namespace key mark version'),
    ('events', 'revision base total namespace voided body'),
    ('trails', 'revision namespace key name'),
    ('servers', 'id alive_until beat watching generation reprieved'),
    ('cluster', 'one paused_until reason witnesses identity postmaster_start keys_oid checked_at high_water \
                 sealed_as sealed_in'),
    ('roster', 'server seat admitted seen_by'),
    ('tally', 'one namespaces counted_at'),
    ('acts', 'revision base total namespace line'),
    ('canary', 'one'),
    ('memos', 'version until name path id note'),
    ('outputs', 'token size written namespace key tail'),
    ('departures', 'server attempt until'),
    ('sightings', 'until name server seen'),
    ('issuer_keys', 'url jwks fetched_at'),
    ('leases', 'namespace')";

impl Store {
    /// As [`Store::prepare`] with no migration, but also reads every key, and reports any function
    /// or column that has been dropped.
    pub async fn examine_schema(&self) -> Result<(), Error> {
        let prepared = self.prepare(false).await;
        match prepared {
            Ok(()) => self.check_definitions().await?,
            Err(Error::Unmigrated(_)) if self.0.pool.gate.has_seen_schema() => {}
            _ => return prepared,
        }
        self.check_complete(true).await.and(prepared)
    }

    async fn check_definitions(&self) -> Result<(), Error> {
        let source = functions();
        let names = source.split("CREATE OR REPLACE ").filter_map(|rest| {
            let name = rest.strip_prefix("FUNCTION ").or(rest.strip_prefix("PROCEDURE "))?;
            name.strip_prefix("leasehold.")?.split('(').next()
        });
        // Only this edition is checked, since a later one may have dropped some of these functions.
        let query = format!(
            "SELECT string_agg(missing, ', ') FROM (
                 SELECT 'the function ' || name FROM unnest('{{{}}}'::text[]) name WHERE NOT EXISTS (
                     SELECT FROM pg_proc WHERE proname = name AND pronamespace = 'leasehold'::regnamespace)
                 UNION ALL
                 SELECT 'the column ' || relation || '.' || name
                 FROM (VALUES {COLUMNS}) columns (relation, names), string_to_table(names, ' ') name
                 WHERE NOT EXISTS (SELECT FROM pg_attribute
                                   WHERE attrelid = to_regclass('leasehold.' || relation) AND attname = name)
             ) lacking (missing) WHERE (SELECT max(edition) FROM leasehold.editions) = {EDITION}",
            Vec::from_iter(names).join(",")
        );
        match self.0.pool.row_unguarded(query).await?.try_get::<Option<&str>, _>(0)? {
            Some(missing) => Err(Error::Incomplete(format!("the schema lacks {missing}"))),
            None => Ok(()),
        }
    }
}
