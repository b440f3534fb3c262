//! Values that follow the files they were read from.

use std::path::PathBuf;
use std::time::Duration;

use opentelemetry::KeyValue;
use tokio::sync::watch;

const POLL: Duration = Duration::from_millis(500);

/// Loads a value now, and again whenever the files change, until the receiver is dropped. A failed
/// reload leaves the last good value in force.
///
/// Contents are compared, since neither times nor file events survive every way of swapping a file.
pub(crate) fn follow<T: Send + Sync + 'static>(
    what: &'static str,
    files: Vec<PathBuf>,
    mut load: impl FnMut() -> Result<T, String> + Send + 'static,
) -> Result<watch::Receiver<T>, String> {
    let read = move || files.iter().map(|file| std::fs::read(file).ok()).collect::<Vec<_>>();
    let mut loaded = read();
    let (sender, receiver) = watch::channel(load()?);
    let record_failing = gauge(what.into());
    record_failing(false);
    // A thread, so that a stalled file system cannot stall the runtime.
    std::thread::spawn(move || {
        let mut previous = loaded.clone();
        while !sender.is_closed() {
            std::thread::sleep(POLL);
            let present = read();
            // Two equal readings tell that the writer has finished.
            if present == previous && present != loaded {
                loaded = present.clone();
                let result = load().map(|value| sender.send_replace(value));
                record_failing(result.is_err());
                match result {
                    Ok(_) => tracing::info!("reloaded the {what}"),
                    Err(cause) => tracing::error!(cause, "keeping the previous {what}"),
                }
            }
            previous = present;
        }
    });
    Ok(receiver)
}

/// A function that tells the metrics whether `what` cannot be loaded.
pub(crate) fn gauge(what: String) -> impl Fn(bool) + Send {
    let failing = opentelemetry::global::meter("leasehold")
        .u64_gauge("leasehold.reload.failing")
        .with_description("1 while changed files cannot be loaded, and older ones stay in force")
        .build();
    let labels = [KeyValue::new("files", what)];
    move |is_failing| failing.record(is_failing.into(), &labels)
}
