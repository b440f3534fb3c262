//! Deletes old history, and whatever else has run out.

use std::time::Duration;

use super::Pace;
use crate::{engine::Engine, rules::Time, store};

const TIDY_EVERY: Duration = Duration::from_secs(5);
/// After a pass that found work in this many namespaces, there may be others.
const MANY: usize = 100;
const SOON: Duration = Duration::from_millis(100);

impl Engine {
    pub(super) async fn delete_lapsed(self) {
        const WORK: &str = "deleting lapsed marks and memos";
        let (store, mut pace) = (&self.0.store, Pace::default());
        loop {
            self.until_ready().await;
            // Only the first step passes over the old rows that an open transaction keeps.
            let mut step = pace.time(store.delete_lapsed(Time::default())).await;
            while let Some(Some(from)) = self.or_log(WORK, step) {
                step = store.delete_lapsed(from).await;
            }
            pace.rest(TIDY_EVERY).await;
        }
    }

    pub(super) async fn trim_history(self) {
        let (age, events) = (self.0.options.history_age, self.0.options.history_events);
        let (store, mut pace) = (&self.0.store, Pace::default());
        loop {
            self.until_ready().await;
            let names = pace.time(store.namespaces_to_trim(age, events)).await;
            let names = self.or_log("finding old history", names).unwrap_or_default();
            // A namespace that fails holds up no other, and their success does not hide it.
            let mut pass = Ok(());
            for name in &names {
                pass = pass.and(self.trim_namespace(name).await);
            }
            let may_be_more =
                self.or_log("trimming history", pass).is_some() && names.len() >= MANY;
            while self.or_log("trimming output", store.trim_outputs(age).await) == Some(true) {}
            pace.rest(if may_be_more { SOON } else { TIDY_EVERY }).await;
        }
    }

    async fn trim_namespace(&self, name: &str) -> Result<(), store::Error> {
        let options = &self.0.options;
        while self.0.store.trim(name, options.history_age, options.history_events).await? {}
        Ok(())
    }
}
