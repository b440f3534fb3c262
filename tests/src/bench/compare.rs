//! Measures targets in turn, and repeats.

use std::time::Duration;

use anyhow::{Context, Result};

use super::Options;
use super::load::{Load, Sample};
use super::report::{Report, Table};
use super::spread::{Spread, number};
use super::targets::Target;
use super::worker::Work;

pub struct Contender<'a> {
    name: String,
    target: Target<'a>,
    work: Work,
    clients: usize,
    /// Names its keys. With none, each turn has new ones, and inherits nothing from the one before.
    run: Option<u32>,
    samples: Vec<Sample>,
}

impl<'a> Contender<'a> {
    pub fn new(name: impl Into<String>, target: Target<'a>, work: Work, clients: usize) -> Self {
        Self { name: name.into(), target, work, clients, run: None, samples: Vec::new() }
    }

    pub fn on_keys_of(self, run: u32) -> Self {
        Self { run: Some(run), ..self }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn spread(&self, measure: impl Fn(&Sample) -> f64) -> Spread {
        Spread::of(self.samples.iter().map(measure))
    }

    pub fn rate(&self) -> Spread {
        self.spread(|sample| sample.rate)
    }

    /// Pairs the two within each repeat, which cancels a drift in the machine's speed.
    pub fn ratio_to(&self, other: &Self) -> Spread {
        Spread::of(self.samples.iter().zip(&other.samples).map(|(a, b)| a.rate / b.rate))
    }

    pub async fn measure(&self, span: Duration, options: &Options) -> Result<Sample> {
        let (connections, run) = (options.connections.get(), self.run.unwrap_or(fastrand::u32(..)));
        let workers = self.work.workers(self.target, self.clients, connections, run).await?;
        let mut load = Load::start(workers, self.target.processes());
        load.sample(options.warm_up()).await?;
        let sample = load.sample(span).await?;
        load.finish().await?;
        Ok(sample)
    }
}

/// Measures each contender once in every repeat. Every other repeat runs backwards.
pub async fn alternate(contenders: &mut [Contender<'_>], options: &Options) -> Result<()> {
    let (repeats, last) = (options.repeats.get(), contenders.len() - 1);
    for repeat in 1..=repeats {
        for turn in 0..=last {
            let contender = &mut contenders[if repeat % 2 == 1 { turn } else { last - turn }];
            let sample = contender
                .measure(options.seconds, options)
                .await
                .context(contender.name.clone())?;
            eprintln!("  {repeat}/{repeats} {:<24}{}", contender.name, sample.progress());
            contender.samples.push(sample);
        }
    }
    Ok(())
}

/// Adds the table of all that was measured, with ratios to `base`.
pub fn tabulate(
    title: &str,
    contenders: &[Contender],
    base: &Contender,
    options: &Options,
    report: &mut Report,
) {
    let unit = base.work.unit();
    let caption = format!(
        "{title}. {} × {:?} on {} connections. CPU is in µs for each {unit}.",
        options.repeats, options.seconds, options.connections
    );
    let (rate, ratio) = (format!("{unit}s/s"), format!("ratio to {}", base.name));
    let cpu = ["server CPU", "Postgres CPU", "generator CPU"];
    let mut table = Table::new(caption, ["", &rate, &ratio, "p50 ms", "p99 ms"].iter().chain(&cpu));
    for contender in contenders {
        let median = |measure: fn(&Sample) -> f64| number(contender.spread(measure).median);
        let processes = contender.target.processes();
        let if_used = |used: bool, figure: String| if used { figure } else { String::new() };
        table.rows.push(vec![
            contender.name.clone(),
            contender.rate().to_string(),
            contender.ratio_to(base).with_unit("×"),
            median(|sample| sample.p50),
            contender.spread(|sample| sample.p99).to_string(),
            if_used(!processes.servers.is_empty(), median(|sample| sample.cpu.server)),
            if_used(!processes.postgres.is_empty(), median(|sample| sample.cpu.postgres)),
            median(|sample| sample.cpu.generator),
        ]);
        report.work += contender.samples.iter().map(|sample| sample.units).sum::<usize>();
    }
    report.tables.push(table);
}
