//! `simulate` and `replay`.

mod report;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
pub use report::per_payout;
use report::{chart, describe, with_report};

use super::output::{Out, fields, progress};
use super::shadow;
use crate::files;
use crate::model::{FeeRate, ScriptKind, Unit};
use crate::plan::{Bidding, Policy, Strategy};
use crate::select::Boost;
use crate::settings::{Settings, SolverName};
use crate::shadow::{Watcher, compare};
use crate::sim::{self, Blocks};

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
    /// With --from-node, leave out the transfers to this address or ranged descriptor. May be repeated
    #[arg(long, value_name = "ADDRESS", conflicts_with = "trace")]
    exclude: Vec<String>,
    /// A CSV of height and clearing_rate: transactions are then bids, mined when they pay enough
    #[arg(long, value_name = "FILE", conflicts_with = "from_node")]
    market: Option<PathBuf>,
    /// Give the planner a model of the mempool. It is made from the market's blocks, so it knows the
    /// future, unless the file has a next_block_rate column
    #[arg(long, requires = "market")]
    mempool: bool,
    /// Let a mempool min fee rise in spikes, and evict the bids below it. --mempool does that too
    #[arg(long, requires = "market")]
    evictions: bool,
    /// How to bid on a market [default: deadline]
    #[arg(long)]
    bidding: Option<Bidding>,
    /// Never add payouts to an unconfirmed batch
    #[arg(long)]
    no_top_up: bool,
    /// How many blocks a `normal` payout may wait. The daemon's default, ten minutes, is 1
    /// [default: 0, or with --from-node what the settings say]
    #[arg(long, value_parser = clap::value_parser!(u16).range(..=1008), value_name = "N")]
    wait_blocks: Option<u16>,
    /// Never sweep coins or split change
    #[arg(long)]
    no_consolidation: bool,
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

impl ReplayArgs {
    fn apply(&self, policy: Policy) -> Policy {
        let mut policy = self.selection.apply(policy);
        policy.consolidation.enabled &= !self.no_consolidation;
        policy.top_up &= !self.no_top_up;
        policy.fees.bidding = self.bidding.unwrap_or(policy.fees.bidding);
        policy
    }
}

pub async fn replay(args: &ReplayArgs, config: &Path, out: Out) -> Result<()> {
    let Some(trace) = &args.trace else { return from_node(args, config, out).await };
    let spinner = progress("replaying");
    let (policy, wait_blocks) = (args.apply(Policy::default()), args.wait_blocks.unwrap_or(0));
    let rows = files::load(trace, |bytes| files::read_trace(bytes, args.selection.unit))?;
    let trace = sim::arrivals(&rows, policy.change_kind);
    let replay = match &args.market {
        Some(path) => {
            let blocks = Blocks::around(&files::load(path, files::read_market)?, &trace)?;
            let is_hidden = args.evictions && !args.mempool;
            let mempool = if is_hidden { sim::MempoolModel::Evicting } else { args.mempool.into() };
            sim::replay_on_market(&policy, &trace, &blocks, wait_blocks, mempool)
        }
        None => sim::replay(&policy, &trace, wait_blocks),
    };
    drop(spinner);
    shadow::write_chart(args.svg.as_deref(), || chart(&replay))?;
    out.show(&replay, describe)
}

/// Shadow mode's report, on the wallet's past.
async fn from_node(args: &ReplayArgs, config: &Path, out: Out) -> Result<()> {
    let settings = Settings::load_without_database(config)?;
    let mut terms = shadow::terms(&settings, &args.exclude)?;
    terms.policy = args.apply(terms.policy);
    terms.wait_blocks = args.wait_blocks.unwrap_or(terms.wait_blocks);
    let spinner = progress("reading");
    let recording =
        (Watcher::new(&settings, &|text| spinner.set_message(text)).whole_past().await?)
            .context("the wallet has no confirmed payment yet, so there is nothing to replay")?;
    spinner.set_message("replaying");
    let comparison = compare(&recording, &terms);
    drop(spinner);
    shadow::write_chart(args.svg.as_deref(), || shadow::chart(&comparison))?;
    out.show(&with_report(&comparison)?, |_| {
        shadow::describe(&comparison.report, args.svg.as_deref())
    })
}
