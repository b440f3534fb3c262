//! A client's settings.

use std::{fmt, path::PathBuf, process, sync::Arc, time::Duration};

use tonic::transport::Endpoint;

use crate::{
    Breaker, Client, Credentials, Error, Result, Retry, Tls,
    error::root_cause,
    telemetry::{MeterChoice, Metrics},
    transport::{Affinity, Backend, Servers, Transport, breaker::Circuit},
};

const DEFAULT_PORT: u16 = 7420;
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Together these find a silent server in 3 s, while a waiter's place in line is still kept.
pub(crate) const PING_INTERVAL: Duration = Duration::from_secs(1);
pub(crate) const PING_TIMEOUT: Duration = Duration::from_secs(2);
/// The connection's window is HTTP/2's largest, so that unread streams do not stall the others.
const STREAM_WINDOW: u32 = 1 << 20;
const CONNECTION_WINDOW: u32 = (1 << 31) - 1;

/// The settings of a [`Client`], from [`Client::builder`].
#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    endpoints: String,
    namespace: String,
    owner: Option<String>,
    api_key: Option<ApiKey>,
    tls: Option<Tls>,
    retry: Retry,
    request_timeout: Duration,
    breaker: Breaker,
    meter: MeterChoice,
}

#[derive(Clone)]
enum ApiKey {
    Text(String),
    File(PathBuf),
}

impl ClientBuilder {
    pub(crate) fn new(endpoints: String) -> Self {
        Self {
            endpoints,
            namespace: "default".into(),
            owner: None,
            api_key: None,
            tls: None,
            retry: Retry::default(),
            request_timeout: REQUEST_TIMEOUT,
            breaker: Breaker::default(),
            meter: MeterChoice::default(),
        }
    }

    /// The namespace of every key. The default is `default`.
    pub fn namespace(self, namespace: impl Into<String>) -> Self {
        Self { namespace: namespace.into(), ..self }
    }

    /// The name that this client's leases show. The default is `host:pid`.
    pub fn owner(self, owner: impl Into<String>) -> Self {
        Self { owner: Some(owner.into()), ..self }
    }

    /// The API key to send with every call.
    pub fn api_key(self, api_key: impl Into<String>) -> Self {
        Self { api_key: Some(ApiKey::Text(api_key.into())), ..self }
    }

    /// As [`ClientBuilder::api_key`], from a file that may be replaced. A new key is used within a
    /// second. Until a server knows it, calls to that server fall back on the key before.
    pub fn api_key_file(self, file: impl Into<PathBuf>) -> Self {
        Self { api_key: Some(ApiKey::File(file.into())), ..self }
    }

    /// Uses TLS for every endpoint. Without this, `https://` endpoints trust the system's roots.
    pub fn tls(self, tls: Tls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// How calls that get no answer are repeated.
    pub fn retry(self, retry: Retry) -> Self {
        Self { retry, ..self }
    }

    /// How long one attempt may take, beyond any time that it waits in line. The default is 5 s,
    /// and a renewal never gets less.
    pub fn request_timeout(self, request_timeout: Duration) -> Self {
        Self { request_timeout, ..self }
    }

    /// When new acquisitions start to fail fast.
    pub fn breaker(self, breaker: Breaker) -> Self {
        Self { breaker, ..self }
    }

    /// The meter to report to. The default is one from the global provider.
    #[cfg(feature = "opentelemetry")]
    pub fn meter(self, meter: opentelemetry::metrics::Meter) -> Self {
        Self { meter: MeterChoice(Some(meter)), ..self }
    }

    /// Makes the client, and waits, within the retry policy, until a server accepts a connection.
    pub async fn connect(self) -> Result<Client> {
        let client = self.build()?;
        client.connection().await?;
        Ok(client)
    }

    /// Makes a client that connects at its first call. It needs no runtime, and fails only with
    /// [`Error::Config`].
    pub fn build(self) -> Result<Client> {
        let addresses = self.endpoints.split(',').map(str::trim).filter(|text| !text.is_empty());
        let endpoints = addresses.map(|address| endpoint(address, self.tls.as_ref()));
        let endpoints = endpoints.collect::<Result<Vec<_>>>()?;
        if endpoints.is_empty() {
            return Err(Error::Config("no endpoint was given".into()));
        }
        let credentials = match &self.api_key {
            None => Credentials::NONE,
            Some(ApiKey::Text(key)) => Credentials::of_key(key)?,
            Some(ApiKey::File(file)) => Credentials::of_file(file.clone())?,
        };
        let tls_files = self.tls.clone().filter(Tls::has_files);
        let affinity = Affinity::of(&self.namespace);
        let servers =
            Servers::new(endpoints, tls_files, credentials, affinity, self.request_timeout);
        self.on(Backend::Service(Arc::new(servers)))
    }

    pub(crate) fn on(self, backend: Backend) -> Result<Client> {
        let circuit = Arc::new(Circuit::new(self.breaker));
        let transport = Transport {
            backend,
            metrics: Metrics::new(self.meter, &self.namespace, &circuit),
            namespace: self.namespace,
            retry: self.retry,
            request_timeout: self.request_timeout,
            circuit,
            answers: 0.into(),
        };
        Client::new(transport, self.owner.unwrap_or_else(default_owner))
    }
}

impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder").field("namespace", &self.namespace).finish_non_exhaustive()
    }
}

fn endpoint(address: &str, tls: Option<&Tls>) -> Result<Endpoint> {
    if address.contains('@') {
        // Not quoted, since it may hold a password.
        return Err(Error::Config("an endpoint cannot hold a user name: use an API key".into()));
    }
    let bad = |why: &str| Error::Config(format!("bad endpoint {address:?}: {why}"));
    let (scheme, rest) = address.split_once("://").unzip();
    let secure = match scheme {
        None => tls.is_some(),
        Some("https") => true,
        Some("http") if tls.is_none() => false,
        Some("http") => return Err(bad("TLS is set up, so it cannot be http://")),
        Some(_) => return Err(bad("the scheme must be http or https")),
    };
    let authority = rest.unwrap_or(address).trim_end_matches('/');
    let authority: http::uri::Authority = authority.parse().map_err(|_| bad("not host:port"))?;
    let has_port = authority.as_str() != authority.host();
    if authority.host().is_empty() || (has_port && authority.port_u16().is_none()) {
        return Err(bad("not host:port"));
    }
    // A URL with no port means its scheme's, as everywhere else.
    let port =
        if has_port || scheme.is_some() { String::new() } else { format!(":{DEFAULT_PORT}") };
    let url = format!("{}://{authority}{port}", if secure { "https" } else { "http" });
    let endpoint = Endpoint::from_shared(url)
        .map_err(|error| bad(&root_cause(&error).to_string()))?
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW);
    if !secure {
        return Ok(endpoint);
    }
    tls.cloned().unwrap_or_default().secure(endpoint)
}

fn default_owner() -> String {
    format!("{}:{}", gethostname::gethostname().to_string_lossy(), process::id())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scheme_and_port_are_optional() {
        for (address, url) in [
            ("localhost", "http://localhost:7420/"),
            ("localhost:1", "http://localhost:1/"),
            ("[::1]", "http://[::1]:7420/"),
            ("http://localhost/", "http://localhost/"),
        ] {
            assert_eq!(endpoint(address, None).unwrap().uri().to_string(), url);
        }
    }

    #[test]
    fn the_default_owner_has_the_name_that_the_system_gives_the_host() {
        let host = process::Command::new("uname").arg("-n").output().unwrap().stdout;
        let host = String::from_utf8(host).unwrap();
        assert_eq!(default_owner(), format!("{}:{}", host.trim(), process::id()));
    }

    #[test]
    fn bad_settings_are_refused_without_showing_secrets() {
        let bad = ["", " , ", "ftp://a", "a:99999", "a:b", ":1", "a:1/path", "a b", "u:secret@a"];
        let builders = bad.map(Client::builder).into_iter().chain([
            Client::builder("localhost").api_key("secret\nkey"),
            Client::builder("http://localhost").tls(Tls::new()),
            Client::builder("localhost").tls(Tls::new().ca_pem("ca.pem")),
        ]);
        for (index, builder) in builders.enumerate() {
            assert!(!format!("{builder:?}").contains("secret"));
            let Err(Error::Config(message)) = builder.build() else { panic!("took case {index}") };
            assert!(!message.contains("secret"), "{message}");
        }
    }
}
