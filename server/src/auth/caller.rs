//! Roles, and the one check that every handler makes.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use leasehold_proto::text::quoted;
use tonic::Status;

/// Stands for every namespace that has no role of its own.
pub(crate) const ANY_NAMESPACE: &str = "*";

/// A kind of call that a role allows or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// Read and watch.
    View,
    /// Take, renew and release leases, and be a job's runner.
    Lock,
    /// Start a job's run.
    Trigger,
    /// Change what others hold.
    Operate,
}

impl Action {
    pub(crate) const ALL: [Self; 4] = [Self::View, Self::Lock, Self::Trigger, Self::Operate];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::View => "view",
            Self::Lock => "lock",
            Self::Trigger => "trigger",
            Self::Operate => "operate",
        }
    }

    fn roles(self) -> &'static str {
        match self {
            Self::View => "viewer, trigger, client or operator",
            Self::Lock => "client or operator",
            Self::Trigger => "trigger, client or operator",
            Self::Operate => "operator",
        }
    }
}

/// Each allows all that the one before does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    Viewer,
    Trigger,
    Client,
    Operator,
}

impl Role {
    pub(crate) fn parse(name: &str) -> Result<Self, String> {
        match name {
            "viewer" => Ok(Self::Viewer),
            "trigger" => Ok(Self::Trigger),
            "client" => Ok(Self::Client),
            "operator" => Ok(Self::Operator),
            _ => {
                Err(format!("{} is no role: use viewer, trigger, client or operator", quoted(name)))
            }
        }
    }

    fn allows(self, action: Action) -> bool {
        match action {
            Action::View => true,
            Action::Trigger => self != Self::Viewer,
            Action::Lock => matches!(self, Self::Client | Self::Operator),
            Action::Operate => self == Self::Operator,
        }
    }
}

/// An authenticated name, with its role in each namespace.
#[derive(Clone, Debug)]
pub(crate) struct Principal {
    pub(crate) name: String,
    pub(crate) roles: BTreeMap<String, Role>,
}

impl Principal {
    /// May do whatever one of `principals` may.
    pub(super) fn combined(name: String, principals: &[&Self]) -> Self {
        let namespaces = principals.iter().flat_map(|principal| principal.roles.keys());
        let roles = namespaces.filter_map(|namespace| {
            let best = principals.iter().filter_map(|principal| principal.role(namespace)).max()?;
            Some((namespace.clone(), best))
        });
        Self { name, roles: roles.collect() }
    }

    fn role(&self, namespace: &str) -> Option<Role> {
        self.roles.get(namespace).or_else(|| self.roles.get(ANY_NAMESPACE)).copied()
    }
}

/// The sender of a request. Every request that reaches a handler has one in its extensions.
#[derive(Clone, Debug)]
pub(crate) struct Caller(Identity);

#[derive(Clone, Debug)]
enum Identity {
    /// Authentication is off, and anyone may do anything. Holds the peer's address.
    Anyone(Arc<str>),
    Known(Arc<Principal>),
}

impl Caller {
    /// The port is left out because the label is the default owner, which must stay the same when
    /// a call is repeated on another connection.
    pub(crate) fn anyone(peer: IpAddr) -> Self {
        Self(Identity::Anyone(peer.to_canonical().to_string().into()))
    }

    pub(crate) fn known(principal: Principal) -> Self {
        Self(Identity::Known(Arc::new(principal)))
    }

    /// The authenticated name, if authentication is on.
    pub(crate) fn name(&self) -> Option<&str> {
        match &self.0 {
            Identity::Anyone(_) => None,
            Identity::Known(principal) => Some(&principal.name),
        }
    }

    /// The authenticated name, or else the peer's address.
    pub(crate) fn label(&self) -> &str {
        match &self.0 {
            Identity::Anyone(address) => address,
            Identity::Known(principal) => &principal.name,
        }
    }

    /// The namespaces that its roles name, whether or not they have been used.
    pub(crate) fn namespaces(&self) -> Vec<&str> {
        let Identity::Known(principal) = &self.0 else { return Vec::new() };
        principal.roles.keys().map(String::as_str).filter(|name| *name != ANY_NAMESPACE).collect()
    }

    /// An empty `namespace` means "default", as it does on the wire.
    pub(crate) fn may(&self, action: Action, namespace: &str) -> bool {
        let Identity::Known(principal) = &self.0 else { return true };
        principal.role(or_default(namespace)).is_some_and(|role| role.allows(action))
    }

    pub(crate) fn require(&self, action: Action, namespace: &str) -> Result<(), Status> {
        if self.may(action, namespace) {
            return Ok(());
        }
        Err(self.denied(action, &format!("the namespace {}", quoted(or_default(namespace)))))
    }

    /// For calls that affect all namespaces at once.
    pub(crate) fn require_everywhere(&self, action: Action) -> Result<(), Status> {
        let Identity::Known(principal) = &self.0 else { return Ok(()) };
        let roles = &principal.roles;
        if roles.contains_key(ANY_NAMESPACE) && roles.values().all(|role| role.allows(action)) {
            return Ok(());
        }
        Err(self.denied(action, "every namespace"))
    }

    fn denied(&self, action: Action, place: &str) -> Status {
        Status::permission_denied(format!(
            "{} may not {} in {place}: that takes the role {}",
            self.label(),
            action.name(),
            action.roles(),
        ))
    }
}

fn or_default(namespace: &str) -> &str {
    if namespace.is_empty() { "default" } else { namespace }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn caller(roles: &[(&str, Role)]) -> Caller {
        let roles = roles.iter().map(|(namespace, role)| (namespace.to_string(), *role)).collect();
        Caller::known(Principal { name: "ada".into(), roles })
    }

    #[test]
    fn a_namespace_s_own_role_overrides_the_wildcard() {
        let caller = caller(&[("*", Role::Operator), ("billing", Role::Viewer)]);
        assert!(caller.may(Action::Operate, "search"));
        assert!(!caller.may(Action::Lock, "billing"));
        assert!(caller.require_everywhere(Action::View).is_ok());
        assert!(caller.require_everywhere(Action::Operate).is_err());
    }

    #[test]
    fn a_role_in_one_namespace_gives_nothing_elsewhere() {
        let caller = caller(&[("default", Role::Operator)]);
        assert!(caller.may(Action::Operate, ""));
        assert!(!caller.may(Action::View, "billing"));
        assert!(caller.require_everywhere(Action::View).is_err());
    }
}
