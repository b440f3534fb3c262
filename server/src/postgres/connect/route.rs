//! Connects to one address or socket: with TLS or without, in the order that `sslmode` gives.

use std::net::SocketAddr;

use nix::unistd::User;
use tokio::net::{TcpStream, UnixStream};

use super::{
    client::{Client, options},
    login,
    protection::Protection,
    relay::{self, Relay, Wire},
    tls,
};
use crate::postgres::{
    conninfo::{Demand, SslMode, Target},
    error::unmet,
};

pub(super) enum Route {
    Tcp(SocketAddr),
    /// The socket's directory.
    Socket(String),
}

impl Route {
    pub fn socket(directory: &str) -> Self {
        let is_abstract = directory.strip_prefix('@');
        Self::Socket(is_abstract.map_or(directory.into(), |name| format!("\0{name}")))
    }

    pub fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(address) => Some(*address),
            Self::Socket(_) => None,
        }
    }
}

type Connected<C> = (C, Option<Relay>, Protection);

pub(super) async fn connect<C: Client>(
    target: &Target,
    route: &Route,
) -> sqlx::Result<Connected<C>> {
    let mode = target.tls.mode;
    let Some(address) = route.address().filter(|_| mode != SslMode::Disable) else {
        return plain(target, route).await;
    };
    if mode == SslMode::Allow {
        return match plain(target, route).await {
            Err(first) if is_turned_away(&first) => encrypted(target, address).await?.ok_or(first),
            result => result,
        };
    }
    match encrypted(target, address).await {
        Ok(Some(connected)) => Ok(connected),
        Ok(None) if mode == SslMode::Prefer => plain(target, route).await,
        Ok(None) => Err(sqlx::Error::Tls("the server does not support TLS".into())),
        Err(error)
            if mode == SslMode::Prefer
                && (is_turned_away(&error) || matches!(error, sqlx::Error::Tls(_))) =>
        {
            match plain(target, route).await {
                Ok(connected) => {
                    tracing::warn!(%error, "connected to Postgres without TLS, as sslmode=prefer allows");
                    Ok(connected)
                }
                Err(second) if is_turned_away(&second) => Err(error),
                Err(second) => Err(second),
            }
        }
        Err(error) => Err(error),
    }
}

/// Whether `pg_hba.conf` has no line for such a connection. A wrong password is no reason to send
/// it again in plain text.
fn is_turned_away(error: &sqlx::Error) -> bool {
    let code = error.as_database_error().and_then(|error| error.code());
    // PgBouncer gives one code to all its refusals.
    code.is_some_and(|code| {
        code == "28000" || (code == "08P01" && error.to_string().contains("SSL"))
    })
}

/// None if the server has no TLS.
async fn encrypted<C: Client>(
    target: &Target,
    address: SocketAddr,
) -> sqlx::Result<Option<Connected<C>>> {
    let Some(secured) = tls::secure(dial(address).await?, target).await? else { return Ok(None) };
    let wire = Box::new(secured.stream);
    let (client, relay) = relay::connect(wire, Some(&secured.certificate), target).await?;
    let is_bound = target.channel_binding == Demand::Always;
    let protection = match secured.protection {
        Protection::Unverified | Protection::Authority if is_bound => Protection::Bound,
        protection => protection,
    };
    Ok(Some((client, Some(relay), protection)))
}

async fn plain<C: Client>(target: &Target, route: &Route) -> sqlx::Result<Connected<C>> {
    if target.tls.send_certificate == Demand::Always {
        return Err(unmet("sslcertmode=require needs TLS, which this connection lacks"));
    }
    let protection = route.address().map_or(Protection::Socket, |address| Protection::Plain {
        is_loopback: address.ip().to_canonical().is_loopback(),
    });
    // Where sqlx can do all that is asked, it gets the socket itself and nothing is relayed.
    let is_simple = !login::is_beyond_sqlx(target);
    let wire: Box<dyn Wire> = match route {
        Route::Tcp(address) if is_simple => {
            // sqlx takes its host's name for a socket if that begins with a slash, as it may by default.
            let options = options(target)?.host("postgres").hostaddr(address.ip());
            return Ok((C::open(options).await?, None, protection));
        }
        Route::Socket(directory) if is_simple && target.peer.is_none() => {
            return Ok((C::open(options(target)?.socket(directory)).await?, None, protection));
        }
        Route::Tcp(address) => Box::new(dial(*address).await?),
        Route::Socket(directory) => {
            let stream =
                UnixStream::connect(format!("{directory}/.s.PGSQL.{}", target.port)).await?;
            target.peer.as_deref().map(|peer| check_peer(&stream, peer)).transpose()?;
            Box::new(stream)
        }
    };
    let (client, relay) = relay::connect(wire, None, target).await?;
    Ok((client, Some(relay), protection))
}

async fn dial(address: SocketAddr) -> std::io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

fn check_peer(stream: &UnixStream, expected: &str) -> sqlx::Result<()> {
    match User::from_uid(stream.peer_cred()?.uid().into()) {
        Ok(Some(user)) if user.name == expected => Ok(()),
        _ => Err(unmet("the socket is not served by the user that requirepeer names")),
    }
}
