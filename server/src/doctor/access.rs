//! Whether a server could reach the database and use it.

use std::collections::HashSet;

use leasehold_proto::text::quoted;

use super::{Verdict, error, ok, warning};
use crate::store::examine::{Obstacle, Rights, Visit};
use crate::{postgres::Protection, store};

const MOST_RIGHTS_SHOWN: usize = 4;

pub(super) fn hosts(visits: &[Visit]) -> Vec<Verdict> {
    let primaries = visits.iter().flat_map(|visit| &visit.outcome);
    let primaries = primaries.map(|primary| &primary.postmaster).collect::<HashSet<_>>().len();
    let judge = |Visit { host, outcome }: &Visit| match outcome {
        Ok(_) if primaries > 1 => warning(
            format!("{host} takes writes, and so does another Postgres in the URL"),
            "Stop the old primary, or take it out of the URL. Two can grant the same key twice.",
        ),
        Ok(_) => ok(format!("{host} is the primary")),
        Err((Obstacle::ReadOnly, _)) if primaries > 0 => ok(format!("{host} is a standby")),
        Err((obstacle, cause)) => {
            let verdict = if primaries > 0 { warning } else { error };
            verdict(format!("{host}: {cause}"), remedy(*obstacle))
        }
    };
    visits.iter().map(judge).collect()
}

fn remedy(obstacle: Obstacle) -> &'static str {
    match obstacle {
        Obstacle::ReadOnly => {
            "Name the primary in the URL, or every host. If this is the primary, turn \
             default_transaction_read_only off."
        }
        Obstacle::Unreachable => {
            "Check the host and the port, that Postgres runs, and that no firewall is in the way."
        }
        Obstacle::Tls => "Check sslmode and sslrootcert, and Postgres's own certificate.",
        Obstacle::Login => {
            "Check the user and the password, the role's right to connect, and pg_hba.conf."
        }
        Obstacle::NoDatabase => "Create the database, or correct its name in the URL.",
        Obstacle::Full => "Close other sessions, or raise that limit.",
        Obstacle::Other => "Try the same URL with psql, and read Postgres's log.",
    }
}

pub(super) fn tls(protection: Protection) -> Verdict {
    let remedy = "Write sslmode=verify-full, with the authority's certificate in sslrootcert.";
    match protection {
        Protection::Socket | Protection::Plain { is_loopback: true } => {
            ok("not needed, since the connection is to this machine")
        }
        Protection::Plain { .. } => warning(
            "the connection is not encrypted, so others on the network can read and forge leases",
            format!("Turn on TLS in Postgres. {remedy}"),
        ),
        Protection::Unverified => {
            warning("encrypted but not verified, so another host could pose as Postgres", remedy)
        }
        Protection::Authority => ok("the certificate's authority is verified, but not its name"),
        Protection::Verified => ok("the certificate and its name are verified"),
        Protection::Bound => ok("Postgres is verified by channel binding"),
    }
}

pub(super) fn schema(prepared: Result<(), store::Error>, may_migrate: bool) -> Verdict {
    match prepared {
        Ok(()) => ok("it is up to date"),
        Err(store::Error::Unmigrated(_)) if may_migrate => {
            ok("the first server to start will create or update it")
        }
        Err(cause @ store::Error::Unmigrated(_)) => {
            error(cause.to_string(), "Run that as the database's owner, with --grant-to.")
        }
        Err(store::Error::Incomplete(flaw)) => error(
            flaw,
            "If a restore is under way, let it end. If one failed, drop the schema and restore again. \
             If the database was closed for a move, use the new one. Otherwise run `leasehold migrate --repair` as its owner.",
        ),
        Err(store::Error::Unsupported(cause)) => error(cause, "No server starts until then."),
        Err(cause) => {
            error(format!("it cannot be read: {cause}"), "Mend that, and run this again.")
        }
    }
}

pub(super) fn rights(rights: &Rights, will_migrate: bool) -> Verdict {
    let role = quoted(&rights.role);
    let remedy = format!("As the database's owner, run `leasehold migrate --grant-to {role}`.");
    let (shown, rest) = rights.missing.split_at(rights.missing.len().min(MOST_RIGHTS_SHOWN));
    if will_migrate && !rights.may_migrate {
        error(format!("the role {role} may not create or update the schema"), remedy)
    } else if will_migrate && !rights.languages.is_empty() {
        let languages = rights.languages.join(", ");
        error(
            format!("the role {role} may not create functions in {languages}"),
            format!("As a superuser, run GRANT USAGE ON LANGUAGE {languages} TO {role}."),
        )
    } else if shown.is_empty() {
        ok(format!("the role {role} has all that it needs"))
    } else {
        let rest =
            if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) };
        error(format!("the role {role} lacks {}{rest}", shown.join(", ")), remedy)
    }
}
