//! The one thread on which every client renews and releases.
//!
//! The application's runtime will not do: it may be blocked by the very work that a lease guards,
//! and a guard may be dropped when it is gone.

use std::{future, io, sync::Mutex, thread};

use tokio::runtime::{Builder, Handle};

use crate::{Error, Result, locked};

/// The thread's runtime, started at first use.
pub(crate) fn runtime() -> Result<Handle> {
    static RUNTIME: Mutex<Option<Handle>> = Mutex::new(None);
    let mut runtime = locked(&RUNTIME);
    if let Some(handle) = &*runtime {
        return Ok(handle.clone());
    }
    let failed = |error| Error::Config(format!("cannot start the thread for renewals: {error}"));
    Ok(runtime.insert(start().map_err(failed)?).clone())
}

fn start() -> io::Result<Handle> {
    // The runtime is made on its own thread, because dropping it here on an error would panic.
    let (sender, receiver) = std::sync::mpsc::channel();
    thread::Builder::new().name("leasehold".into()).spawn(move || {
        match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                let _ = sender.send(Ok(runtime.handle().clone()));
                runtime.block_on(future::pending())
            }
            Err(error) => drop(sender.send(Err(error))),
        }
    })?;
    receiver.recv().map_err(io::Error::other)?
}
