//! What commands print: tables for people, proto3 JSON for programs, notes on stderr.

mod bar;
mod harmless;
mod json;
pub mod show;
mod table;

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::os::fd::AsFd;

use anyhow::Context;
use leasehold_proto::text::escape;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::Signal;

pub use self::bar::Bar;
pub use self::harmless::Harmless;
pub use self::json::to_json;
pub use self::table::Table;
use crate::failure::{Failure, code};

const NOTE_PATIENCE_MS: u16 = 2000;

#[derive(clap::Args, Clone, Copy)]
pub struct Format {
    /// Print proto3 JSON, one message a line
    #[arg(long)]
    pub json: bool,
}

impl Format {
    /// Prints a message of the type `name`, or else the sentence that sums it up.
    pub fn print(
        self,
        name: &str,
        message: &impl prost::Message,
        sentence: impl Display,
    ) -> Result<(), Failure> {
        if self.json { json_line(name, message) } else { line(sentence) }
    }
}

/// Writes trusted bytes to stdout. When the reader has left, the command ends without a word.
pub fn write(bytes: impl AsRef<[u8]>) -> Result<(), Failure> {
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(bytes.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => {
            Err(Failure::silent(code::after(Signal::SIGPIPE)))
        }
        result => Ok(result.context("cannot write to stdout")?),
    }
}

/// Prints one line, whatever the text holds.
pub fn line(text: impl Display) -> Result<(), Failure> {
    write(escape(&text.to_string()) + "\n")
}

pub fn json_line(name: &str, message: &impl prost::Message) -> Result<(), Failure> {
    write(to_json(name, message)? + "\n")
}

/// Tells the person at the terminal something, leaving stdout to the result. If stderr takes
/// nothing, the note is left out: a process that is stuck in a write cannot be told to stop.
pub fn note(text: impl Display) {
    let line = format!("leasehold: {}\n", escape(&text.to_string()));
    let mut stderr = std::io::stderr();
    // In short steps, since a signal ends a step early.
    let has_room = (0..NOTE_PATIENCE_MS / 100).any(|_| {
        let room = poll(&mut [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)], 100u16);
        !matches!(room, Ok(0) | Err(Errno::EINTR))
    });
    if has_room {
        let _ = stderr.write_all(line.as_bytes());
    }
}
