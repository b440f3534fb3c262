//! How namespaces share a server, so that none can shut out another.
//!
//! A `Quota` refuses a namespace that has its share of a limit, and `Queues` make it wait.

mod metrics;
mod queues;
mod quota;

use std::{collections::HashMap, sync::Arc};

pub use metrics::{Metrics, WAIT_SECONDS};
pub use queues::Queues;
pub use quota::{Permit, Quota, Reached};

use crate::rules::Namespace;

/// The operator's caps, in percent of each limit. That of `Namespace::any` is for all the others.
pub type Caps = HashMap<Namespace, usize>;

pub struct Shares {
    caps: Caps,
    pub metrics: Metrics,
}

impl Shares {
    pub fn new(caps: Caps) -> Arc<Self> {
        Arc::new(Self { caps, metrics: Metrics::default() })
    }

    /// The most of a limit that the operator allows the namespace. It is never nothing.
    fn cap(&self, namespace: &Namespace, size: usize) -> usize {
        let percent = self.caps.get(namespace).or_else(|| self.caps.get(&Namespace::any()));
        percent.map_or(size, |percent| (size * percent).div_ceil(100))
    }
}
