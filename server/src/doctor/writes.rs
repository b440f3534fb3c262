//! Whether Postgres takes writes, and will go on doing so.

use leasehold_proto::text::quoted;

use super::{Verdict, error, ok, warning};
use crate::store;
use crate::store::examine::{Backlog, Freezing};

/// Postgres stops writing a little short of 2^31. Autovacuum normally keeps the age under a tenth of that.
const ALARMING_AGE: i64 = 1_500_000_000;

pub(super) fn refused(cause: &store::Error) -> Verdict {
    error(
        format!("a write failed: {cause}"),
        "Read Postgres's log. If its disk is full, free some space or add more.",
    )
}

pub(super) fn disk(wrote: bool, backlog: Backlog) -> Verdict {
    if let Backlog { slot: Some(slot), slot_keeps: Some(size), .. } = &backlog {
        warning(
            format!(
                "the replication slot {} keeps {size} of WAL, which can fill the disk",
                quoted(slot)
            ),
            "Bring its reader back, or drop it with pg_drop_replication_slot. max_slot_wal_keep_size bounds it.",
        )
    } else if backlog.archiving_fails {
        warning(
            "archiving fails, so WAL piles up until the disk is full",
            "Mend archive_command. Postgres's log has its error.",
        )
    } else if !backlog.has_autovacuum {
        warning(
            "autovacuum is off, so the tables grow until the disk is full",
            "Set autovacuum = on.",
        )
    } else if wrote {
        ok("it takes new data, and nothing is seen that would fill it")
    } else {
        ok("nothing is seen that would fill it; the role may not make a temporary table to try it")
    }
}

pub(super) fn wraparound(Freezing { database, age }: Freezing) -> Verdict {
    if age < ALARMING_AGE {
        return ok("transaction ids are far from running out");
    }
    warning(
        format!(
            "the database {} has not been frozen for {age} transactions, and Postgres refuses writes at 2.1 billion",
            quoted(&database)
        ),
        "End what holds back vacuum, and run VACUUM in that database.",
    )
}
