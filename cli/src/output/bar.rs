//! A run's progress, on the last line of a terminal.

use indicatif::{ProgressBar, ProgressStyle};
use leasehold_proto::text::escape;
use leasehold_proto::v1::Progress;

const STEPS: u64 = 1000;

/// It is drawn on stderr, if that is a terminal, and is wiped when it is dropped.
pub struct Bar(ProgressBar);

impl Bar {
    pub fn draw(progress: &Progress) -> Self {
        let template = match progress.fraction {
            Some(_) => "[{bar:30}] {percent:>3}% {wide_msg}",
            None => "{wide_msg}",
        };
        let style = ProgressStyle::with_template(template).expect("a valid template");
        let bar = ProgressBar::new(STEPS)
            .with_style(style.progress_chars("=> "))
            .with_position((progress.fraction.unwrap_or_default() * STEPS as f64).round() as u64)
            .with_message(escape(&progress.message));
        bar.tick();
        Self(bar)
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
