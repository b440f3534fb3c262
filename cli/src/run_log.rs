//! Prints a run's kept output and its progress, for `logs` and `trigger --wait`.

use std::io::Write;

use leasehold_client::proto::Run;
use leasehold_client::{Follower, RunUpdate};

use crate::failure::Failure;
use crate::output::{self, Bar, Harmless, show};

#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    Stdout,
    /// Byte for byte, controls and all.
    RawStdout,
    Stderr,
}

#[derive(Default)]
pub struct Printed {
    pub run: Run,
    pub had_output: bool,
}

pub struct RunLog {
    follower: Follower,
    target: Target,
    has_bar: bool,
    harmless: Harmless,
    within_line: bool,
}

impl RunLog {
    pub fn new(follower: Follower, target: Target) -> Self {
        Self { follower, target, has_bar: false, harmless: Harmless::default(), within_line: false }
    }

    pub fn with_bar(self) -> Self {
        Self { has_bar: true, ..self }
    }

    /// Prints what there is. With `follow` it goes on until the run and its output have ended.
    pub async fn print(mut self, follow: bool) -> Result<Printed, Failure> {
        let (mut printed, mut bar) = (Printed::default(), None);
        let mut last_attempt = None;
        loop {
            let next = self.follower.next().await;
            drop(bar.take());
            let RunUpdate { run, attempt, skipped, output, is_complete, .. } = match next {
                Err(error) if last_attempt.is_some() && error.is_unavailable() => {
                    output::note(format!("still trying: {error}"));
                    continue;
                }
                Ok(None) => return Ok(printed),
                Ok(Some(update)) => update,
                Err(error) => return Err(error.into()),
            };
            if let Some(failed) = last_attempt.replace(attempt).filter(|last| *last < attempt) {
                announce_retry(&run, failed);
            }
            self.add(skipped, &output)?;
            if is_complete || !follow {
                self.end_line()?;
            }
            // Drawing the bar would wipe a line that the output has not finished.
            bar =
                run.progress.as_ref().filter(|_| self.has_bar && !self.within_line).map(Bar::draw);
            printed = Printed { run, had_output: printed.had_output || !output.is_empty() };
            if !follow {
                return Ok(printed);
            }
        }
    }

    fn add(&mut self, skipped: u64, bytes: &[u8]) -> Result<(), Failure> {
        if skipped > 0 {
            self.end_line()?;
            output::note(format!("{skipped} bytes were not kept"));
        }
        if self.target == Target::RawStdout {
            return output::write(bytes);
        }
        let text = self.harmless.push(bytes);
        self.write(&text)
    }

    /// Ends the line, so that what follows is not taken for a part of it.
    fn end_line(&mut self) -> Result<(), Failure> {
        let text = self.harmless.finish();
        self.write(&text)?;
        self.write(if self.within_line { "\n" } else { "" })
    }

    fn write(&mut self, text: &str) -> Result<(), Failure> {
        self.within_line = text.chars().last().map_or(self.within_line, |last| last != '\n');
        if self.target == Target::Stderr {
            let _ = std::io::stderr().write_all(text.as_bytes());
            return Ok(());
        }
        output::write(text)
    }
}

fn announce_retry(run: &Run, failed: i32) {
    let earlier = run.earlier_attempts.iter().find(|attempt| attempt.attempt == failed);
    let result = earlier.map(show::attempt_result).unwrap_or_default();
    output::note(format!("attempt {failed} did not succeed, so another follows: {result}"));
}
