//! The benchmarks: `cargo bench -- NAME`. Each runs its baseline too, and prints a table.

mod backlog;
mod bdk;
mod careful;
mod data;
mod intake;
mod lifetime;
mod live;
mod load;
mod market;
mod paper;
mod readers;
mod restore;
mod scenarios;
mod sendmany;
mod soak;
mod speed;
mod standby;

use std::path::PathBuf;
use std::time::Instant;

use clap::Parser;
use data::Instances;

#[derive(Parser)]
struct Arguments {
    /// Cargo passes this
    #[arg(long, global = true, hide = true)]
    bench: bool,
    #[command(subcommand)]
    name: Option<Name>,
}

#[derive(clap::Subcommand)]
enum Name {
    /// The paper's tables
    Paper(paper::Options),
    /// Regrouping beside the floor
    Regroup(Instances),
    /// Cost and speed beside bdk_coin_select
    Bdk(Instances),
    /// A planning round beside fundrawtransaction
    Round(Instances),
    /// Draining ten times the payouts from ten times the coins
    Scaling,
    /// Cost on real blocks beside a careful script and sendmany; the folder has market/ and bustabit.csv
    Market { folder: PathBuf },
    /// What each part adds to that
    MarketParts { folder: PathBuf },
    /// Knapsack, leverage and regroup beside fallback; market/ also has exchange-YEAR.csv
    Strategies { folder: PathBuf },
    /// The real daemon on those blocks, with a full mempool and a second node that mines
    Live(live::Options),
    /// Cycles with many payouts unconfirmed under a rising floor
    Backlog {
        #[arg(default_value_t = 20_000)]
        payouts: usize,
    },
    /// Lifetime cost beside sendmany, on a trace or on generated wallets
    Lifetime { trace: Option<PathBuf> },
    /// What each part adds to the lifetime saving
    Parts { trace: Option<PathBuf> },
    /// Queue to mempool, beside a sendmany loop
    Throughput,
    /// 15,000 payouts, then ten times that
    Exchange,
    /// Commands with a million settled payouts
    Settled,
    /// Idle cycles on 50,000 coins
    Idle,
    /// A high payout's delay under each kind of reader
    Readers(readers::Options),
    /// API submissions beside bare commits
    Intake,
    /// PostgreSQL beside SQLite and bare commits, and the time to take over
    Standby,
    /// The audit's memory on a long history
    Audit {
        #[arg(default_value_t = 1_000_000)]
        payouts: usize,
    },
    /// A restore beside a new database's first reading of the wallet
    Restore {
        #[arg(default_value_t = 100_000)]
        payouts: usize,
    },
    /// A moving market, with restarts, kills and takeovers
    Soak(soak::Options),
}

fn main() {
    match Arguments::parse().name {
        Some(Name::Paper(options)) => paper::tables(&options),
        Some(Name::Regroup(instances)) => paper::regroup(&instances),
        Some(Name::Bdk(instances)) => bdk::compare(&instances),
        Some(Name::Round(instances)) => speed::round(&instances),
        Some(Name::Scaling) => speed::scaling(),
        Some(Name::Market { folder }) => market::compare(&folder),
        Some(Name::MarketParts { folder }) => market::parts(&folder),
        Some(Name::Strategies { folder }) => market::strategies(&folder),
        Some(Name::Live(options)) => live::compare(&options),
        Some(Name::Backlog { payouts }) => backlog::run(payouts),
        Some(Name::Lifetime { trace }) => lifetime::compare(trace),
        Some(Name::Parts { trace }) => lifetime::parts(trace),
        Some(Name::Throughput) => load::throughput(),
        Some(Name::Exchange) => load::exchange(),
        Some(Name::Settled) => load::settled(),
        Some(Name::Idle) => load::idle(),
        Some(Name::Readers(options)) => readers::run(options),
        Some(Name::Intake) => intake::compare(),
        Some(Name::Standby) => standby::compare(),
        Some(Name::Audit { payouts }) => load::audit(payouts),
        Some(Name::Restore { payouts }) => restore::run(payouts),
        Some(Name::Soak(options)) => soak::run(options),
        None => println!("Name a benchmark; `cargo bench -- --help` lists them."),
    }
}

/// Starts a table in Markdown. Its rows are printed as they are measured.
fn heading(columns: &str) {
    println!("\n| {columns} |\n|{}", "---|".repeat(columns.split('|').count()));
}

fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// A figure of a process's memory in MB: `VmRSS` is the present one, and `VmHWM` the peak.
fn megabytes(process: &payoutd_testkit::Running, figure: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.0.id())).unwrap();
    let line = status.lines().find(|line| line.starts_with(figure)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6
}
