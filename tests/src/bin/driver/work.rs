//! Work that writes what it does to the suite's ledger.

use std::fs::OpenOptions;
use std::io::Write;

use leasehold_tests::conformance::STEP;
use leasehold_tests::conformance::protocol::Work;
use tokio::time::sleep;

/// One spell of work. Dropping it before it has finished is how the client tells it to stop.
pub struct Worker {
    work: Work,
    /// Keys and tokens.
    leases: Vec<(String, i64)>,
    has_finished: bool,
}

impl Worker {
    pub fn new(work: &Work, leases: impl IntoIterator<Item = (String, i64)>) -> Self {
        let leases = leases.into_iter().collect();
        let worker = Self { work: work.clone(), leases, has_finished: false };
        worker.write("begin");
        worker
    }

    pub async fn steps(self) -> Result<(), &'static str> {
        self.steps_heedless_of(|| false).await
    }

    /// Notes when it is told to stop, and goes on.
    pub async fn steps_heedless_of(
        mut self,
        is_told: impl Fn() -> bool,
    ) -> Result<(), &'static str> {
        let is_ordered = |order| self.work.order_file(self.leases[0].1, order).exists();
        let mut was_told = false;
        for _ in 0..self.work.steps.unwrap_or(usize::MAX) {
            if !was_told && is_told() {
                was_told = true;
                self.write("told");
            }
            if is_ordered("done") || is_ordered("fail") {
                break;
            }
            self.write("step");
            sleep(STEP).await;
        }
        let result = if is_ordered("fail") { Err("planned failure") } else { Ok(()) };
        self.has_finished = true;
        result
    }

    fn write(&self, mark: &str) {
        let Work { ledger, name, .. } = &self.work;
        let mut file = OpenOptions::new().append(true).create(true).open(ledger).expect("a ledger");
        for (key, token) in &self.leases {
            file.write_all(format!("{name} {key} {token} {mark}\n").as_bytes()).expect("room");
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if !self.has_finished {
            self.write("told");
        }
        self.write("end");
    }
}
