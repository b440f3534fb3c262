//! Hand-offs among real clients that are given two servers, against the same with one.

use std::fs;
use std::net::Ipv4Addr;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use leasehold_client::Client;
use tempfile::NamedTempFile;
use tokio::process::Command;

use crate::bench::ledger::Ledger;
use crate::bench::load::Load;
use crate::bench::report::{Report, Table};
use crate::bench::spread::{Spread, number};
use crate::bench::targets::Locker;
use crate::bench::usage::Processes;
use crate::bench::worker::Worker;
use crate::bench::{Bench, Options};
use crate::{ProxyKind, ReverseProxy, Server, command, command_with_hosts};

const WAITERS: usize = 64;
const TARGET: f64 = 0.9;
const ADDRESSES: [Ipv4Addr; 2] = [Ipv4Addr::new(127, 0, 0, 1), Ipv4Addr::new(127, 0, 0, 2)];

/// What leads clients to some servers.
enum Way {
    /// A file of hosts with one name for them all, and their port.
    Name(NamedTempFile, u16),
    Proxy(Box<ReverseProxy>),
}

impl Way {
    async fn to(servers: &[Server], proxy: Option<ProxyKind>) -> Result<Self> {
        let addresses: Vec<_> = servers.iter().map(Server::address).collect();
        if let Some(kind) = proxy {
            // The documented configurations have two entries, so a lone server is in both.
            let ends = [addresses[0], addresses[addresses.len() - 1]];
            return Ok(Self::Proxy(Box::new(ReverseProxy::as_documented(kind, ends).await)));
        }
        let hosts = NamedTempFile::new()?;
        let lines = addresses.iter().map(|address| format!("{} locks.test\n", address.ip()));
        fs::write(&hosts, lines.collect::<String>())?;
        Ok(Self::Name(hosts, addresses[0].port()))
    }

    /// The clients get a process of their own, since only that can be given its own hosts.
    fn clients(&self) -> Result<Command> {
        let program = std::env::current_exe()?;
        let (mut clients, endpoint) = match self {
            Self::Name(hosts, port) => {
                (command_with_hosts(program, hosts.path()), format!("locks.test:{port}"))
            }
            Self::Proxy(proxy) => (command(program), proxy.endpoint()),
        };
        clients.args(["--hand-off-at", &endpoint]).kill_on_drop(true);
        Ok(clients)
    }

    /// Gives the hand-offs that were counted, and their rate.
    async fn measure(&self, options: &Options) -> Result<(usize, f64)> {
        let mut clients = self.clients()?;
        clients.arg(format!("--seconds={}", options.seconds.as_secs_f64()));
        clients.arg(format!("--max-clients={}", options.clients(WAITERS)));
        let output = clients.output().await.context("cannot start the clients")?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(serde_json::from_slice(&output.stdout)?)
    }
}

pub async fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let Bench { options, postgres, .. } = bench;
    let databases = [postgres.database().await, postgres.database().await];
    let one = Server::builder(&databases[0].url()).start_at(&ADDRESSES[..1]).await;
    let two = Server::builder(&databases[1].url()).start_at(&ADDRESSES).await;
    let (waiters, repeats) = (options.clients(WAITERS), options.repeats.get());
    let title = format!("Hand-offs among Rust clients, {waiters} waiters, 2 servers");
    let caption = format!("{title}. {repeats} × {:?}, in hand-offs/s.", options.seconds);
    let mut table = Table::new(caption, ["", "one server", "two servers", "ratio"]);

    for (name, proxy) in [
        ("by name", None),
        ("through nginx", Some(ProxyKind::Nginx)),
        ("through HAProxy", Some(ProxyKind::Haproxy)),
    ] {
        let ways = [Way::to(&one, proxy).await?, Way::to(&two, proxy).await?];
        let mut rates = vec![[0.0; 2]; repeats];
        for (repeat, pair) in rates.iter_mut().enumerate() {
            for side in [repeat % 2, 1 - repeat % 2] {
                let (hand_offs, rate) = ways[side].measure(options).await.context(name)?;
                eprintln!("  {}/{repeats} {name}, {}: {}/s", repeat + 1, side + 1, number(rate));
                report.work += hand_offs;
                pair[side] = rate;
            }
        }
        let [alone, both] = [0, 1].map(|side| Spread::of(rates.iter().map(|pair| pair[side])));
        let ratio = Spread::of(rates.iter().map(|[alone, both]| both / alone));
        let figure = ratio.with_unit("×");
        table.rows.push(vec![name.into(), alone.to_string(), both.to_string(), figure.clone()]);
        let target = format!("{TARGET}× one server");
        report.goal(format!("{title}, {name}"), figure, &target, Some(ratio.median >= TARGET));
    }
    report.tables.push(table);
    Ok(())
}

/// The clients' process. Each has its own connections and chooses its server by itself.
pub async fn hand_off_at(endpoint: &str, options: &Options) -> Result<()> {
    let ledger = Rc::new(Ledger::new(format!("key/{:08x}", fastrand::u32(..))));
    let mut workers = Vec::new();
    for _ in 0..=options.clients(WAITERS) {
        let locker = Locker::Client(Client::connect(endpoint).await?, None);
        workers.push(Worker::HandOff(locker, ledger.clone()));
    }
    let mut load = Load::start(workers, Processes::default());
    load.sample(options.warm_up()).await?;
    let sample = load.sample(options.seconds).await?;
    load.finish().await?;
    println!("{}", serde_json::to_string(&(sample.units, sample.rate))?);
    Ok(())
}
