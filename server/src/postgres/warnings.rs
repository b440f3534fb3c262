//! Hears the warnings that Postgres sends with an answer. When a commit's wait for its synchronous
//! standby is cancelled, a warning is the only sign. sqlx passes warnings to `tracing` and nowhere else.

use std::{cell::RefCell, fmt, future::poll_fn, sync::LazyLock};

use futures_util::{StreamExt, stream::BoxStream};
use sqlx::postgres::PgRow;
use tracing::{Dispatch, Event, Level, Subscriber, dispatcher::with_default, field::Field};
use tracing_subscriber::{Layer, filter::Targets, layer::Context, prelude::*};

thread_local! {
    static HEARD: RefCell<Option<String>> = const { RefCell::new(None) };
}

static LISTENER: LazyLock<Dispatch> = LazyLock::new(|| {
    let warnings = Targets::new().with_target("sqlx::postgres::notice", Level::WARN);
    tracing_subscriber::registry().with(Listener).with(warnings).into()
});

struct Listener;

impl<S: Subscriber> Layer<S> for Listener {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        event.record(&mut |_: &Field, text: &dyn fmt::Debug| HEARD.set(Some(format!("{text:?}"))));
    }
}

#[derive(Default)]
pub(super) struct Answer {
    pub rows: Vec<PgRow>,
    /// The last warning before the last row, and the last after it.
    pub early_warning: Option<String>,
    pub late_warning: Option<String>,
}

pub(super) async fn hear(mut rows: BoxStream<'_, sqlx::Result<PgRow>>) -> sqlx::Result<Answer> {
    let mut answer = Answer::default();
    loop {
        let next = poll_fn(|context| {
            let next = with_default(&LISTENER, || rows.poll_next_unpin(context));
            answer.late_warning = HEARD.take().or(answer.late_warning.take());
            next
        });
        let Some(row) = next.await.transpose()? else { return Ok(answer) };
        answer.rows.push(row);
        answer.early_warning = answer.late_warning.take().or(answer.early_warning.take());
    }
}
