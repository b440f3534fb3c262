//! Puts sqlx on a connection that was made for it.
//!
//! sqlx takes no socket and no TLS configuration. Its own TLS always trusts the system's
//! authorities, and cannot read the certificates that Postgres's manual makes. So it connects to a
//! socket within this process, from which a task copies the bytes.

use std::{fs, io, os::unix::fs::DirBuilderExt, path::PathBuf};

use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, copy, copy_bidirectional_with_sizes, sink},
    net::{UnixListener, UnixStream},
    sync::oneshot,
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    client::{Client, options},
    login, tls,
};
use crate::postgres::{conninfo::Target, error::unmet};

const BUFFER: usize = 32 * 1024;

/// The stream to Postgres, with TLS or without.
pub(super) trait Wire: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Wire for T {}

/// Dropping a relay closes the connection, even one on which Postgres has stopped reading.
pub struct Relay {
    _task: AbortOnDropHandle<io::Result<u64>>,
}

/// `certificate` is the server's, if the wire has TLS.
pub(super) async fn connect<C: Client>(
    mut wire: Box<dyn Wire>,
    certificate: Option<&[u8]>,
    target: &Target,
) -> sqlx::Result<(C, Relay)> {
    let socket = PrivateSocket::open(cfg!(target_os = "linux"), target.port)?;
    let client = C::open(options(target)?.socket(&socket.directory));
    let (report, mut failure) = oneshot::channel();
    let relay = async {
        let mut inner = socket.admit().await?;
        if login::is_beyond_sqlx(target) {
            login::log_in(&mut inner, &mut wire, certificate, target).await?;
        }
        Ok(Relay { _task: AbortOnDropHandle::new(tokio::spawn(carry(inner, wire, report))) })
    };
    // The relay's errors come first, since all that sqlx sees of them is a closed socket.
    match tokio::try_join!(biased; relay, client) {
        Ok((relay, client)) => Ok((client, relay)),
        Err(sqlx::Error::Io(error)) => {
            Err(match tls::explain(failure.try_recv().unwrap_or(error)) {
                // Under TLS 1.3 this is how a client certificate is refused, which is final.
                sqlx::Error::Tls(cause) => {
                    unmet(format!("TLS failed after the handshake: {cause}"))
                }
                error => error,
            })
        }
        Err(error) => Err(error),
    }
}

async fn carry(
    mut inner: UnixStream,
    mut wire: Box<dyn Wire>,
    report: oneshot::Sender<io::Error>,
) -> io::Result<u64> {
    if let Err(error) = copy_bidirectional_with_sizes(&mut inner, &mut wire, BUFFER, BUFFER).await {
        let _ = report.send(error);
    }
    drop(wire);
    // If sqlx could not write, it would never read why Postgres ended the session.
    inner.shutdown().await?;
    copy(&mut inner, &mut sink()).await
}

/// A socket that admits only this process.
struct PrivateSocket {
    listener: UnixListener,
    directory: PathBuf,
    is_abstract: bool,
}

impl PrivateSocket {
    /// An abstract socket needs no writable directory, which a container may lack.
    fn open(is_abstract: bool, port: u16) -> io::Result<Self> {
        let name = format!("leasehold-{:016x}", uuid::Uuid::new_v4().as_u64_pair().1);
        let directory = match is_abstract {
            true => PathBuf::from(format!("\0{name}")),
            false => std::env::temp_dir().join(name),
        };
        if !is_abstract {
            fs::DirBuilder::new().mode(0o700).create(&directory)?;
        }
        let listener = UnixListener::bind(directory.join(format!(".s.PGSQL.{port}")))?;
        Ok(Self { listener, directory, is_abstract })
    }

    async fn admit(&self) -> io::Result<UnixStream> {
        let me = i32::try_from(std::process::id()).ok();
        loop {
            let (stream, _) = self.listener.accept().await?;
            // An abstract socket has no permissions.
            if !self.is_abstract || stream.peer_cred().is_ok_and(|peer| peer.pid() == me) {
                return Ok(stream);
            }
        }
    }
}

impl Drop for PrivateSocket {
    fn drop(&mut self) {
        if !self.is_abstract {
            let _ = fs::remove_dir_all(&self.directory);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::{io::AsyncReadExt, io::AsyncWriteExt, process::Command};

    use super::*;

    #[tokio::test]
    async fn a_socket_in_a_directory_leaves_nothing_behind() {
        let socket = PrivateSocket::open(false, 1).unwrap();
        let directory = socket.directory.clone();
        UnixStream::connect(directory.join(".s.PGSQL.1")).await.unwrap();
        socket.admit().await.unwrap();
        drop(socket);
        assert!(!directory.exists());
    }

    #[cfg(target_os = "linux")]
    #[tokio::test]
    async fn an_abstract_socket_admits_no_other_process() {
        let socket = PrivateSocket::open(true, 1).unwrap();
        let path = socket.directory.join(".s.PGSQL.1");
        let knock =
            "import socket, sys; socket.socket(socket.AF_UNIX).connect('\\0' + sys.argv[1])";
        let other =
            Command::new("python3").args(["-c", knock, &path.to_str().unwrap()[1..]]).status();
        assert!(other.await.unwrap().success());
        UnixStream::connect(&path).await.unwrap().write_u8(7).await.unwrap();
        assert_eq!(socket.admit().await.unwrap().read_u8().await.unwrap(), 7);
    }
}
