//! The `LEASEHOLD_` variables, which the command line and every client read alike.

use std::{env, ffi::OsString, time::Duration};

use leasehold_proto::text::{duration, quoted};

use crate::{Client, ClientBuilder, Error, Result, Retry, Tls, builder::REQUEST_TIMEOUT};

impl Client {
    /// Starts a client's settings from the environment. Setters that follow override it.
    ///
    /// It reads `LEASEHOLD_ENDPOINT` (by default `127.0.0.1:7420`), `_NAMESPACE`, `_OWNER`,
    /// `_API_KEY_FILE` or else `_API_KEY`, `_CA_CERT`, `_CLIENT_CERT` with `_CLIENT_KEY`, and
    /// `_TIMEOUT`. An empty variable counts as unset.
    ///
    /// ```no_run
    /// # async fn example() -> leasehold_client::Result<()> {
    /// let client = leasehold_client::Client::builder_from_env()?.connect().await?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn builder_from_env() -> Result<ClientBuilder> {
        let mut builder = Self::builder(text("ENDPOINT")?.unwrap_or("127.0.0.1:7420".into()));
        if let Some(namespace) = text("NAMESPACE")? {
            builder = builder.namespace(namespace);
        }
        if let Some(owner) = text("OWNER")? {
            builder = builder.owner(owner);
        }
        if let Some(file) = variable("API_KEY_FILE") {
            builder = builder.api_key_file(file);
        } else if let Some(key) = text("API_KEY")? {
            builder = builder.api_key(key);
        }
        if let Some(tls) = tls()? {
            builder = builder.tls(tls);
        }
        if let Some(timeout) = timeout()? {
            // However long the timeout, a silent server must leave time for the others.
            builder = builder.request_timeout(timeout.min(REQUEST_TIMEOUT));
            builder = builder.retry(Retry::default().give_up_after(timeout));
        }
        Ok(builder)
    }
}

fn variable(name: &str) -> Option<OsString> {
    env::var_os(format!("LEASEHOLD_{name}")).filter(|value| !value.is_empty())
}

fn text(name: &str) -> Result<Option<String>> {
    let not_text = |_| Error::Config(format!("LEASEHOLD_{name} is not UTF-8 text"));
    variable(name).map(OsString::into_string).transpose().map_err(not_text)
}

fn tls() -> Result<Option<Tls>> {
    let tls = variable("CA_CERT").map(|file| Tls::new().ca_file(file));
    match (variable("CLIENT_CERT"), variable("CLIENT_KEY")) {
        (None, None) => Ok(tls),
        (Some(cert), Some(key)) => Ok(Some(tls.unwrap_or_default().identity_files(cert, key))),
        _ => Err(Error::Config(
            "LEASEHOLD_CLIENT_CERT and LEASEHOLD_CLIENT_KEY must be set together".into(),
        )),
    }
}

fn timeout() -> Result<Option<Duration>> {
    let Some(text) = text("TIMEOUT")? else { return Ok(None) };
    match duration(&text) {
        Ok(timeout) if !timeout.is_zero() => Ok(Some(timeout)),
        _ => Err(Error::Config(format!(
            "LEASEHOLD_TIMEOUT must be a duration above zero, such as 10s; it is {}",
            quoted(&text)
        ))),
    }
}
