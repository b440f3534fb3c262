//! What a runner tells the people who watch it.

use std::{env, fmt};

use crate::{
    Error,
    proto::{NextRunRequest, NextRunResponse},
};

/// Something for a runner's log, from [`Runner::next_despite_outages`](crate::Runner::next_despite_outages).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Notice {
    /// The runner has joined a job that has a schedule.
    Scheduled(String),
    /// The job may not do what its owner meant, as when its runners disagree.
    Warning(String),
    /// The runner cannot ask for a run for now, and goes on trying.
    Retrying(Error),
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Scheduled(text) => f.write_str(text),
            Self::Warning(text) => write!(f, "warning: {text}"),
            Self::Retrying(error) => write!(f, "still trying: {error}"),
        }
    }
}

/// What the service has told a runner so far.
#[derive(Default)]
pub(super) struct Heard {
    /// None until the first answer.
    warnings: Option<Vec<String>>,
}

impl Heard {
    /// Whether the service has ever accepted the runner.
    pub(super) fn is_established(&self) -> bool {
        self.warnings.is_some()
    }

    /// Tells what is new in the answer.
    pub(super) fn note(
        &mut self,
        request: &NextRunRequest,
        answer: &NextRunResponse,
        tell: &mut impl FnMut(Notice),
    ) {
        let earlier = self.warnings.replace(answer.warnings.clone());
        if let (None, Some(next)) = (&earlier, answer.next_run_time) {
            let zone = &answer.time_zone;
            tell(Notice::Scheduled(format!("the schedule is in {zone}, and next runs at {next}")));
            let local = env::var("TZ").unwrap_or_default();
            if is_overlooked(&local, request) {
                tell(Notice::Warning(format!(
                    "TZ is {local}, but a schedule does not follow TZ: give the job that time zone \
                     if you meant it"
                )));
            }
        }
        let is_new = |warning: &&String| !earlier.iter().flatten().any(|old| old == *warning);
        answer.warnings.iter().filter(is_new).cloned().map(Notice::Warning).for_each(tell);
    }
}

/// Whether a schedule's times are in UTC only because nobody named the zone that `TZ` has.
fn is_overlooked(local: &str, request: &NextRunRequest) -> bool {
    let local = local.trim_start_matches(':').trim_start_matches("Etc/");
    let schedule = request.schedule.trim();
    !["", "UTC", "UTC0", "GMT", "GMT0"].contains(&local)
        && request.time_zone.is_empty()
        && !schedule.is_empty()
        && !["TZ=", "CRON_TZ=", "@every"].iter().any(|start| schedule.starts_with(start))
}
