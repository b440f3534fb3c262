//! Connects as a server would, and says what will hurt.

mod access;
mod safety;
mod speed;
mod writes;

use std::fmt;

use leasehold_proto::text::quoted;
use serde::Serialize;

use crate::auth::Callers;
use crate::store::{self, Store};
use crate::{Error, Settings, net, serve};

/// One thing that [`doctor`] found.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The check's name, which does not change between releases.
    pub check: &'static str,
    /// How much it matters.
    pub level: Level,
    /// What was seen. It may quote users' text.
    pub summary: String,
    /// What to do, unless all is well.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remedy: Option<String>,
}

/// How much a [`Finding`] matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Level {
    /// Nothing needs doing.
    Ok,
    /// A server could serve, but less safely or less well.
    Warning,
    /// A server could not serve.
    Error,
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Ok => "ok",
            Self::Warning => "warning",
            Self::Error => "error",
        })
    }
}

/// A finding that has yet to get its check's name.
enum Verdict {
    Ok(String),
    Warning(String, String),
    Error(String, String),
}

fn ok(summary: impl Into<String>) -> Verdict {
    Verdict::Ok(summary.into())
}

fn warning(summary: impl Into<String>, remedy: impl Into<String>) -> Verdict {
    Verdict::Warning(summary.into(), remedy.into())
}

fn error(summary: impl Into<String>, remedy: impl Into<String>) -> Verdict {
    Verdict::Error(summary.into(), remedy.into())
}

#[derive(Default)]
struct Report(Vec<Finding>);

impl Report {
    fn add(&mut self, check: &'static str, verdict: Verdict) {
        let (level, summary, remedy) = match verdict {
            Verdict::Ok(summary) => (Level::Ok, summary, None),
            Verdict::Warning(summary, remedy) => (Level::Warning, summary, Some(remedy)),
            Verdict::Error(summary, remedy) => (Level::Error, summary, Some(remedy)),
        };
        self.0.push(Finding { check, level, summary, remedy });
    }

    /// A host may refuse one question, which must not pass for a good answer or end the others.
    fn judge<T>(
        &mut self,
        check: &'static str,
        facts: Result<T, store::Error>,
        judge: impl FnOnce(T) -> Verdict,
    ) {
        let unchecked = |cause| {
            warning(format!("could not be checked: {cause}"), "Mend that, and run this again.")
        };
        self.add(check, facts.map_or_else(unchecked, judge));
    }
}

/// Examines the settings and their database, and changes nothing.
///
/// It fails only if the settings name no database. Whatever else is wrong is a finding.
pub async fn doctor(settings: &Settings) -> Result<Vec<Finding>, Error> {
    let store = serve::open_store(settings)?;
    let mut report = Report::default();
    report.add("settings", check_settings(settings).await);
    for note in settings.database()?.read().into_iter().flat_map(|info| info.notes) {
        report.add("settings", ok(note));
    }
    check_issuers(settings, &mut report).await;
    let visits = store.visit_hosts().await.map_err(|error| Error::Settings(error.to_string()))?;
    access::hosts(&visits).into_iter().for_each(|verdict| report.add("connection", verdict));
    if let Some(primary) = visits.iter().find_map(|visit| visit.outcome.as_ref().ok()) {
        report.add("tls", access::tls(primary.protection));
        examine(&store, settings, &mut report).await;
    }
    Ok(report.0)
}

async fn check_settings(settings: &Settings) -> Verdict {
    let checked = match tokio::net::lookup_host(&settings.listen).await {
        Ok(mut addresses) => (settings.check())
            .and_then(|()| addresses.try_for_each(|one| net::check_exposure(settings, one))),
        Err(source) => Err(Error::Listen { address: settings.listen.clone(), source }),
    };
    match checked {
        Ok(()) => ok("a server would accept them"),
        Err(cause) => error(cause.to_string(), "`leasehold config` shows where each one is set."),
    }
}

async fn check_issuers(settings: &Settings, report: &mut Report) {
    // The check of the settings has said what is wrong with the file.
    let Ok(callers) = settings.callers_file.as_deref().map(Callers::load).transpose() else {
        return;
    };
    let callers = callers.unwrap_or_default();
    if callers.key_sources().next().is_none() {
        report.add("issuer", ok("none is listed, so no JWT is accepted"));
    }
    for source in callers.key_sources() {
        let issuer = quoted(&source.issuer);
        let verdict = match source.read().await {
            Ok(keys) => ok(format!("{issuer} has signing keys: {}", keys.count())),
            Err(cause) => warning(
                format!("the keys of {issuer} cannot be read: {cause}"),
                "Check that the issuer is up, and its url, ca_file and bearer_file.",
            ),
        };
        report.add("issuer", verdict);
    }
}

async fn examine(store: &Store, settings: &Settings, report: &mut Report) {
    let schema = store.examine_schema().await;
    let will_migrate = settings.migrate && matches!(schema, Err(store::Error::Unmigrated(_)));
    report.add("schema", access::schema(schema, settings.migrate));
    report.judge("rights", store.rights().await, |rights| access::rights(&rights, will_migrate));

    report.judge("fsync", store.has_fsync().await, safety::fsync);
    let standbys = store.standbys().await;
    let is_stuck = standbys.as_ref().is_ok_and(safety::is_stuck);
    report.judge("replication", standbys, |standbys| safety::replication(&standbys));
    report.judge("pause", store.longest_lease().await, |lease| safety::pause(lease, settings));
    report.judge("rewind", store.blindness().await, |blindness| safety::rewind(&blindness));

    match store.try_to_write().await {
        Ok(wrote) => report.judge("disk", store.backlog().await, |it| writes::disk(wrote, it)),
        Err(cause) => report.add("disk", writes::refused(&cause)),
    }
    report.judge("wraparound", store.freezing().await, writes::wraparound);

    let wanted = settings.database_connections;
    report.judge("connections", store.connection_limit().await, |connection_limit| {
        speed::connections(&connection_limit, wanted)
    });
    let pooler = async { Ok((store.is_pooled().await?, store.hears_hints().await?)) };
    report.judge("pooler", pooler.await, |(is_pooled, hears)| speed::pooler(is_pooled, hears));
    let old = store.old_transaction(speed::OLD_AGE, speed::OLD_TRANSACTIONS).await;
    report.judge("transactions", old, speed::transactions);
    // Its session would be left waiting for the standby.
    if !is_stuck {
        match speed::time_commits(store).await {
            Err(cause) if !cause.is_a_missing_right() => {
                report.add("commits", writes::refused(&cause))
            }
            median => report.judge("commits", median, speed::commits),
        }
    }
}
