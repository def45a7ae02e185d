//! `replay --market` on real blocks, beside a model of the node's `sendmany`.
//!
//! A cost is the mined fees, plus spending the coins that are left at the stretch's later rate.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::data::write_trace;
use crate::scenarios::{HELD_OUT, Scenario, TUNING};
use crate::{heading, sendmany};
use payoutd_testkit::{int, items, payoutd};

/// The fees of Bitcoin Core 31.1's own `sendmany` on each year's trace, and the coins that it left.
const MEASURED: [(u32, f64, f64); 3] =
    [(2021, 24.09e6, 484.0), (2023, 13.06e6, 681.0), (2025, 2.28e6, 45.0)];
const INPUT_VBYTES: f64 = 148.0;

struct Replayed {
    result: Value,
    cost: f64,
}

fn replay(trace: &Path, market: &Path, later_rate: f64, options: &str) -> Replayed {
    let files = ["replay", trace.to_str().unwrap(), "--market", market.to_str().unwrap()];
    let result = payoutd(&files.into_iter().chain(options.split_whitespace()).collect::<Vec<_>>());
    assert_eq!(result["payouts_left"], 0);
    let [fees, coins] = ["fee_sat", "coins_left"].map(|key| int(&result[key]) as f64);
    Replayed { result, cost: fees + coins * INPUT_VBYTES * later_rate }
}

/// One of the folder's own traces.
fn given(folder: &Path, trace: &str, year: u32, options: &str) -> Replayed {
    let file = |name: &str| folder.join(format!("market/{name}.csv"));
    let later_rate = Scenario::of_file(folder, trace, year).later_rate();
    replay(&file(trace), &file(&format!("market-{year}")), later_rate, options)
}

fn measured(folder: &Path, &(year, fees, coins): &(u32, f64, f64)) -> f64 {
    fees + coins * INPUT_VBYTES * Scenario::given(folder, year).later_rate()
}

impl Replayed {
    fn on_time(&self, priority: &str) -> String {
        let [timely, all] =
            ["on_time", "mined"].map(|key| int(&self.result["on_time"][priority][key]) as f64);
        format!("{:.1}%", 100.0 * timely / all)
    }

    fn service(&self) -> String {
        let [sent, mined] = ["versions_sent", "versions_mined"].map(|key| int(&self.result[key]));
        format!("{} | {:.2}", self.on_time("normal"), sent as f64 / mined as f64)
    }

    /// The mined batches that pay someone: all, by knapsack, and second transactions, both without change.
    fn batches(&self) -> [usize; 3] {
        let paying = items(&self.result["transactions"]).iter();
        let paying = paying.filter(|mined| !items(&mined["payouts_sat"]).is_empty());
        let exact = paying.clone().filter(|mined| items(&mined["change_sat"]).is_empty());
        let seconds = exact.clone().filter(|mined| mined["method"] == "leverage-second").count();
        [paying.count(), exact.count() - seconds, seconds]
    }
}

fn geometric_mean(ratios: &[f64]) -> f64 {
    (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp()
}

fn with_mean(ratios: &[f64]) -> String {
    let all = ratios.iter().copied().chain([geometric_mean(ratios)]);
    all.map(|ratio| format!("{ratio:.3}")).collect::<Vec<_>>().join(" | ")
}

pub fn compare(folder: &Path) {
    heading("Year | sendmany, million sat | Its model | payoutd | Ratio | On time | Versions");
    for node @ (year, ..) in MEASURED {
        let (scenario, theirs) = (Scenario::given(folder, year), measured(folder, &node));
        let model = sendmany::lifetime_cost(&scenario.trace, scenario.later_rate());
        assert!((model / theirs - 1.0).abs() < 0.1, "the model is far from the node in {year}");
        let replayed = given(folder, &scenario.name, year, "");
        let [theirs, model, ours] = [theirs, model, replayed.cost].map(|sat| sat / 1e6);
        let (ratio, service) = (ours / theirs, replayed.service());
        println!("| {year} | {theirs:.2} | {model:.2} | {ours:.2} | {ratio:.3} | {service} |");
    }
    for (name, recipes) in [("Tuned on", TUNING), ("Held out", HELD_OUT)] {
        heading(&format!(
            "{name} | sendmany's model, million sat | Ratio | To fallback | On time | Versions"
        ));
        let run = |recipe| row(&Scenario::from_recipe(folder, recipe));
        let (ratios, to_fallback): (Vec<f64>, Vec<f64>) = recipes.iter().map(run).unzip();
        let [mean, to_fallback] = [ratios, to_fallback].map(|all| geometric_mean(&all));
        println!("| Geometric mean | | {mean:.3} | {to_fallback:.3} | | |");
    }
}

fn row(scenario: &Scenario) -> (f64, f64) {
    let market = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("market.csv");
    let mut writer = csv::Writer::from_path(&market).unwrap();
    scenario.market.iter().for_each(|block| writer.serialize(block).unwrap());
    drop(writer);
    let (trace, later_rate) = (write_trace("wallet", &scenario.trace), scenario.later_rate());
    let [ours, fallback] =
        ["", "--strategy fallback"].map(|options| replay(&trace, &market, later_rate, options));
    let theirs = sendmany::lifetime_cost(&scenario.trace, later_rate);
    let (ratio, to_fallback) = (ours.cost / theirs, ours.cost / fallback.cost);
    let (name, service) = (&scenario.name, ours.service());
    println!("| {name} | {:.2} | {ratio:.3} | {to_fallback:.3} | {service} |", theirs / 1e6);
    (ratio, to_fallback)
}

pub fn parts(folder: &Path) {
    heading("Each row adds a part | 2021 | 2023 | 2025 | Geometric mean");
    for (part, options) in [
        (
            "The node's estimate",
            "--strategy fallback --no-top-up --no-consolidation --bidding estimate",
        ),
        ("Bids by deadline", "--strategy fallback --no-top-up --no-consolidation"),
        ("Sweeps as standing bids", "--strategy fallback --no-top-up"),
        ("Top-ups", "--strategy fallback"),
        ("Knapsack and leverage (the defaults)", ""),
        ("The defaults, but with the node's estimate", "--bidding estimate"),
    ] {
        let ratios = MEASURED.map(|node @ (year, ..)| {
            given(folder, &format!("moneypot-{year}"), year, options).cost / measured(folder, &node)
        });
        println!("| {part} | {} |", with_mean(&ratios));
    }
    heading(
        "Mixed priorities | Million sat | Batches, by knapsack, seconds | On time: high, normal, low",
    );
    for strategy in ["fallback", "leverage"] {
        let ours = given(folder, "moneypot-2021-mixed", 2021, &format!("--strategy {strategy}"));
        let shares = ["high", "normal", "low"].map(|priority| ours.on_time(priority)).join(", ");
        println!("| {strategy} | {:.3} | {:?} | {shares} |", ours.cost / 1e6, ours.batches());
    }
}

/// Each strategy beside `fallback`, where batches are capped and where they are not.
pub fn strategies(folder: &Path) {
    for (wallet, size) in [("exchange", 5), ("moneypot", 50)] {
        heading(&format!(
            "{wallet}, batches of {size} | Million sat | To fallback: 2021 | 2023 | 2025 | Geometric mean | \
             Batches | By knapsack | Seconds | On time, versions"
        ));
        let mut baseline = None;
        for strategy in ["fallback", "knapsack", "leverage", "regroup"] {
            let options = format!("--strategy {strategy} --batch-size {size}");
            let years = MEASURED
                .map(|(year, ..)| given(folder, &format!("{wallet}-{year}"), year, &options));
            let costs = years.each_ref().map(|year| year.cost);
            let baseline = *baseline.get_or_insert(costs);
            let ratios = with_mean(&[0, 1, 2].map(|place| costs[place] / baseline[place]));
            let [all, exact, seconds] =
                [0, 1, 2].map(|kind| years.iter().map(|year| year.batches()[kind]).sum::<usize>());
            let costs = costs.map(|cost| format!("{:.2}", cost / 1e6)).join(", ");
            let service = years.map(|year| year.service().replace(" |", ",")).join("; ");
            println!(
                "| {strategy} | {costs} | {ratios} | {all} | {exact} | {seconds} | {service} |"
            );
        }
    }
}
