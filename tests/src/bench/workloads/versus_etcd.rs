//! The workloads that Leasehold and etcd both run: replicated as in production, and on one node.

use anyhow::Result;
use futures_util::future::OptionFuture;

use super::FULL_LOAD;
use crate::bench::Bench;
use crate::bench::compare::{Contender, alternate, tabulate};
use crate::bench::report::Report;
use crate::bench::targets::Target;
use crate::bench::targets::ceiling::Ceiling;
use crate::bench::targets::etcd::Etcd;
use crate::bench::targets::leasehold::Leasehold;
use crate::bench::targets::sql::PlainSql;
use crate::bench::worker::{KEYS_PER_CLAIM, Work};

/// The share of the baseline's rate that every workload must keep.
const OF_BASELINE: f64 = 0.95;

pub struct Row {
    pub clients: usize,
    pub servers: usize,
    /// The multiple of etcd's rate to reach, when both are replicated.
    pub target: Option<f64>,
}

/// Everything that a row compares.
struct Field {
    replicated: Leasehold,
    three_nodes: Etcd,
    alone: Leasehold,
    one_node: Etcd,
    baseline: Option<Leasehold>,
}

impl Field {
    async fn start(row: &Row, bench: &Bench, report: &mut Report) -> Result<Self> {
        let (etcd, baseline) = (&bench.options.etcd, bench.options.baseline.as_deref());
        let (three_nodes, one_node) = tokio::try_join!(Etcd::start(etcd, 3), Etcd::start(etcd, 1))?;
        report.setting += &format!("; etcd {}", one_node.version);
        let start = |program| Leasehold::start_program(program, &bench.postgres, row.servers);
        let (replicated, alone, baseline) = tokio::join!(
            Leasehold::start(&bench.replicated, row.servers),
            Leasehold::start(&bench.postgres, row.servers),
            OptionFuture::from(baseline.map(start)),
        );
        Ok(Self { replicated, three_nodes, alone, one_node, baseline })
    }

    /// Each load is a kind of work and its number of clients.
    fn contenders(&self, ours: (Work, usize), theirs: (Work, usize)) -> Vec<Contender<'_>> {
        let new = |name, target, (work, clients)| Contender::new(name, target, work, clients);
        let mut all = vec![
            new("Leasehold, with a standby", Target::Leasehold(&self.replicated), ours),
            new("etcd, three nodes", Target::Etcd(&self.three_nodes), theirs),
            new("Leasehold", Target::Leasehold(&self.alone), ours),
            new("etcd, one node", Target::Etcd(&self.one_node), theirs),
        ];
        all.extend(self.baseline.iter().map(|old| new("baseline", Target::Leasehold(old), ours)));
        all
    }
}

impl Row {
    /// `all` begins as [`Field::contenders`] has it.
    async fn compare(
        &self,
        title: &str,
        mut all: Vec<Contender<'_>>,
        bench: &Bench,
        report: &mut Report,
    ) -> Result<()> {
        alternate(&mut all, &bench.options).await?;
        tabulate(title, &all, &all[1], &bench.options, report);
        let mut goal = |setting, ours: &Contender, theirs: &Contender, target: Option<f64>| {
            let ratio = ours.ratio_to(theirs);
            let wanted = target.map(|target| format!("{target}× {}", theirs.name()));
            let met = target.map(|target| ratio.median >= target);
            let figure = ratio.with_unit("×");
            report.goal(format!("{title}{setting}"), figure, &wanted.unwrap_or_default(), met);
        };
        goal(": on one node", &all[2], &all[3], None);
        if bench.options.baseline.is_some() {
            goal(": to the baseline", &all[2], &all[4], Some(OF_BASELINE));
        }
        goal("", &all[0], &all[1], self.target);
        report.goals.last_mut().expect("it was just added").ratio = Some(all[0].ratio_to(&all[1]));
        Ok(())
    }

    fn title(&self, work: &str, count: usize, noun: &str) -> String {
        let plural = if count == 1 { "" } else { "s" };
        match self.servers {
            1 => format!("{work}, {count} {noun}{plural}"),
            servers => format!("{work}, {count} {noun}{plural}, {servers} servers"),
        }
    }
}

pub async fn cycles(work: Work, row: Row, bench: &Bench, report: &mut Report) -> Result<()> {
    let clients = bench.options.clients(row.clients);
    let field = Field::start(&row, bench, report).await?;
    let references = match (work, row.servers) {
        (Work::Cycles, 1) => {
            Some((PlainSql::start(&bench.postgres, clients).await?, Ceiling::start().await?))
        }
        _ => None,
    };
    let mut all = field.contenders((work, clients), (work, clients));
    if let Some((sql, ceiling)) = &references {
        all.push(Contender::new("plain SQL", Target::Sql(sql), work, clients));
        all.push(Contender::new("gRPC ceiling", Target::Ceiling(ceiling), work, clients));
    }
    let what = match work {
        Work::NewKeys => "A new key for each cycle",
        Work::Balanced(_) => "Each call to either server",
        _ => "Acquire + Release",
    };
    row.compare(&row.title(what, clients, "client"), all, bench, report).await
}

pub async fn hand_offs(row: Row, bench: &Bench, report: &mut Report) -> Result<()> {
    let waiters = bench.options.clients(row.clients);
    let (field, load) = (Field::start(&row, bench, report).await?, (Work::HandOffs, waiters + 1));
    let title = row.title("Hand-offs on one key", waiters, "waiter");
    row.compare(&title, field.contenders(load, load), bench, report).await
}

pub async fn claim(row: Row, bench: &Bench, report: &mut Report) -> Result<()> {
    let field = Field::start(&row, bench, report).await?;
    // etcd has no batches, so its part is cycles at full load.
    let [ours, theirs] = [row.clients, FULL_LOAD].map(|clients| bench.options.clients(clients));
    let all = field.contenders((Work::Claims, ours), (Work::Cycles, theirs));
    let title = format!("Claim + BatchRelease, {KEYS_PER_CLAIM} keys a call");
    row.compare(&title, all, bench, report).await
}
