//! `replay --market` on real blocks, beside a model of the node's `sendmany`.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::data::write_trace;
use crate::scenarios::{HELD_OUT, Scenario, TUNING};
use crate::support::{int, payoutd};
use crate::{heading, sendmany};

/// What Bitcoin Core 31.1's own `sendmany` costs on each year's trace, in sat.
const MEASURED: [(u32, f64); 3] = [(2021, 25.38e6), (2023, 14.06e6), (2025, 2.30e6)];

fn replay(trace: &Path, market: &Path, options: &str) -> Value {
    let files = ["replay", trace.to_str().unwrap(), "--market", market.to_str().unwrap()];
    let result = payoutd(&files.into_iter().chain(options.split_whitespace()).collect::<Vec<_>>());
    assert_eq!(result["payouts_left"], 0);
    result
}

fn given(folder: &Path, trace: &str, year: u32, options: &str) -> Value {
    let file = |name: String| folder.join("market").join(name);
    replay(&file(format!("moneypot-{trace}.csv")), &file(format!("market-{year}.csv")), options)
}

fn cost(result: &Value) -> f64 {
    int(&result["lifetime_cost_sat"]) as f64
}

fn on_time(result: &Value, priority: &str) -> String {
    let [timely, all] =
        ["on_time", "mined"].map(|key| int(&result["on_time"][priority][key]) as f64);
    format!("{:.1}%", 100.0 * timely / all)
}

fn service(result: &Value) -> String {
    let versions = int(&result["versions_sent"]) as f64 / int(&result["versions_mined"]) as f64;
    format!("{} | {versions:.2}", on_time(result, "normal"))
}

fn geometric_mean(ratios: &[f64]) -> f64 {
    (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp()
}

pub fn compare(folder: &Path) {
    heading("Year | sendmany, million sat | Its model | payoutd | Ratio | On time | Versions");
    for (year, measured) in MEASURED {
        let scenario = Scenario::given(folder, year);
        let model = sendmany::lifetime_cost(&scenario.trace, scenario.median_rate());
        assert!((model / measured - 1.0).abs() < 0.1, "the model is far from the node in {year}");
        let result = given(folder, &year.to_string(), year, "");
        let [theirs, model, ours] = [measured, model, cost(&result)].map(|sat| sat / 1e6);
        let (ratio, service) = (ours / theirs, service(&result));
        println!("| {year} | {theirs:.2} | {model:.2} | {ours:.2} | {ratio:.3} | {service} |");
    }
    for (name, recipes) in [("Tuned on", TUNING), ("Held out", HELD_OUT)] {
        heading(&format!("{name} | sendmany's model, million sat | Ratio | On time | Versions"));
        let run = |recipe| row(&Scenario::from_recipe(folder, recipe));
        let ratios: Vec<f64> = recipes.iter().map(run).collect();
        println!("| Geometric mean | | {:.3} | | |", geometric_mean(&ratios));
    }
}

fn row(scenario: &Scenario) -> f64 {
    let market = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("market.csv");
    let mut writer = csv::Writer::from_path(&market).unwrap();
    scenario.market.iter().for_each(|block| writer.serialize(block).unwrap());
    drop(writer);
    let result = replay(&write_trace("wallet", &scenario.trace), &market, "");
    let theirs = sendmany::lifetime_cost(&scenario.trace, scenario.median_rate());
    let ratio = cost(&result) / theirs;
    println!("| {} | {:.2} | {ratio:.3} | {} |", scenario.name, theirs / 1e6, service(&result));
    ratio
}

pub fn parts(folder: &Path) {
    heading("Each row adds a part | 2021 | 2023 | 2025 | Geometric mean");
    for (part, options) in [
        ("The node's estimate", "--bidding estimate --no-top-up --no-consolidation"),
        ("Bids by deadline", "--no-top-up --no-consolidation"),
        ("Sweeps as standing bids", "--no-top-up"),
        ("Top-ups (the defaults)", ""),
    ] {
        let ratios = MEASURED
            .map(|(year, theirs)| cost(&given(folder, &year.to_string(), year, options)) / theirs);
        let cells = ratios.map(|ratio| format!("{ratio:.3}")).join(" | ");
        println!("| {part} | {cells} | {:.3} |", geometric_mean(&ratios));
    }
    heading(
        "Mixed priorities | Million sat | Pairs planned, released | On time: high, normal, low",
    );
    for strategy in ["knapsack", "leverage"] {
        let result = given(folder, "2021-mixed", 2021, &format!("--strategy {strategy}"));
        let pairs =
            ["planned", "released"].map(|fate| result["pairs"][fate].to_string()).join(", ");
        let shares =
            ["high", "normal", "low"].map(|priority| on_time(&result, priority)).join(", ");
        println!("| {strategy} | {:.3} | {pairs} | {shares} |", cost(&result) / 1e6);
    }
}
