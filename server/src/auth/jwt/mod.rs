//! JWTs: who issues them, where their signing keys come from, and which callers they stand for.

mod issuer;
mod key_set;
mod keyring;
mod pattern;
mod source;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jsonwebtoken::dangerous::insecure_decode;
use jsonwebtoken::errors::ErrorKind;
use leasehold_proto::text::quoted;
use leasehold_proto::{ERROR_DOMAIN, reason};
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio::sync::SetOnce;
use tokio::time::timeout;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

pub(super) use self::issuer::Issuer;
use self::issuer::cut;
use self::key_set::KeySet;
use self::keyring::Keyring;
pub(super) use self::pattern::Pattern;
pub(crate) use self::source::KeySource;
use super::Caller;
use crate::limits;
use crate::store::Store;

/// How long a renewal waits to learn whether the issuer is down. The lease may not outlast a fetch.
const HOLDERS_PATIENCE: Duration = Duration::from_millis(500);

pub(super) type Claims = Map<String, Value>;

/// An issuer, with the keys that it is known to sign with.
pub(super) struct Verifier {
    issuer: Issuer,
    keyring: Keyring,
}

/// Gives each issuer its keyring. A keyring outlasts a reload of the callers file, which may come
/// while the issuer is down.
pub(super) struct Keyrings {
    open: HashMap<KeySource, Keyring>,
    store: Arc<SetOnce<Store>>,
    runtime: tokio::runtime::Handle,
}

impl Keyrings {
    pub(super) fn new(store: Arc<SetOnce<Store>>) -> Self {
        Self { open: HashMap::new(), store, runtime: tokio::runtime::Handle::current() }
    }

    pub(super) fn verifiers(&mut self, issuers: Vec<Issuer>) -> Vec<Verifier> {
        let _runtime = self.runtime.enter();
        let mut earlier = std::mem::take(&mut self.open);
        let with_keyring = |issuer: Issuer| {
            let source = &issuer.source;
            let keyring = (earlier.remove(source))
                .unwrap_or_else(|| Keyring::open(source.clone(), self.store.clone()));
            self.open.insert(source.clone(), keyring.clone());
            Verifier { issuer, keyring }
        };
        issuers.into_iter().map(with_keyring).collect()
    }
}

/// Tells a JWT from an API key, which has no dots.
pub(super) fn is_jwt(bearer: &str) -> bool {
    bearer.split('.').count() == 3
}

/// `is_holders` says that the call only keeps or ends a lease, whose secret id it must know too.
pub(super) async fn identify(
    verifiers: &[Verifier],
    jwt: &str,
    is_holders: bool,
) -> Result<Caller, Status> {
    #[derive(Deserialize)]
    struct Unverified {
        iss: String,
    }
    // The unverified parts only choose among the trusted keys.
    let unverified = insecure_decode::<Unverified>(jwt)
        .map_err(|_| refused("is unsigned or malformed, or names no issuer"))?;
    let (header, iss) = (unverified.header, unverified.claims.iss);
    let Some(Verifier { issuer, keyring }) = verifiers.iter().find(|one| one.issuer.url == iss)
    else {
        let iss = quoted(cut(&iss, limits::NAME_BYTES));
        return Err(refused(&format!("comes from {iss}, which is no issuer's url")));
    };

    let verify = |is_silent: bool| {
        let (keys, is_down) = keyring.present();
        let keys: Arc<KeySet> = keys?;
        let within = |leeway| keys.verify(jwt, &header, &issuer.validation(header.alg, leeway));
        Some(match within(limits::CLOCK_SKEW) {
            // The holder can get no newer JWT.
            Err(ErrorKind::ExpiredSignature) if is_holders && (is_down || is_silent) => {
                within(limits::ISSUER_OUTAGE)
            }
            result => result,
        })
    };
    let verified = match verify(false) {
        None | Some(Err(ErrorKind::InvalidSignature)) if keyring.refresh().await => verify(false),
        Some(Err(ErrorKind::ExpiredSignature)) if is_holders => {
            verify(timeout(HOLDERS_PATIENCE, keyring.refresh()).await.is_err())
        }
        verified => verified,
    };
    let name = || quoted(&issuer.name);
    let no_keys =
        || Status::unavailable(format!("this server has no keys of the issuer {}", name()));
    let claims = verified.ok_or_else(no_keys)?.map_err(|error| match error {
        ErrorKind::InvalidSignature => {
            refused(&format!("is not signed with a key of the issuer {}", name()))
        }
        ErrorKind::ExpiredSignature => refused("has expired"),
        ErrorKind::ImmatureSignature => refused("is not valid yet"),
        ErrorKind::InvalidAudience => {
            refused(&format!("is not for the audience {}", issuer.audiences.join(" or ")))
        }
        ErrorKind::MissingRequiredClaim(claim) => refused(&format!("lacks the claim {claim}")),
        // The text of other errors may quote the JWT.
        _ => refused("is malformed"),
    })?;
    issuer.caller(&claims).map_err(|problem| refused(&problem))
}

fn refused(problem: &str) -> Status {
    let details = ErrorDetails::with_error_info(reason::JWT_REFUSED, ERROR_DOMAIN, []);
    Status::with_error_details(Code::Unauthenticated, format!("the JWT {problem}"), details)
}
