//! NOTIFY, as a way to hear sooner what polling would find anyway.

use std::sync::Arc;

use sqlx::postgres::PgListener;
use tokio::time::timeout;

use super::{
    Error, Store,
    call::{Call, Value},
    connect::Relay,
    pool::{Connector, DEADLINE},
};
use crate::rules::{Key, Namespace, ServerId};

pub(super) const CHANNEL: &str = "leasehold";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Hint {
    /// To all other servers: the namespace has new events.
    Events(Namespace),
    /// To one server: a waiter of its own is first in line.
    Turn(ServerId, Namespace, Key),
    /// To itself: the channel works.
    Echo,
}

pub struct HintListener {
    listener: PgListener,
    server: ServerId,
    connector: Arc<Connector>,
    _relay: Option<Relay>,
}

impl HintListener {
    /// The next hint for this server. An error means that the connection is gone, or must go.
    pub async fn next(&mut self) -> Result<Hint, Error> {
        loop {
            let notice = tokio::select! {
                notice = self.listener.try_recv() => notice?.ok_or(sqlx::Error::PoolClosed)?,
                () = self.connector.overdue.until_asking(true) => return Err(Error::Timeout(DEADLINE)),
            };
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
                Some(Hint::Turn(self.server, namespace()?, Key::new(words.next()?).ok()?))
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
            Hint::Turn(to, namespace, key) => {
                format!("turn {} {} {}", to.0, namespace.as_str(), key.as_str())
            }
            Hint::Echo => format!("echo {me}"),
        });
        self.0
            .pool
            .query(&Call::of("send_hints").with("p_hints", Value::texts(payloads)))
            .await
            .map(drop)
    }

    pub async fn listen(&self) -> Result<HintListener, Error> {
        let connector = self.0.connector.clone();
        connector.overdue.until_asking(false).await;
        let connect = async {
            let session = self.0.connector.hosts.primary::<PgListener>().await?;
            let mut listener = session.client;
            listener.listen(CHANNEL).await?;
            Ok(HintListener { listener, server: self.0.server, connector, _relay: session.relay })
        };
        timeout(DEADLINE, connect).await.map_err(|_| Error::Timeout(DEADLINE))?
    }
}
