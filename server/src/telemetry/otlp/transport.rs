//! Connections to a collector. They are made when there is something to send, so the collector may
//! start later than the server.

use std::sync::Arc;

use bytes::Bytes;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_http::{HttpClient, HttpError};
use rustls::ClientConfig;
use tokio::runtime::Handle;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Identity};

use super::{Destination, Outcomes};
use crate::error::causes;
use crate::net::{certificates, client_tls, private_key};
use crate::text::read_text;

fn is_secure(destination: &Destination) -> bool {
    destination.url.scheme_str() == Some("https")
}

pub(super) fn channel(destination: &Destination) -> Result<Channel, String> {
    let Destination { url, timeout, authorities, identity, .. } = destination;
    let endpoint = Channel::builder(url.clone()).connect_timeout(*timeout).timeout(*timeout);
    if !is_secure(destination) {
        return Ok(endpoint.connect_lazy());
    }
    let mut tls = match authorities {
        Some(file) => {
            // tonic would take a file with no certificate, and then trust nobody.
            certificates(file)?;
            ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read_text(file)?))
        }
        None => ClientTlsConfig::new().with_native_roots(),
    };
    if let Some((certificate, key)) = identity {
        tls = tls.identity(Identity::from_pem(read_text(certificate)?, read_text(key)?));
    }
    Ok(endpoint.tls_config(tls).map_err(|error| causes(&error))?.connect_lazy())
}

/// The SDK exports from threads of its own, so this hands each request to the server's runtime.
#[derive(Debug)]
pub(super) struct Http {
    client: HyperClient<HttpsConnector<HttpConnector>>,
    runtime: Handle,
    outcomes: Arc<Outcomes>,
}

impl Http {
    pub(super) fn new(destination: &Destination, outcomes: Arc<Outcomes>) -> Result<Self, String> {
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls(destination)?);
        let connector = connector.https_or_http().enable_http1().build();
        let client = HyperClient::new(connector, destination.timeout, None);
        Ok(Self { client, runtime: Handle::current(), outcomes })
    }
}

#[tonic::async_trait]
impl HttpClient for Http {
    async fn send_bytes(
        &self,
        request: http::Request<Bytes>,
    ) -> Result<http::Response<Bytes>, HttpError> {
        let client = self.client.clone();
        let result = self.runtime.spawn(async move { client.send_bytes(request).await }).await?;
        // The exporter would say only "network error".
        result.inspect_err(|error| self.outcomes.failed(causes(error.as_ref())))
    }
}

fn tls(destination: &Destination) -> Result<ClientConfig, String> {
    let builder = client_tls(is_secure(destination), destination.authorities.as_deref())?;
    let Some((certificate, key)) = destination.identity.as_ref().filter(|_| is_secure(destination))
    else {
        return Ok(builder.with_no_client_auth());
    };
    let config = builder.with_client_auth_cert(certificates(certificate)?, private_key(key)?);
    config.map_err(|error| causes(&error))
}
