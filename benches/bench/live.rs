//! The real daemon on real blocks' rates, beside `replay` and the model of `sendmany`.

use std::path::PathBuf;

use crate::data::{Row, read, read_trace, split};
use crate::{heading, median, sendmany};
use payoutd_testkit::live::{Block, Outcome, Stretch};

const PAST_BLOCKS: usize = 2016;
/// Blocks without traffic, for the last payouts to be mined in.
const TAIL_BLOCKS: usize = 100;
const HIGH_EVERY: usize = 8;

#[derive(clap::Args)]
pub struct Options {
    /// It has market/market-YEAR.csv and market/moneypot-YEAR.csv
    folder: PathBuf,
    #[arg(long, default_value_t = 2021)]
    year: u32,
    /// The first block
    #[arg(long, default_value_t = 682_815)]
    height: u32,
    #[arg(long, default_value_t = 300)]
    blocks: usize,
}

#[derive(serde::Deserialize)]
struct Rates {
    height: u32,
    clearing_rate: Option<f64>,
    estimate_6: f64,
}

/// The start of the year's traffic, laid over these blocks.
fn load(Options { folder, year, height, blocks }: &Options) -> (Stretch, Vec<Row>) {
    let market: Vec<Rates> = read(&folder.join(format!("market/market-{year}.csv")));
    let traffic = read_trace(&folder.join(format!("market/moneypot-{year}.csv")));
    let first = market.iter().position(|block| block.height == *height);
    let (past, ahead) = market.split_at(first.expect("the year's market lacks that height"));
    let mut traffic = traffic.chunk_by(|a, b| a.block == b.block).take(*blocks);
    let (mut trace, mut ranks) = (Vec::new(), (1..=HIGH_EVERY).cycle());
    let lay = |&Rates { height, clearing_rate, estimate_6: estimate }| {
        let rows = traffic.next().unwrap_or_default();
        trace.extend(rows.iter().map(|&row| Row { block: height, fee_rate: estimate, ..row }));
        let (deposits, payouts) = split(rows);
        let payouts = payouts.into_iter().map(|sat| (sat, ranks.next() == Some(HIGH_EVERY)));
        Block { clearing_rate, estimate, deposits, payouts: payouts.collect() }
    };
    let blocks = ahead.iter().take(blocks + TAIL_BLOCKS).map(lay).collect();
    let past = past[past.len().saturating_sub(PAST_BLOCKS)..].iter();
    (Stretch { past: past.map(|block| block.clearing_rate).collect(), blocks }, trace)
}

pub fn compare(options: &Options) {
    let (stretch, trace) = load(options);
    let rates: Vec<f64> =
        stretch.blocks[..options.blocks].iter().filter_map(|block| block.clearing_rate).collect();
    let (peak, closing_rate) = (rates.iter().copied().fold(0.0, f64::max), median(rates));
    let (replayed, baseline) = (stretch.replay(), sendmany::lifetime_cost(&trace, closing_rate));
    let (live, conditions) = stretch.live(|place, app| {
        if place % 25 == 0 {
            let status = app.json("status");
            eprintln!(
                "block {place}: {} on time, {} late",
                status["on_time_count"], status["late_count"]
            );
        }
    });
    println!(
        "\nThe blocks cleared at a median of {closing_rate} sat/vB and at most {peak}, and the floor \
         reached {:.1}. Of {} blocks, {} were within 1 sat/vB of the real one.",
        conditions.highest_floor, conditions.blocks, conditions.faithful_blocks
    );
    heading(
        "Payer | Fees, million sat | Coins left | Cost | Times replay | Times sendmany | normal on time | high on time | Versions",
    );
    let row = |name: &str, outcome: &Outcome| {
        let cost = outcome.cost(closing_rate);
        let [normal, high] = [outcome.normal, outcome.high]
            .map(|share| format!("{:.1}% of {}", share.percent(), share.mined));
        println!(
            "| {name} | {:.3} | {} | {:.3} | {:.3} | {:.3} | {normal} | {high} | {:.2} |",
            outcome.fee_sat as f64 / 1e6,
            outcome.coins_left,
            cost / 1e6,
            cost / replayed.cost(closing_rate),
            cost / baseline,
            outcome.versions_sent as f64 / outcome.versions_mined as f64
        );
    };
    row("The daemon", &live);
    row("replay", &replayed);
    println!("| sendmany's model | | | {:.3} | | 1 | | | |", baseline / 1e6);
}
