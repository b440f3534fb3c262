//! Reading an issuer's keys: from a file, from a URL, or by OIDC discovery.

use std::path::{Path, PathBuf};

use http::header::{AUTHORIZATION, USER_AGENT};
use http::{HeaderValue, Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use leasehold_proto::text::quoted;
use serde::Deserialize;
use url::{Host, Url};

use super::KeySet;
use crate::error::causes;
use crate::text::{decode, read_text};
use crate::{limits, net};

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct KeySource {
    /// The issuer's name.
    pub(crate) issuer: String,
    pub(super) location: Location,
    pub(super) ca_file: Option<PathBuf>,
    pub(super) bearer_file: Option<PathBuf>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Location {
    File(PathBuf),
    Url(String),
    /// Holds the issuer's URL.
    Discovered(String),
}

impl KeySource {
    /// Where a fetch starts, unless the keys are in a file.
    pub(super) fn url(&self) -> Option<&str> {
        match &self.location {
            Location::File(_) => None,
            Location::Url(url) | Location::Discovered(url) => Some(url),
        }
    }

    pub(in crate::auth) fn check_files(&self) -> Result<(), String> {
        match &self.location {
            Location::File(path) => read_keys(path).map(drop),
            _ => Fetcher::new(self).map(drop),
        }
    }

    /// Reads every file anew, since any may have been replaced.
    pub(crate) async fn read(&self) -> Result<KeySet, String> {
        let fetcher = || {
            let source = self.clone();
            off_thread(move || Fetcher::new(&source))
        };
        let read = async {
            match self.location.clone() {
                Location::File(path) => off_thread(move || read_keys(&path)).await,
                Location::Url(url) => fetcher().await?.keys(&url).await,
                Location::Discovered(url) => fetcher().await?.discover(&url).await,
            }
        };
        let late = |_| format!("no answer within {:?}", limits::ISSUER_DEADLINE);
        tokio::time::timeout(limits::ISSUER_DEADLINE, read).await.map_err(late)?
    }
}

/// A stalled file system must not stall the runtime.
async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Result<T, String> {
    tokio::task::spawn_blocking(work).await.map_err(|error| error.to_string())?
}

fn read_keys(path: &Path) -> Result<KeySet, String> {
    KeySet::parse(read_text(path)?).map_err(|problem| format!("{} {problem}", path.display()))
}

/// Whoever can change keys on their way can be any caller, so plain text stays on this machine.
pub(super) fn safe_url(text: &str) -> Result<Url, &'static str> {
    let is_safe = |url: &Url| match (url.scheme(), url.host()) {
        ("https", _) => true,
        ("http", Some(Host::Domain(name))) => name == "localhost",
        ("http", Some(Host::Ipv4(address))) => address.is_loopback(),
        ("http", Some(Host::Ipv6(address))) => address.is_loopback(),
        _ => false,
    };
    let url = Url::parse(text).ok().filter(is_safe).ok_or("must start with https://")?;
    // It would be logged, and not sent.
    if url.authority().contains('@') { Err("must hold no user or password") } else { Ok(url) }
}

struct Fetcher {
    client: Client<HttpsConnector<HttpConnector>, String>,
    authorization: Option<HeaderValue>,
    is_secure: bool,
}

impl Fetcher {
    fn new(source: &KeySource) -> Result<Self, String> {
        let url = source.url().and_then(|url| Url::parse(url).ok());
        let is_secure = url.is_some_and(|url| url.scheme() == "https");
        let tls = net::client_tls(is_secure, source.ca_file.as_deref())?.with_no_client_auth();
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls);
        let connector = connector.https_or_http().enable_http1().build();
        let client = Client::builder(TokioExecutor::new()).build(connector);
        let authorization = source.bearer_file.as_deref().map(bearer).transpose()?;
        Ok(Self { client, authorization, is_secure })
    }

    async fn discover(&self, issuer: &str) -> Result<KeySet, String> {
        #[derive(Deserialize)]
        struct Discovery {
            issuer: String,
            jwks_uri: String,
        }
        let url = format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'));
        let found: Discovery = serde_json::from_str(&self.get(&url).await?)
            .map_err(|_| format!("{url} is not JSON with `issuer` and `jwks_uri`"))?;
        if found.issuer != issuer {
            return Err(format!(
                "the issuer calls itself {}: write that url",
                quoted(&found.issuer)
            ));
        }
        self.keys(&found.jwks_uri).await
    }

    async fn keys(&self, url: &str) -> Result<KeySet, String> {
        KeySet::parse(self.get(url).await?).map_err(|problem| format!("{url} {problem}"))
    }

    /// Follows no redirect.
    async fn get(&self, url: &str) -> Result<String, String> {
        let url = safe_url(url).map_err(|problem| format!("the address of the keys {problem}"))?;
        if self.is_secure && url.scheme() != "https" {
            return Err(format!("{url} must start with https://"));
        }
        let failed =
            |error: &(dyn std::error::Error + 'static)| format!("{url}: {}", causes(error));
        let request = Request::get(url.as_str()).header(USER_AGENT, "leasehold");
        let mut request = request.body(String::new()).map_err(|error| failed(&error))?;
        request.headers_mut().extend(self.authorization.clone().map(|it| (AUTHORIZATION, it)));
        let response = self.client.request(request).await.map_err(|error| failed(&error))?;
        if response.status() != StatusCode::OK {
            return Err(format!("{url} answers {}", response.status()));
        }
        let body = Limited::new(response.into_body(), limits::ISSUER_BYTES).collect().await;
        decode(&body.map_err(|error| failed(&*error))?.to_bytes()).map_err(|error| failed(&error))
    }
}

fn bearer(path: &Path) -> Result<HeaderValue, String> {
    let text = read_text(path)?;
    let value = HeaderValue::try_from(format!("Bearer {}", text.trim())).ok();
    let mut value = (value.filter(|_| text.split_whitespace().count() == 1))
        .ok_or_else(|| format!("{} must hold one word, the bearer token", path.display()))?;
    value.set_sensitive(true);
    Ok(value)
}
