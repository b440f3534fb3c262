//! The gRPC handlers. Each authorises its caller, checks its request, asks the engine and words the
//! answer.

mod acts;
mod admin;
mod arguments;
mod fit;
mod jobs;
mod locks;
mod messages;
mod output;
mod paging;
mod parse;
mod past;
mod status;
mod watch;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tonic::{Request, Response, Status};

pub(crate) use self::{fit::fit_response, status::invalid};
use crate::{
    auth::{Action, Caller},
    engine::{Answer, Engine, Error},
    rules::{Command, Namespace, Text},
};

type Reply<T> = Result<Response<T>, Status>;

#[derive(Clone)]
pub struct Api {
    pub(crate) engine: Engine,
    max_ttl: Duration,
}

impl Api {
    pub fn new(engine: Engine, max_ttl: Duration) -> Self {
        Self { engine, max_ttl }
    }

    async fn run(&self, scope: &Scope, command: Command) -> Result<Answer, Status> {
        Ok(self.engine.call(&scope.namespace, command, Duration::ZERO).await?)
    }
}

/// A request's extension, for a limit of its transport that depends on its namespace.
pub(crate) type Admission = Arc<dyn Fn(&Namespace) -> Result<(), Error> + Send + Sync>;

/// A caller who may do what it asks in a namespace.
struct Scope {
    caller: Caller,
    namespace: Namespace,
    received: Instant,
}

impl Scope {
    fn open<T>(
        request: Request<T>,
        action: Action,
        namespace: fn(&T) -> &str,
    ) -> Result<(Self, T), Status> {
        let admission = request.extensions().get::<Admission>().cloned();
        let (caller, request) = caller(request)?;
        let namespace = Namespace::new(namespace(&request)).map_err(parse::bad("namespace"))?;
        caller.require(action, namespace.as_str())?;
        admission.map_or(Ok(()), |admit| admit(&namespace))?;
        Ok((Self { caller, namespace, received: Instant::now() }, request))
    }

    /// The authenticated name, for a holder's events.
    fn name(&self) -> Option<Text> {
        self.caller.name().map(Into::into)
    }

    /// The name or else the address, for what is done to others.
    fn label(&self) -> Text {
        self.caller.label().into()
    }

    /// The call was sent before it was received, so this errs short.
    fn valid_for(&self, answer: &Answer) -> Option<prost_types::Duration> {
        answer
            .safe_until()
            .map(|until| messages::duration(until.saturating_duration_since(self.received)))
    }
}

fn caller<T>(request: Request<T>) -> Result<(Caller, T), Status> {
    let (_, mut extensions, message) = request.into_parts();
    let caller =
        extensions.remove().ok_or_else(|| Status::internal("the request has no caller"))?;
    Ok((caller, message))
}
