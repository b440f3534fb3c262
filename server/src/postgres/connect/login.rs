//! Logs in on sqlx's behalf, where the connection string asks for more than sqlx can do.

use bytes::BytesMut;
use postgres_protocol::{
    authentication::{
        md5_hash,
        sasl::{ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256},
    },
    message::frontend,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::UnixStream,
    task::spawn_blocking,
};

use super::tls::fingerprint;
use crate::postgres::{
    conninfo::{Demand, Target},
    error::unmet,
};

/// The codes of Postgres's requests.
const OK: u32 = 0;
const PASSWORD: u32 = 3;
const MD5: u32 = 5;
const SASL: u32 = 10;
const SASL_CONTINUE: u32 = 11;
const SASL_FINAL: u32 = 12;
const LONGEST_MESSAGE: u32 = 64 * 1024;

/// sqlx binds no channel and gives whatever it is asked for. Its SCRAM also refuses some names and
/// passwords that libpq takes as they are.
pub(super) fn is_beyond_sqlx(target: &Target) -> bool {
    let is_odd = |text: &str| !text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    target.channel_binding == Demand::Always
        || target.methods.is_some()
        || target.password.as_deref().is_some_and(is_odd)
        || is_odd(&target.user)
        || target.user.contains(',')
}

/// Passes on sqlx's startup message, and answers Postgres until it has a verdict for sqlx.
pub(super) async fn log_in(
    inner: &mut UnixStream,
    wire: &mut (impl AsyncRead + AsyncWrite + Unpin),
    certificate: Option<&[u8]>,
    target: &Target,
) -> sqlx::Result<()> {
    let startup = read_sized(inner).await?;
    send(wire, &startup).await?;
    let mut login = Login { target, certificate, state: State::Unasked };
    loop {
        let (tag, message) = (wire.read_u8().await?, read_sized(wire).await?);
        match (tag, message[4..].split_first_chunk()) {
            (b'E', _) => {}
            (b'R', Some((code, body))) => match u32::from_be_bytes(*code) {
                OK => login.finish()?,
                code => {
                    send(wire, &login.answer(code, body).await?).await?;
                    continue;
                }
            },
            _ => return Err(out_of_order()),
        }
        return send(inner, &[&[tag], &message[..]].concat()).await;
    }
}

struct Login<'a> {
    target: &'a Target,
    certificate: Option<&'a [u8]>,
    state: State,
}

enum State {
    Unasked,
    Begun(ScramSha256),
    Proving(ScramSha256),
    Answered,
}

impl Login<'_> {
    async fn answer(&mut self, code: u32, body: &[u8]) -> sqlx::Result<BytesMut> {
        let mut reply = BytesMut::new();
        match (std::mem::replace(&mut self.state, State::Answered), code) {
            (State::Unasked, PASSWORD) => {
                self.allow("password", false)?;
                frontend::password_message(self.password()?, &mut reply)?;
            }
            (State::Unasked, MD5) => {
                self.allow("md5", false)?;
                let salt = body.try_into().map_err(|_| out_of_order())?;
                let hash = md5_hash(self.target.user.as_bytes(), self.password()?, salt);
                frontend::password_message(hash.as_bytes(), &mut reply)?;
            }
            (State::Unasked, SASL) => {
                let (mechanism, binding) = self.choose(body)?;
                self.allow("scram-sha-256", mechanism == SCRAM_SHA_256_PLUS)?;
                let scram = ScramSha256::new(self.password()?, binding);
                frontend::sasl_initial_response(mechanism, scram.message(), &mut reply)?;
                self.state = State::Begun(scram);
            }
            (State::Unasked, _) => return Err(unsupported()),
            (State::Begun(mut scram), SASL_CONTINUE) => {
                // Thousands of hashes, which must not hold up the server's one thread.
                let body = body.to_vec();
                let hashed = spawn_blocking(move || scram.update(&body).map(|()| scram)).await;
                let scram = hashed.map_err(|_| sqlx::Error::WorkerCrashed)??;
                frontend::sasl_response(scram.message(), &mut reply)?;
                self.state = State::Proving(scram);
            }
            (State::Proving(mut scram), SASL_FINAL) => scram.finish(body)?,
            _ => return Err(out_of_order()),
        }
        Ok(reply)
    }

    /// An impostor would say yes before it had proved anything.
    fn finish(&self) -> sqlx::Result<()> {
        match self.state {
            State::Unasked => self.allow("none", false),
            State::Answered => Ok(()),
            State::Begun(_) | State::Proving(_) => Err(out_of_order()),
        }
    }

    fn allow(&self, method: &str, is_bound: bool) -> sqlx::Result<()> {
        if self.target.methods.as_ref().is_some_and(|methods| !methods.contains(&method)) {
            Err(unmet(format!(
                "Postgres's way of logging in is {method}, which require_auth rules out"
            )))
        } else if self.target.channel_binding == Demand::Always && !is_bound {
            Err(unmet(format!(
                "channel_binding=require needs scram-sha-256-plus over TLS, and this connection \
                 has {method}{}; turn those on, or write sslmode=verify-full instead",
                if self.certificate.is_some() { "" } else { " without TLS" }
            )))
        } else {
            Ok(())
        }
    }

    fn choose(&self, offered: &[u8]) -> sqlx::Result<(&'static str, ChannelBinding)> {
        let offers =
            |name: &str| offered.split(|byte| *byte == 0).any(|one| one == name.as_bytes());
        let certificate = self.certificate.filter(|_| self.target.channel_binding != Demand::Never);
        match certificate.and_then(fingerprint) {
            Some(hash) if offers(SCRAM_SHA_256_PLUS) => {
                Ok((SCRAM_SHA_256_PLUS, ChannelBinding::tls_server_end_point(hash)))
            }
            _ if !offers(SCRAM_SHA_256) => Err(unsupported()),
            // This tells a server that can bind that its offer was removed on the way.
            Some(_) => Ok((SCRAM_SHA_256, ChannelBinding::unrequested())),
            None => Ok((SCRAM_SHA_256, ChannelBinding::unsupported())),
        }
    }

    fn password(&self) -> sqlx::Result<&[u8]> {
        let password = self.target.password.as_deref();
        password
            .map(str::as_bytes)
            .ok_or_else(|| unmet("Postgres wants a password, and none is set"))
    }
}

/// Reads the rest of a message, beginning with its length field.
async fn read_sized(from: &mut (impl AsyncRead + Unpin)) -> sqlx::Result<Vec<u8>> {
    let length = from.read_u32().await?;
    if !(4..=LONGEST_MESSAGE).contains(&length) {
        return Err(out_of_order());
    }
    let mut message = length.to_be_bytes().to_vec();
    message.resize(length as usize, 0);
    from.read_exact(&mut message[4..]).await?;
    Ok(message)
}

async fn send(to: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> sqlx::Result<()> {
    to.write_all(bytes).await?;
    Ok(to.flush().await?)
}

fn out_of_order() -> sqlx::Error {
    sqlx::Error::Protocol("the server broke the protocol for logging in".into())
}

fn unsupported() -> sqlx::Error {
    unmet("Postgres asks for GSSAPI, SSPI or OAuth; let this role in by password or certificate")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::postgres::{Secret, Source};

    #[tokio::test]
    async fn a_server_that_says_yes_without_its_proof_is_refused() {
        let url = Secret::fixed("host=db password=x require_auth=scram-sha-256");
        let target = &Source { url, password: None }.read().unwrap().targets[0];
        let mut login = Login { target, certificate: None, state: State::Unasked };
        assert!(login.finish().is_err());
        let first = login.answer(SASL, b"SCRAM-SHA-256\0\0").await.unwrap();
        assert!(login.finish().is_err());
        let nonce = String::from_utf8_lossy(&first).split_once(",r=").unwrap().1.to_owned();
        login.answer(SASL_CONTINUE, format!("r={nonce}x,s=AAAA,i=1").as_bytes()).await.unwrap();
        assert!(login.finish().is_err());
        assert!(login.answer(SASL_FINAL, b"v=AAAA").await.is_err());
    }
}
