//! Who is calling, and what they may do.

mod caller;
mod callers;
mod denials;
mod digest;
mod jwt;
mod keys;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use leasehold_proto::text::quoted;
use tokio::sync::{SetOnce, watch};
use tonic::Status;

use self::caller::{ANY_NAMESPACE, Principal, Role};
pub(crate) use self::caller::{Action, Caller};
pub(crate) use self::callers::Callers;
pub(crate) use self::denials::Denials;
use self::jwt::{Keyrings, Verifier};
pub use self::keys::add_api_key;
use crate::store::Store;
use crate::{Settings, reload};

/// How often a stream's caller is identified again.
const RECHECK_EVERY: Duration = Duration::from_secs(10);

/// What a connection proves about its other end.
#[derive(Clone)]
pub(crate) struct Peer {
    pub(crate) address: IpAddr,
    /// The names in its verified certificate, if it showed one.
    certificate_names: Vec<String>,
    /// Who it is where no callers file applies.
    unlisted: Option<Caller>,
}

#[derive(Clone)]
pub(crate) enum Authenticator {
    /// Anyone may do anything.
    Off,
    /// The holder of any certificate from the client CA may do anything.
    AnyCertificate,
    Listed(watch::Receiver<Listing>),
}

/// The callers file in force.
pub(crate) struct Listing {
    callers: Callers,
    verifiers: Arc<[Verifier]>,
}

impl Authenticator {
    /// `store` is set once the database is ready.
    pub(crate) fn new(settings: &Settings, store: Arc<SetOnce<Store>>) -> Result<Self, String> {
        let mut keyrings = Keyrings::new(store);
        Ok(match settings.callers_file.clone() {
            Some(path) => Self::Listed(reload::follow("callers", vec![path.clone()], move || {
                let mut callers = Callers::load(&path)?;
                let verifiers = keyrings.verifiers(std::mem::take(&mut callers.issuers)).into();
                Ok(Listing { callers, verifiers })
            })?),
            None if settings.authenticates() => Self::AnyCertificate,
            None => Self::Off,
        })
    }

    pub(crate) fn is_on(&self) -> bool {
        !matches!(self, Self::Off)
    }

    pub(crate) fn peer(&self, address: IpAddr, certificate_names: Vec<String>) -> Peer {
        let unlisted = match self {
            Self::Off => Some(Caller::anyone(address)),
            Self::AnyCertificate => certificate_names.first().map(|name| {
                let roles = [(ANY_NAMESPACE.to_owned(), Role::Operator)].into();
                Caller::known(Principal { name: name.clone(), roles })
            }),
            Self::Listed(_) => None,
        };
        Peer { address: address.to_canonical(), certificate_names, unlisted }
    }

    /// Runs for each call, so that a removed caller is refused on its open connections too.
    /// `is_holders` says that the call only keeps or ends a lease.
    pub(crate) async fn identify(
        &self,
        peer: &Peer,
        authorization: Option<&HeaderValue>,
        is_holders: bool,
    ) -> Result<Caller, Status> {
        let Self::Listed(listing) = self else {
            let needed = "this server needs a client certificate that has a name";
            return peer.unlisted.clone().ok_or_else(|| Status::unauthenticated(needed));
        };
        let Some(authorization) = authorization else {
            return by_certificate(&listing.borrow().callers, &peer.certificate_names);
        };
        let bearer = bearer(authorization).ok_or_else(|| {
            Status::unauthenticated("the authorization header must read `Bearer KEY`")
        })?;
        if let Some(caller) = listing.borrow().callers.with_key(bearer) {
            return Ok(caller.clone());
        }
        if !jwt::is_jwt(bearer) {
            return Err(Status::unauthenticated("the API key is not known"));
        }
        let verifiers = listing.borrow().verifiers.clone();
        // Boxed, to keep the future of every call small.
        Box::pin(jwt::identify(&verifiers, bearer, is_holders)).await
    }

    pub(crate) fn credentials(
        &self,
        peer: &Peer,
        authorization: Option<&HeaderValue>,
    ) -> Credentials {
        Credentials(self.clone(), peer.clone(), authorization.cloned())
    }
}

/// What a stream was opened with. Its request has this in its extensions.
#[derive(Clone)]
pub(crate) struct Credentials(Authenticator, Peer, Option<HeaderValue>);

impl Credentials {
    /// Completes once they no longer allow `action`.
    pub(crate) async fn lapsed(self, action: Action, namespace: &str) {
        let Self(authenticator, peer, authorization) = self;
        loop {
            tokio::time::sleep(RECHECK_EVERY).await;
            let caller = authenticator.identify(&peer, authorization.as_ref(), false).await;
            if !caller.is_ok_and(|caller| caller.may(action, namespace)) {
                return;
            }
        }
    }
}

fn by_certificate(callers: &Callers, names: &[String]) -> Result<Caller, Status> {
    if names.is_empty() {
        return Err(Status::unauthenticated(
            "this server needs an API key or a JWT (`authorization: Bearer KEY`), or a client \
             certificate",
        ));
    }
    names.iter().find_map(|name| callers.with_certificate(name)).cloned().ok_or_else(|| {
        let names: Vec<_> = names.iter().map(|name| quoted(name)).collect();
        let names = names.join(", ");
        Status::unauthenticated(format!("no caller has a certificate named any of [{names}]"))
    })
}

fn bearer(header: &HeaderValue) -> Option<&str> {
    let (scheme, key) = header.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| key.trim())
}

fn check_name(name: &str) -> Result<(), String> {
    let problem = "the name must be 1 to 256 bytes, with no control characters";
    if is_fit_name(name) { Ok(()) } else { Err(problem.into()) }
}

/// Whether a name fits where it will be shown: as a lease's owner and an event's actor.
pub(crate) fn is_fit_name(name: &str) -> bool {
    (1..=256).contains(&name.len()) && !name.contains(char::is_control)
}
