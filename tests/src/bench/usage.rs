//! What processes use, and what they run on, as `/proc` tells it.

use std::{env, fs};

use anyhow::{Context, Result};

/// Linux counts CPU time in hundredths of a second.
const MICROS_PER_TICK: f64 = 10_000.0;
pub const MEGABYTE: f64 = 1e6;

/// The processes behind a target.
#[derive(Clone, Default)]
pub struct Processes {
    pub servers: Vec<u32>,
    /// A primary, and any standby.
    pub postgres: Vec<u32>,
}

/// CPU time in microseconds.
#[derive(Clone, Copy)]
pub struct Cpu {
    pub server: f64,
    pub postgres: f64,
    pub generator: f64,
}

impl Processes {
    pub fn cpu(&self) -> Cpu {
        Cpu {
            server: self.servers.iter().map(|pid| cpu_with_children(*pid)).sum(),
            postgres: self.postgres.iter().map(|pid| cpu_with_children(*pid)).sum(),
            generator: cpu(std::process::id(), 2),
        }
    }
}

impl Cpu {
    /// What was used since `before`, for each of `units`.
    pub fn since(self, before: Self, units: f64) -> Self {
        Self {
            server: (self.server - before.server) / units,
            postgres: (self.postgres - before.postgres) / units,
            generator: (self.generator - before.generator) / units,
        }
    }
}

/// Children that have ended count too: their time passes to their parent.
fn cpu_with_children(pid: u32) -> f64 {
    let own = cpu(pid, 4);
    let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children"));
    let children = children.expect("a kernel that lists a process's children");
    own + children.split_whitespace().flat_map(str::parse).map(|pid| cpu(pid, 2)).sum::<f64>()
}

/// The sum of the first `fields` of utime, stime, cutime and cstime. Zero once a process is gone.
fn cpu(pid: u32, fields: usize) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let after_name = stat.rsplit(')').next().unwrap_or_default();
    let ticks = after_name.split_whitespace().skip(11).take(fields).flat_map(str::parse::<f64>);
    ticks.sum::<f64>() * MICROS_PER_TICK
}

/// Resident memory, the program's own code included.
pub fn resident_megabytes(pid: u32) -> Result<f64> {
    megabytes(&format!("/proc/{pid}/status"), "VmRSS")
}

/// The most that [`resident_megabytes`] has been.
pub fn peak_megabytes(pid: u32) -> Result<f64> {
    megabytes(&format!("/proc/{pid}/status"), "VmHWM")
}

fn megabytes(path: &str, name: &str) -> Result<f64> {
    Ok(field(path, name)?.trim_end_matches(" kB").parse::<f64>()? * 1024.0 / MEGABYTE)
}

fn field(path: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.split_once(':'));
    Ok(value.with_context(|| format!("no {name} in {path}"))?.1.trim().into())
}

pub fn machine() -> Result<String> {
    let cores = std::thread::available_parallelism()?;
    let model = field("/proc/cpuinfo", "model name").unwrap_or(env::consts::ARCH.into());
    let build = if cfg!(debug_assertions) { "DEBUG" } else { "release" };
    Ok(format!("{cores} cores of {model}; data on {}; {build} build", file_system()?))
}

/// The kind of file system under the temporary directory, where both targets keep their data.
fn file_system() -> Result<String> {
    let directory = env::temp_dir().canonicalize()?;
    let mounts = fs::read_to_string("/proc/mounts")?;
    let mounts = mounts.lines().filter_map(|line| {
        let mut fields = line.split(' ').skip(1);
        fields.next().filter(|point| directory.starts_with(point)).zip(fields.next())
    });
    Ok(match mounts.max_by_key(|(point, _)| point.len()) {
        Some((_, "tmpfs")) => "tmpfs, WHERE FSYNC DOES NOTHING (set TMPDIR)".into(),
        Some((_, kind)) => kind.into(),
        None => "an unknown file system".into(),
    })
}
