//! Keeps a command's output, and passes it on to the wrapper's own streams.

use std::fs::File;
use std::io::{self, ErrorKind, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use leasehold_client::RunOutput;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use tokio::sync::watch;

use super::Signals;
use crate::output;

/// How long a wrapper that was told to stop bears with a stream or a service that takes nothing.
const LONGEST_STALL: Duration = Duration::from_secs(5);
const FULL_STREAM_PAUSE: Duration = Duration::from_millis(10);
/// The size of a pipe and of a read. It is well under what is kept, or what waits in one stream's
/// pipe would push out the last words of the other.
const PIECE: usize = 16 << 10;
/// Pieces that may be read ahead of a slow stream, while the command runs and once it has ended.
/// The latter is as much as any pipe holds.
const AHEAD: usize = 2;
const AHEAD_AT_THE_END: usize = 64;

/// The output that was read, and that the wrapper's own streams have yet to take.
#[derive(Clone, Default)]
pub struct Backlog(watch::Sender<Pieces>);

#[derive(Default)]
struct Pieces {
    read: u64,
    passed_on: u64,
}

impl Backlog {
    /// Waits until the streams have taken what is there now. After a request to stop, it waits only
    /// while they make progress.
    pub async fn clear(&self, signals: &mut Signals) {
        let (read, mut pieces) = (self.0.borrow().read, self.0.subscribe());
        while pieces.borrow_and_update().passed_on < read {
            tokio::select! {
                _ = pieces.changed() => {}
                () = patience_after_stop(signals) => {
                    return output::note("nothing reads the output, so its end is cut");
                }
            }
        }
    }
}

async fn patience_after_stop(signals: &mut Signals) {
    signals.stop().await;
    tokio::time::sleep(LONGEST_STALL).await;
}

pub struct Tee {
    output: RunOutput,
    pipes: Vec<Arc<Pipe>>,
}

impl Tee {
    pub fn new(output: RunOutput) -> Self {
        Self { output, pipes: Vec::new() }
    }

    /// Gives the pipes that become the command's stdout and stderr.
    pub fn copy_streams(&mut self, backlog: &Backlog) -> io::Result<[PipeWriter; 2]> {
        let own_out = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let own_err = File::from(io::stderr().as_fd().try_clone_to_owned()?);
        let identity = |file: &File| file.metadata().map(|found| (found.dev(), found.ino()));
        // Only a pipe that they share can keep the order between the two.
        let is_one_stream = identity(&own_out)? == identity(&own_err)?;
        let out = self.copy_to(own_out, backlog)?;
        let err = if is_one_stream { out.try_clone()? } else { self.copy_to(own_err, backlog)? };
        Ok([out, err])
    }

    fn copy_to(&mut self, mut own: File, backlog: &Backlog) -> io::Result<PipeWriter> {
        let (reader, writer) = io::pipe()?;
        fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        // It fails only for a user whose pipes are smaller already.
        #[cfg(target_os = "linux")]
        let _ = fcntl(&writer, FcntlArg::F_SETPIPE_SZ(PIECE as i32));
        let ((allowance, allowed), (pieces, unwritten)) = (channel(), channel::<Vec<u8>>());
        (0..AHEAD).for_each(|_| _ = allowance.send(()));
        // A reader that has stalled must hold up only the command, as it would without this.
        let counts = backlog.0.clone();
        std::thread::Builder::new().spawn(move || {
            // The command may have the terminal, and this write must not suspend the renewals.
            let _ = SigSet::from(Signal::SIGTTOU).thread_block();
            for piece in unwritten {
                pass_on(&piece, &mut own);
                counts.send_modify(|counts| counts.passed_on += 1);
                let _ = allowance.send(());
            }
        })?;
        let (output, backlog) = (Mutex::new(self.output.clone()), backlog.clone());
        let pipe = Arc::new(Pipe { reader, output, pieces, backlog });
        self.pipes.push(pipe.clone());
        std::thread::Builder::new()
            .spawn(move || allowed.iter().take_while(|()| pipe.await_piece()).count())?;
        Ok(writer)
    }

    pub async fn finish(self, signals: &mut Signals) {
        // What is still in the pipes says why the command failed, so it must not wait for a stream.
        // Nor for the pipes to close, since a daemon that was left behind may keep them open.
        for pipe in self.pipes {
            (0..AHEAD_AT_THE_END).take_while(|_| pipe.take_piece().is_ok_and(|more| more)).count();
        }
        let cause = tokio::select! {
            result = self.output.finish() => result.err().map(|error| error.to_string()),
            () = patience_after_stop(signals) => Some("the runner was told to stop".into()),
        };
        if let Some(cause) = cause {
            output::note(format!("the end of the output was not kept: {cause}"));
        }
    }
}

/// One of the command's streams, and where its output goes.
struct Pipe {
    reader: PipeReader,
    /// Locked from a read on, so that two readers keep the order.
    output: Mutex<RunOutput>,
    pieces: Sender<Vec<u8>>,
    backlog: Backlog,
}

impl Pipe {
    /// False at the pipe's end.
    fn await_piece(&self) -> bool {
        loop {
            let readable = PollFd::new(self.reader.as_fd(), PollFlags::POLLIN);
            let _ = poll(&mut [readable], PollTimeout::NONE);
            match self.take_piece() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return result.unwrap_or(false),
            }
        }
    }

    /// As `await_piece`, but it fails if nothing is there.
    fn take_piece(&self) -> io::Result<bool> {
        let mut output = self.output.lock().unwrap_or_else(PoisonError::into_inner);
        let mut piece = [0; PIECE];
        let count = (&self.reader).read(&mut piece)?;
        if count > 0 {
            output.write_all(&piece[..count])?;
            self.backlog.0.send_modify(|counts| counts.read += 1);
            let _ = self.pieces.send(piece[..count].to_vec());
        }
        Ok(count > 0)
    }
}

/// A stream that is closed or full does not keep the output from being kept.
fn pass_on(mut bytes: &[u8], own: &mut File) {
    while !bytes.is_empty() {
        match own.write(bytes) {
            // Whoever shares the stream may have made it non-blocking.
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                std::thread::sleep(FULL_STREAM_PAUSE)
            }
            Ok(0) | Err(_) => return,
            Ok(count) => bytes = &bytes[count..],
        }
    }
}
