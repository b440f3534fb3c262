//! Deletes old history and output, and the marks, memos and last-seen times that have lapsed.

use std::time::Duration;

use super::Throttle;
use crate::{engine::Engine, rules::Time, store};

const PASS_EVERY: Duration = Duration::from_secs(5);
/// A pass that found work in this many namespaces may have missed others, so the next comes soon.
const MANY_NAMESPACES: usize = 100;
const SOON: Duration = Duration::from_millis(100);

impl Engine {
    pub(super) async fn delete_lapsed(self) {
        const WORK: &str = "deleting lapsed marks and memos";
        let (store, mut throttle) = (&self.0.store, Throttle::default());
        loop {
            self.until_ready().await;
            // Only the first step passes over the old rows that an open transaction keeps.
            let mut step = throttle.time(store.delete_lapsed(Time::default())).await;
            while let Some(Some(from)) = self.or_log(WORK, step) {
                step = store.delete_lapsed(from).await;
            }
            throttle.sleep(PASS_EVERY).await;
        }
    }

    pub(super) async fn trim_history(self) {
        let (age, events) = (self.0.options.history_age, self.0.options.history_events);
        let (store, mut throttle) = (&self.0.store, Throttle::default());
        loop {
            self.until_ready().await;
            let names = throttle.time(store.namespaces_to_trim(age, events)).await;
            let names = self.or_log("finding old history", names).unwrap_or_default();
            // One namespace's failure neither stops the others nor is hidden by their success.
            let mut pass = Ok(());
            for name in &names {
                pass = pass.and(self.trim_namespace(name).await);
            }
            let may_be_more =
                self.or_log("trimming history", pass).is_some() && names.len() >= MANY_NAMESPACES;
            while self.or_log("trimming output", store.trim_outputs(age).await) == Some(true) {}
            throttle.sleep(if may_be_more { SOON } else { PASS_EVERY }).await;
        }
    }

    async fn trim_namespace(&self, name: &str) -> Result<(), store::Error> {
        let options = &self.0.options;
        while self.0.store.trim(name, options.history_age, options.history_events).await? {}
        Ok(())
    }
}
