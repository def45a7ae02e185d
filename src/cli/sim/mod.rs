//! `simulate` and `replay`.

mod report;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
pub use report::per_payout;
use report::{Compared, chart, describe};

use super::output::{Out, fields, progress};
use crate::files;
use crate::model::{FeeRate, Height, ScriptKind, Unit};
use crate::node::{Bitcoind, WalletHistory};
use crate::plan::{Bidding, PastRates, Policy, Strategy};
use crate::select::Boost;
use crate::settings::{Settings, SolverName};
use crate::sim::{self, Arrivals, Blocks};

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
    /// Give the planner a model of the mempool. It is made from the market's blocks, so it knows the
    /// future, unless the file has a next_block_rate column
    #[arg(long, requires = "market")]
    mempool: bool,
    /// How to bid on a market [default: deadline]
    #[arg(long)]
    bidding: Option<Bidding>,
    /// Never add payouts to an unconfirmed batch
    #[arg(long)]
    no_top_up: bool,
    /// How many blocks a `normal` payout may wait. The daemon's default, ten minutes, is 1
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u16).range(..=1008), value_name = "N")]
    wait_blocks: u16,
    /// Never sweep coins or split change
    #[arg(long)]
    no_consolidation: bool,
    /// Without effect; accepted so that older scripts run
    #[arg(long, hide = true)]
    no_timing: bool,
    /// Write a chart of fees and coins
    #[arg(long, visible_alias = "chart", value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    selection: Selection,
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
    policy.top_up &= !args.no_top_up;
    policy.fees.bidding = args.bidding.unwrap_or(policy.fees.bidding);
    spinner.set_message("replaying");
    let replay = match &market {
        Some(blocks) => {
            sim::replay_on_market(&policy, &trace, blocks, args.wait_blocks, args.mempool)
        }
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
