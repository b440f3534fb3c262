//! A limit of which a namespace may take nine tenths of what the others leave.

use std::{
    collections::HashMap,
    fmt,
    sync::{Arc, Mutex},
};

use super::Shares;
use crate::{rules::Namespace, sync::Locked};

pub struct Quota {
    name: &'static str,
    size: usize,
    /// So much of `size` is not shared out.
    spare: usize,
    shares: Arc<Shares>,
    used: Mutex<Used>,
}

#[derive(Default)]
struct Used {
    total: usize,
    by_namespace: HashMap<Namespace, usize>,
}

/// A limit that a namespace has run into.
#[derive(Clone, Debug)]
pub struct Reached {
    pub namespace: Namespace,
    pub limit: &'static str,
    pub size: usize,
    /// How much of it the namespace may have at present, if namespaces share it.
    pub share: Option<usize>,
}

/// Part of a quota, until it is dropped.
pub struct Permit {
    quota: Arc<Quota>,
    namespace: Namespace,
    amount: usize,
}

impl Quota {
    pub fn new(name: &'static str, size: usize, shares: &Arc<Shares>) -> Arc<Self> {
        Self::with_spare(name, size, 0, shares)
    }

    pub fn with_spare(
        name: &'static str,
        size: usize,
        spare: usize,
        shares: &Arc<Shares>,
    ) -> Arc<Self> {
        Arc::new(Self { name, size, spare, shares: shares.clone(), used: Mutex::default() })
    }

    pub fn take(self: &Arc<Self>, namespace: &Namespace, amount: usize) -> Result<Permit, Reached> {
        let cap = self.shares.cap(namespace, self.size);
        let share_beside = |others: usize| {
            let left = self.size - self.spare - others;
            cap.min(left - left / 10)
        };
        // The largest call must fit an idle server, however low the limit.
        let amount = amount.min(share_beside(0));
        let mut used = self.used.locked();
        let own = used.by_namespace.get(namespace).copied().unwrap_or(0);
        let (namespace, share) = (namespace.clone(), share_beside(used.total - own));
        if own + amount > share {
            self.shares.metrics.refused(&namespace, self.name);
            return Err(Reached {
                namespace,
                limit: self.name,
                size: self.size,
                share: Some(share),
            });
        }
        used.total += amount;
        used.by_namespace.insert(namespace.clone(), own + amount);
        Ok(Permit { quota: self.clone(), namespace, amount })
    }

    pub fn total(&self) -> usize {
        self.used.locked().total
    }

    pub fn by_namespace(&self) -> HashMap<Namespace, usize> {
        self.used.locked().by_namespace.clone()
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut used = self.quota.used.locked();
        used.total -= self.amount;
        match used.by_namespace.get_mut(&self.namespace) {
            Some(own) if *own > self.amount => *own -= self.amount,
            _ => _ = used.by_namespace.remove(&self.namespace),
        }
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} of {}", self.amount, self.quota.name)
    }
}

impl fmt::Display for Reached {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { namespace, limit, size, share } = self;
        write!(out, r#"the limit is reached in the namespace "{}": "#, namespace.as_str())?;
        write!(out, "{limit} is {size}")?;
        share.map_or(Ok(()), |share| write!(out, ", and its share is now {share}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(quota: &Arc<Quota>, name: &str) -> Vec<Permit> {
        std::iter::from_fn(|| quota.take(&Namespace::new(name).unwrap(), 1).ok()).collect()
    }

    #[test]
    fn each_flood_leaves_a_tenth_and_gives_all_back() {
        let quota = Quota::new("limit", 1000, &Shares::new([].into()));
        let floods = ["a", "b", "c", "d", "e"].map(|name| fill(&quota, name));
        assert_eq!(floods.each_ref().map(Vec::len), [900, 90, 9, 1, 0]);
        drop(floods);
        assert_eq!((quota.total(), quota.by_namespace().len()), (0, 0));
    }

    #[test]
    fn a_cap_lowers_a_share_but_lets_the_largest_call_in() {
        let small = Namespace::new("small").unwrap();
        let caps = [(small.clone(), 1), (Namespace::any(), 50)].into();
        let quota = Quota::new("limit", 200, &Shares::new(caps));
        assert_eq!([fill(&quota, "small").len(), fill(&quota, "other").len()], [2, 100]);
        let _large = quota.take(&small, 11).unwrap();
        assert_eq!(quota.take(&small, 1).unwrap_err().share, Some(2));
    }
}
