//! Hints: Postgres NOTIFYs that tell a server sooner what its polling would find anyway.

use std::sync::Arc;

use sqlx::Row;
use tokio::{sync::watch, time::timeout};

use super::{
    Error, Store,
    pool::DEADLINE,
    sql_call::{SqlCall, Value},
};
use crate::{
    postgres::{Client, Connector, Listener, Relay},
    rules::{Key, Namespace, ServerId},
};

pub(super) const CHANNEL: &str = "leasehold";
const SESSION_ID: &str = "SELECT pg_backend_pid()";
/// How often `keeps_its_session` probes. A busy pooler that picks sessions at random passes one
/// probe in eight at most.
const SESSION_PROBES: usize = 12;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Hint {
    /// To all other servers: the namespace has new events.
    Events(Namespace),
    /// To one server: one of its waiters is first in the key's line. The payload's word is `turn`.
    NextWaiter(ServerId, Namespace, Key),
    /// To the sender itself: shows that hints arrive.
    Echo,
}

pub struct HintListener {
    listener: Listener,
    server: ServerId,
    connector: Arc<Connector>,
    moves: watch::Receiver<()>,
    _relay: Option<Relay>,
}

impl HintListener {
    /// The next hint for this server. An error means that the connection is gone, or must be
    /// closed.
    pub async fn next(&mut self) -> Result<Hint, Error> {
        loop {
            let notice = tokio::select! {
                notice = self.listener.raw.try_recv() => notice?,
                () = self.connector.overdue.until_asking(true) => None,
                _ = self.moves.changed() => None,
            };
            let notice = notice.ok_or(sqlx::Error::PoolClosed)?;
            if let Some(hint) = self.parse(notice.payload()) {
                return Ok(hint);
            }
        }
    }

    fn parse(&self, payload: &str) -> Option<Hint> {
        let mut words = payload.splitn(4, ' ');
        let (kind, is_me) = (words.next()?, words.next()?.parse() == Ok(self.server.0));
        let mut namespace = || Namespace::new(words.next()?).ok();
        match (kind, is_me) {
            ("events", false) => Some(Hint::Events(namespace()?)),
            ("turn", true) => {
                Some(Hint::NextWaiter(self.server, namespace()?, Key::new(words.next()?).ok()?))
            }
            ("echo", true) => Some(Hint::Echo),
            _ => None,
        }
    }
}

impl Store {
    pub async fn send_hints(&self, hints: impl IntoIterator<Item = Hint>) -> Result<(), Error> {
        let me = self.0.server.0;
        let payloads = hints.into_iter().map(|hint| match hint {
            Hint::Events(namespace) => format!("events {me} {}", namespace.as_str()),
            Hint::NextWaiter(to, namespace, key) => {
                format!("turn {} {} {}", to.0, namespace.as_str(), key.as_str())
            }
            Hint::Echo => format!("echo {me}"),
        });
        self.0
            .pool
            .query(&SqlCall::of("send_hints").with("p_hints", Value::texts(payloads)))
            .await
            .map(drop)
    }

    /// Starts listening. None behind a pooler in transaction mode, where a LISTEN would stay on the
    /// pooled session and hand the hints to whichever application has that session next.
    pub async fn listen(&self) -> Result<Option<HintListener>, Error> {
        let connector = self.0.connector.clone();
        connector.overdue.until_asking(false).await;
        let moves = connector.moves.subscribe();
        let session = in_time(connector.hosts.primary::<Listener>()).await?;
        let mut listener = session.client;
        if !session.is_direct && !self.keeps_its_session(&mut listener).await? {
            return Ok(None);
        }
        in_time(listener.raw.listen(CHANNEL)).await?;
        Ok(Some(HintListener {
            listener,
            server: self.0.server,
            connector,
            moves,
            _relay: session.relay,
        }))
    }

    /// Whether the listener has a session to itself, found out without changing any session. In
    /// transaction mode, a round-robin pooler moves the listener to another session, and a pooler
    /// that reuses the latest session gives the listener's to another client.
    async fn keeps_its_session(&self, listener: &mut Listener) -> Result<bool, Error> {
        let first = session_of(listener).await?;
        for _ in 0..SESSION_PROBES {
            if session_of(listener).await? != first
                || self.0.pool.row_unguarded(SESSION_ID.into()).await?.try_get::<i32, _>(0)?
                    == first
                || session_of(listener).await? != first
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

async fn session_of(listener: &mut Listener) -> Result<i32, Error> {
    let row = in_time(listener.ask(SESSION_ID)).await?.pop();
    Ok(row.ok_or(sqlx::Error::RowNotFound)?.try_get(0)?)
}

async fn in_time<T>(step: impl Future<Output = Result<T, impl Into<Error>>>) -> Result<T, Error> {
    timeout(DEADLINE, step).await.map_err(|_| Error::timeout(DEADLINE))?.map_err(Into::into)
}
