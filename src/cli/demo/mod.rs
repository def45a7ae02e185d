//! `demo`: the real daemon pays a queue on a throwaway regtest node, in a moving fee market.

mod stage;

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use stage::Stage;

use super::output::{Out, fields, progress};
use super::sim::per_payout;
use crate::daemon::until_stopped;
use crate::model::{FeeRate, Sat};
use crate::plan::{Policy, Strategy};
use crate::store::Role;
use crate::{api, files, sim};

/// With `--serve`, a block is mined this often.
const SERVED_BLOCK: Duration = Duration::from_secs(2);
/// No payout that can be paid takes this many blocks.
const MOST_BLOCKS: usize = 60;
/// So many of the payouts come later, one by one.
const LATECOMERS: usize = 2;

#[derive(clap::Args)]
pub struct DemoArgs {
    /// A CSV with an amount_sat column, instead of generated coins
    #[arg(long, value_name = "FILE")]
    coins: Option<PathBuf>,
    /// The same, instead of generated payouts
    #[arg(long, value_name = "FILE")]
    payouts: Option<PathBuf>,
    /// The rate that blocks wander about, in sat/vB
    #[arg(long, default_value = "60", value_name = "RATE")]
    fee_rate: FeeRate,
    /// The most payouts in a transaction
    #[arg(long, default_value_t = 5, value_name = "N")]
    batch_size: u16,
    /// Then stay up with live traffic, and serve the status page
    #[arg(long)]
    serve: bool,
}

#[derive(Serialize)]
struct Outcome {
    payouts_paid: usize,
    transactions: usize,
    leverage_pairs: usize,
    fee_sat: Sat,
    /// The paper's procedure without leverage, on the same coins and payouts at the node's estimate.
    baseline_fee_sat: Sat,
}

fn say(line: impl std::fmt::Display) {
    _ = writeln!(std::io::stderr(), "{line}");
}

/// Amounts spread evenly over the powers of two in `bits`, as real ones roughly are.
fn generate(rng: &mut SmallRng, count: usize, bits: std::ops::Range<u32>) -> Vec<Sat> {
    let mut amount = || {
        let least = 1 << rng.random_range(bits.clone());
        Sat(rng.random_range(least..2 * least))
    };
    (0..count).map(|_| amount()).collect()
}

pub async fn demo(args: DemoArgs, out: Out) -> Result<()> {
    // Stopping by signal drops the stage, and with it the node and its files.
    until_stopped(perform(args, out)).await.map(drop)
}

async fn perform(args: DemoArgs, out: Out) -> Result<()> {
    let mut rng = SmallRng::seed_from_u64(1911);
    let mut amounts = |file: &Option<PathBuf>, count, bits| match file {
        Some(file) => files::load(file, |bytes| files::read_amounts(bytes, None)),
        None => Ok(generate(&mut rng, count, bits)),
    };
    let (coins, payouts) =
        (amounts(&args.coins, 1000, 16..26)?, amounts(&args.payouts, 60, 17..22)?);
    let spinner = progress("starting a regtest node and funding its wallet");
    let mut stage = Stage::set(&args, &coins).await?;
    let (first, latecomers) = payouts.split_at(payouts.len().saturating_sub(LATECOMERS));
    let estimate = stage.estimate().await?;
    stage.submit(first).await?;
    drop(spinner);
    say(format!(
        "The wallet has {} coins, and {} payouts to make.\nBlocks take about {}. After a recent rush, the node's estimate is {estimate}.\n",
        coins.len(),
        payouts.len(),
        stage.rate()
    ));
    settle(&mut stage).await?;
    show_bidding(&mut stage, latecomers).await?;

    let policy = Policy { strategy: Strategy::Knapsack, ..stage.queue.settings.policy() };
    let baseline_fee_sat = sim::simulate(&policy, &coins, &payouts, estimate, None).cost_sat;
    let (transactions, leverage_pairs, fee_sat) = stage.audit().await?;
    let status = stage.queue.status().await?;
    ensure!(
        status.confirmed_fee_sat == fee_sat,
        "the wallet paid {fee_sat}, but status says {}",
        status.confirmed_fee_sat
    );
    out.show(
        &Outcome {
            payouts_paid: payouts.len(),
            transactions,
            leverage_pairs,
            fee_sat,
            baseline_fee_sat,
        },
        describe,
    )?;
    if args.serve { serve(stage, rng).await } else { Ok(()) }
}

async fn settle(stage: &mut Stage) -> Result<()> {
    for _ in 0..MOST_BLOCKS {
        stage.cycle().await?;
        if !stage.has_unconfirmed().await? {
            return Ok(());
        }
        stage.mine()?;
    }
    bail!("the demo cannot go on: {}", stage.queue.status().await?.problems().join("; "))
}

/// One payout joins the other, and their bid is bumped.
async fn show_bidding(stage: &mut Stage, latecomers: &[Sat]) -> Result<()> {
    say("\nAn unconfirmed batch is a standing bid. The last payouts come one after the other.\n");
    for &amount in latecomers {
        stage.submit(&[amount]).await?;
        stage.cycle().await?;
    }
    stage.surge(130)?;
    say(format!("The market jumps to {}.", stage.rate()));
    stage.mine()?;
    settle(stage).await
}

fn describe(outcome: &Outcome) -> String {
    let saved = outcome.baseline_fee_sat - outcome.fee_sat;
    let tenths = saved.0 * 1000 / outcome.baseline_fee_sat.0.max(1);
    let percent = format!(
        "{}{}.{}%",
        if tenths < 0 { "-" } else { "" },
        tenths.abs() / 10,
        tenths.abs() % 10
    );
    let summary = fields([
        (
            "Paid",
            format!(
                "{} payouts, each exactly once by the recipients' wallet",
                outcome.payouts_paid
            ),
        ),
        (
            "Transactions",
            format!("{}, with {} leverage pairs", outcome.transactions, outcome.leverage_pairs),
        ),
        ("Fees", per_payout(outcome.fee_sat, outcome.payouts_paid)),
        (
            "The paper's baseline",
            per_payout(outcome.baseline_fee_sat, outcome.payouts_paid)
                + " (knapsack, then fallback, at that estimate)",
        ),
        ("Saved", format!("{saved}, {percent}")),
    ]);
    format!("\n{summary}")
}

/// Keeps deposits, payouts and blocks coming at a wandering fee rate.
async fn serve(mut stage: Stage, mut rng: SmallRng) -> Result<()> {
    api::start(&stage.queue).await?;
    let token = stage.queue.create_token("demo", Role::Read, &super::context::actor()).await?;
    let address =
        stage.queue.settings.api.listen.map(|address| address.to_string()).unwrap_or_default();
    say(format!("\nThe status page is at http://demo:{token}@{address}/ until you press Ctrl-C."));
    stage.is_quiet = true;
    let usual = stage.rate();
    loop {
        // Deposits take a block of their own, which passes every bid over.
        if rng.random_ratio(1, 10) {
            stage.deposit(&generate(&mut rng, 100, 17..25))?;
        }
        stage.submit(&generate(&mut rng, 20, 17..22)).await?;
        if rng.random_ratio(1, 3) {
            let is_expensive = stage.rate() > usual;
            stage.head_for(rng.random_range(if is_expensive { 70..110 } else { 90..140 }));
        }
        stage.cycle().await?;
        stage.submit(&generate(&mut rng, 3, 17..22)).await?;
        tokio::time::sleep(SERVED_BLOCK).await;
        stage.mine()?;
    }
}
