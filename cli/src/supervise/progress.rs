//! The file in which a job's command says how far it has come.

use std::fs::OpenOptions;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use leasehold_client::RunOutput;
use nix::fcntl::OFlag;
use tempfile::TempPath;

pub const VARIABLE: &str = "LEASEHOLD_PROGRESS_FILE";
const READ_EVERY: Duration = Duration::from_millis(250);
/// The command may append to the file, so only this much of its end is read.
const TAIL_BYTES: u64 = 4096;

pub struct ProgressFile {
    /// None on a read-only file system, where a job must still run.
    path: Option<TempPath>,
    output: RunOutput,
    reported: String,
}

impl ProgressFile {
    pub fn new(output: RunOutput) -> Self {
        let file = tempfile::Builder::new().prefix("leasehold-progress-").tempfile();
        Self { path: file.ok().map(|file| file.into_temp_path()), output, reported: String::new() }
    }

    pub fn path(&self) -> &Path {
        self.path.as_deref().unwrap_or(Path::new("/dev/null"))
    }

    /// Reports each new last line while the work goes on, and once more after it.
    pub async fn read_during<T>(mut self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        loop {
            let result = tokio::time::timeout(READ_EVERY, &mut work).await;
            self.report();
            if let Ok(result) = result {
                return result;
            }
        }
    }

    fn report(&mut self) {
        let tail = self.tail().unwrap_or_default();
        let line = tail.lines().map(str::trim).rfind(|line| !line.is_empty());
        if let Some(line) = line.filter(|line| *line != self.reported) {
            let (fraction, message) = parse(line);
            self.output.progress(fraction, message);
            self.reported = line.into();
        }
    }

    fn tail(&self) -> io::Result<String> {
        // The command may have put anything at the path, and renewals run on this thread.
        let flags = OFlag::O_NONBLOCK | OFlag::O_NOFOLLOW;
        let mut file =
            OpenOptions::new().read(true).custom_flags(flags.bits()).open(self.path())?;
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(TAIL_BYTES)))?;
        let mut bytes = Vec::new();
        file.take(TAIL_BYTES).read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into())
    }
}

/// A line may start with `40%` or `2/5`. The rest is the message.
fn parse(line: &str) -> (Option<f64>, &str) {
    let (first, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
    let parts = first.strip_suffix('%').map(|part| (part, "100")).or(first.split_once('/'));
    let number = |text: &str| text.parse::<f64>().ok();
    match parts.and_then(|(part, whole)| Some(number(part)? / number(whole)?)) {
        Some(fraction) => (Some(fraction), rest.trim_start()),
        None => (None, line),
    }
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn only_a_percentage_or_a_ratio_is_a_fraction() {
        assert_eq!(parse("40%  copying"), (Some(0.4), "copying"));
        assert_eq!(parse("12.5%"), (Some(0.125), ""));
        assert_eq!(parse("2/8\ttables"), (Some(0.25), "tables"));
        for line in ["1 file copied", "in/out are swapped", "% done"] {
            assert_eq!(parse(line), (None, line));
        }
    }
}
