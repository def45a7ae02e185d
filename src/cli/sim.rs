//! `simulate` and `replay`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use serde::Serialize;

use super::output::{Out, fields, or_blank, progress};
use crate::chart::{Chart, svg};
use crate::files;
use crate::model::{FeeRate, Height, Priority, Sat, ScriptKind, Unit};
use crate::node::{Bitcoind, WalletHistory};
use crate::plan::{Bidding, PastRates, Policy, Strategy};
use crate::select::Boost;
use crate::settings::{Settings, SolverName};
use crate::sim::{self, Arrivals, Blocks, Replay};

#[derive(Args)]
struct Selection {
    /// How coins are chosen [default: leverage]
    #[arg(long)]
    strategy: Option<Strategy>,
    /// What searches for them [default: native]
    #[arg(long)]
    solver: Option<SolverName>,
    /// M, the most payouts in a transaction [default: 50]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=i64::from(Policy::MAX_BATCH_SIZE)), value_name = "N")]
    batch_size: Option<u16>,
    /// β, the share of a change output's fee that a second transaction may overpay [default: 1]
    #[arg(long)]
    boost: Option<Boost>,
    /// The type of every coin and output [default: p2pkh]
    #[arg(long)]
    script: Option<ScriptKind>,
    /// The unit of amounts, if a file states none
    #[arg(long, ignore_case = true)]
    unit: Option<Unit>,
}

#[derive(Args)]
pub struct SimulateArgs {
    /// A CSV with an amount_sat column
    #[arg(long, value_name = "FILE")]
    coins: PathBuf,
    /// The same, in order of urgency
    #[arg(long, value_name = "FILE")]
    payouts: PathBuf,
    /// In sat/vB
    #[arg(long, value_name = "RATE")]
    fee_rate: FeeRate,
    /// Stop after this many, instead of draining the queue
    #[arg(long, value_name = "N")]
    rounds: Option<usize>,
    #[command(flatten)]
    selection: Selection,
}

#[derive(Args)]
pub struct ReplayArgs {
    /// A CSV of block, amount_sat (negative for a withdrawal), fee_rate and optionally priority
    #[arg(required_unless_present = "from_node", conflicts_with = "from_node")]
    trace: Option<PathBuf>,
    /// Use the configured wallet's own history and settings; it is only read
    #[arg(long)]
    from_node: bool,
    /// A CSV of height and clearing_rate: transactions are then bids, mined when they pay enough
    #[arg(long, value_name = "FILE", conflicts_with = "from_node")]
    market: Option<PathBuf>,
    /// How to bid on a market [default: deadline]
    #[arg(long)]
    bidding: Option<Bidding>,
    /// Never add payouts to an unconfirmed batch
    #[arg(long)]
    no_top_up: bool,
    /// How many blocks a `normal` payout may wait
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u16).range(..=1008), value_name = "N")]
    wait_blocks: u16,
    /// Never sweep coins or split change
    #[arg(long)]
    no_consolidation: bool,
    /// Always wait until the deadline, and then send everything
    #[arg(long)]
    no_timing: bool,
    /// Write a chart of fees and coins
    #[arg(long, visible_alias = "chart", value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    selection: Selection,
}

#[derive(Serialize)]
struct Compared {
    #[serde(flatten)]
    replay: Replay,
    /// What the wallet really did.
    #[serde(skip_serializing_if = "Option::is_none")]
    actual: Option<sim::Actual>,
}

impl Selection {
    fn apply(&self, policy: Policy) -> Policy {
        let policy = Policy {
            strategy: self.strategy.unwrap_or(policy.strategy),
            solver: self.solver.map_or(policy.solver, |solver| solver.with_limit(None)),
            boost: self.boost.unwrap_or(policy.boost),
            change_kind: self.script.map_or(policy.change_kind, Into::into),
            ..policy
        };
        match self.batch_size {
            Some(size) => policy.with_batch_size(size.into()),
            None => policy,
        }
    }
}

pub fn per_payout(cost: Sat, payouts: usize) -> String {
    format!(
        "{cost}{}",
        or_blank(
            cost.0.checked_div(payouts as i64).map(|each| format!(", {} a payout", Sat(each)))
        )
    )
}

pub fn simulate(args: &SimulateArgs, out: Out) -> Result<()> {
    let spinner = progress("simulating");
    let read = |path| files::load(path, |bytes| files::read_amounts(bytes, args.selection.unit));
    let (coins, payouts) = (read(&args.coins)?, read(&args.payouts)?);
    let result = sim::simulate(
        &args.selection.apply(Policy::default()),
        &coins,
        &payouts,
        args.fee_rate,
        args.rounds,
    );
    drop(spinner);
    out.show(&result, |result| {
        let rounds = &result.rounds;
        fields([
            ("Payouts paid", format!("{} of {}", result.payouts_paid, payouts.len())),
            ("Cost", per_payout(result.cost_sat, result.payouts_paid)),
            (
                "Rounds",
                format!(
                    "{} knapsack, {} leverage, {} fallback",
                    rounds.knapsack, rounds.leverage, rounds.fallback
                ),
            ),
            ("Transactions", result.transactions.len().to_string()),
            ("Planning", format!("{} µs", result.planning_micros)),
        ])
    })
}

/// What is replayed.
struct Subject {
    policy: Policy,
    trace: Vec<Arrivals>,
    market: Option<Blocks>,
    history: Option<WalletHistory>,
}

fn from_files(args: &ReplayArgs, trace: &Path) -> Result<Subject> {
    let policy = args.selection.apply(Policy::default());
    let rows = files::load(trace, |bytes| files::read_trace(bytes, args.selection.unit))?;
    let trace = sim::arrivals(&rows, policy.change_kind);
    let market = match &args.market {
        Some(path) => Some(Blocks::around(&files::load(path, files::read_market)?, &trace)?),
        None => None,
    };
    Ok(Subject { policy, trace, market, history: None })
}

async fn from_node(args: &ReplayArgs, config: &Path, report: impl Fn(String)) -> Result<Subject> {
    let settings = Settings::load(config)?;
    let node = Bitcoind(settings.node.clone());
    let history = node
        .history(|done, total| report(format!("reading transaction {done} of {total}")))
        .await?;
    let trace = sim::wallet_trace(&history)
        .context("the wallet has no confirmed payment yet, so there is nothing to replay")?;
    let first = trace[0].block.saturating_sub(PastRates::BLOCKS as Height).max(1);
    let on_block = |height| report(format!("reading block {height}, back to {first}"));
    let rates = node.clearing_rates(first, trace[trace.len() - 1].block, on_block).await?;
    let market = sim::wallet_market(&history, rates);
    if market.is_none() {
        tracing::warn!(
            "the node has pruned some of these blocks, so the wallet's own rates are used"
        );
    }
    let policy =
        args.selection.apply(Policy { change_kind: history.change_kind, ..settings.policy() });
    Ok(Subject { policy, trace, market, history: Some(history) })
}

pub async fn replay(args: &ReplayArgs, config: &Path, out: Out) -> Result<()> {
    let spinner = progress("reading");
    let Subject { mut policy, trace, market, history } = match &args.trace {
        Some(path) => from_files(args, path)?,
        None => from_node(args, config, |message| spinner.set_message(message)).await?,
    };
    policy.consolidation.enabled &= !args.no_consolidation;
    policy.fees.timing &= !args.no_timing;
    policy.top_up &= !args.no_top_up;
    policy.fees.bidding = args.bidding.unwrap_or(policy.fees.bidding);
    spinner.set_message("replaying");
    let replay = match &market {
        Some(blocks) => sim::replay_on_market(&policy, &trace, blocks, args.wait_blocks),
        None => sim::replay(&policy, &trace, args.wait_blocks),
    };
    let actual = history.map(|history| sim::Actual::of(&history, replay.closing_rate));
    drop(spinner);
    if let Some(path) = &args.svg {
        std::fs::write(path, chart(&replay))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    out.show(&Compared { replay, actual }, describe)
}

fn chart(replay: &Replay) -> String {
    let series = |value: fn(&sim::Snapshot) -> i64| {
        replay.timeline.iter().map(|at| (at.block, value(at))).collect()
    };
    let charts = [
        Chart::of_rates(replay.timeline.iter().map(|at| (at.block, at.fee_rate))),
        Chart::counting("Coins in the wallet", series(|at| at.coins as i64)),
        Chart::counting("Fees so far, sat", series(|at| at.fee_sat.0)),
    ];
    svg(&charts).into_string()
}

fn on_time(bidding: &sim::Bidding) -> String {
    let share = |priority: Priority| {
        let count = bidding.on_time[priority];
        let tenths = (count.on_time * 1000).checked_div(count.mined)?;
        Some(format!("{}.{}% of {} {priority}", tenths / 10, tenths % 10, count.mined))
    };
    Priority::ALL.into_iter().filter_map(share).collect::<Vec<_>>().join(", ")
}

fn versions(bidding: &sim::Bidding) -> String {
    let hundredths = bidding.versions_sent * 100 / bidding.versions_mined.max(1);
    format!("{}.{:02} sent for each batch that was mined", hundredths / 100, hundredths % 100)
}

fn describe(Compared { replay, actual }: &Compared) -> String {
    let step = replay.timeline.len().div_ceil(8).max(1);
    let coins: Vec<String> = replay
        .timeline
        .chunks(step)
        .filter_map(|part| Some(part.last()?.coins.to_string()))
        .collect();
    let waits = (0..).zip(&replay.waited_blocks).filter(|(_, count)| **count > 0);
    let waits: Vec<String> = waits.map(|(blocks, count)| format!("{blocks}: {count}")).collect();
    let pairs = &replay.pairs;
    fields([
        (
            "Payouts paid",
            format!("{} in {} transactions", replay.payouts_paid, replay.transactions.len()),
        ),
        ("Not paid", or_blank((replay.payouts_left > 0).then_some(replay.payouts_left))),
        ("Fees", per_payout(replay.fee_sat, replay.payouts_paid)),
        ("  for sweeping", replay.sweep_fee_sat.to_string()),
        (
            "Lifetime cost",
            format!(
                "{}, with {} coins left to spend at {}",
                replay.lifetime_cost_sat, replay.coins_left, replay.closing_rate
            ),
        ),
        ("On time", or_blank(replay.bidding.as_ref().map(on_time))),
        ("Versions", or_blank(replay.bidding.as_ref().map(versions))),
        ("Coins over time", coins.join(", ")),
        ("Payouts by blocks waited", waits.join(", ")),
        (
            "Leverage pairs",
            format!(
                "{} planned, {} released, {} refitted",
                pairs.planned, pairs.released, pairs.refitted
            ),
        ),
        ("The wallet's own fees", or_blank(actual.as_ref().map(|actual| actual.fee_sat))),
        (
            "Its lifetime cost",
            or_blank(
                actual
                    .as_ref()
                    .map(|a| format!("{}, with {} coins left", a.lifetime_cost_sat, a.coins_left)),
            ),
        ),
    ])
}
