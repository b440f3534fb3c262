//! An issuer of JWTs for one test, on loopback.

use std::fs;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};

use axum::http::{StatusCode, Uri};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use leasehold_tests::{Database, Server, ServerBuilder};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

pub const SUBJECT: &str = "system:serviceaccount:billing:worker";
/// The name under which [`SUBJECT`] acts.
pub const ACTOR: &str = "billing (system:serviceaccount:billing:worker)";

const CALLERS: &str = r#"
[[caller]]
name = "billing"
issuer = "mock"
subject = "system:serviceaccount:billing:*"
roles = { default = "client" }

[[caller]]
name = "staff"
issuer = "mock"
claims = { groups = "staff" }
roles = { default = "viewer", shop = "client" }

[[caller]]
name = "on-call"
issuer = "mock"
claims = { groups = "on-call", realmAccess = { verified = true } }
roles = { "*" = "operator" }
"#;

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

/// The time that many seconds from now, as a claim.
pub fn time(seconds: i64) -> i64 {
    jiff::Timestamp::now().as_second() + seconds
}

pub fn encode(header: Value, claims: &Value, sign: impl FnOnce(&[u8]) -> Vec<u8>) -> String {
    let message = format!("{}.{}", base64(header.to_string()), base64(claims.to_string()));
    format!("{message}.{}", base64(sign(message.as_bytes())))
}

pub struct Key {
    id: String,
    pair: EcdsaKeyPair,
}

impl Key {
    pub fn new(id: &str) -> Self {
        let random = SystemRandom::new();
        let secret = EcdsaKeyPair::generate_pkcs8(&ES256, &random).unwrap();
        let pair = EcdsaKeyPair::from_pkcs8(&ES256, secret.as_ref(), &random).unwrap();
        Self { id: id.into(), pair }
    }

    pub fn jwk(&self) -> Value {
        let (x, y) = self.pair.public_key().as_ref()[1..].split_at(32);
        json!({"kty": "EC", "crv": "P-256", "kid": self.id, "x": base64(x), "y": base64(y)})
    }

    pub fn sign(&self, claims: &Value) -> String {
        encode(json!({"alg": "ES256", "kid": self.id}), claims, |message| {
            self.pair.sign(&SystemRandom::new(), message).unwrap().as_ref().into()
        })
    }
}

#[derive(Default)]
pub struct State {
    pub url: String,
    pub published: Vec<Value>,
    pub is_down: bool,
    pub hangs: bool,
    pub requests: usize,
}

pub struct Issuer {
    pub key: Key,
    state: Arc<Mutex<State>>,
    directory: TempDir,
    _task: AbortOnDropHandle<std::io::Result<()>>,
}

impl Issuer {
    /// Also writes a callers file that finds it by discovery.
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (url, key) = (format!("http://{}", listener.local_addr().unwrap()), Key::new("first"));
        let state = State { url, published: vec![key.jwk()], ..Default::default() };
        let state = Arc::new(Mutex::new(state));
        let shared = state.clone();
        let router = axum::Router::new().fallback(async move |uri: Uri| {
            if shared.lock().unwrap().hangs {
                std::future::pending::<()>().await;
            }
            answer(&mut shared.lock().unwrap(), &uri)
        });
        let _task =
            AbortOnDropHandle::new(tokio::spawn(axum::serve(listener, router).into_future()));
        let issuer = Self { key, state, directory: TempDir::new().unwrap(), _task };
        issuer.configure("");
        issuer
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// A path beside the callers file.
    pub fn file(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Writes the callers file, with these further lines in its `[[issuer]]`.
    pub fn configure(&self, lines: &str) {
        let url = &self.state().url;
        let entry = format!("[[issuer]]\nname = 'mock'\nurl = '{url}'\naudience = 'leasehold'");
        fs::write(self.file("callers.toml"), format!("{entry}\n{lines}\n{CALLERS}")).unwrap();
    }

    pub fn server(&self, database: &Database) -> ServerBuilder {
        Server::builder(&database.url()).setting("callers_file", self.file("callers.toml"))
    }

    /// Good claims for [`SUBJECT`], but for `changes`. A null removes a claim.
    pub fn claims(&self, changes: Value) -> Value {
        let mut claims = json!({"iss": self.state().url, "aud": ["leasehold"], "sub": SUBJECT, "exp": time(600)});
        let all = claims.as_object_mut().unwrap();
        all.extend(changes.as_object().unwrap().clone());
        all.retain(|_, value| !value.is_null());
        claims
    }

    pub fn jwt(&self, changes: Value) -> String {
        self.key.sign(&self.claims(changes))
    }

    /// Signs with a new key from now on, and withdraws the old one.
    pub fn rotate(&mut self, id: &str) {
        self.key = Key::new(id);
        self.state().published = vec![self.key.jwk()];
    }
}

fn answer(state: &mut State, uri: &Uri) -> Result<String, StatusCode> {
    state.requests += 1;
    let document = match uri.path() {
        _ if state.is_down => return Err(StatusCode::SERVICE_UNAVAILABLE),
        "/.well-known/openid-configuration" => {
            json!({"issuer": state.url, "jwks_uri": format!("{}/keys", state.url)})
        }
        "/keys" => json!({"keys": state.published}),
        _ => return Err(StatusCode::NOT_FOUND),
    };
    Ok(document.to_string())
}
