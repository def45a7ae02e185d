//! `replay --market` on real blocks, beside a careful operator's script and the node's `sendmany`.
//!
//! A cost is the mined fees, plus spending the coins that are left at the stretch's later rate.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::data::write_trace;
use crate::scenarios::{HELD_OUT, Scenario, TUNING};
use crate::{careful, heading, sendmany};
use payoutd_testkit::{int, items, payoutd};

/// The fees of Bitcoin Core 31.1's own `sendmany` on each year's trace, and the coins that it left.
const MEASURED: [(u32, f64, f64); 3] =
    [(2021, 24.09e6, 484.0), (2023, 13.06e6, 681.0), (2025, 2.28e6, 45.0)];
const INPUT_VBYTES: f64 = 148.0;

struct Replayed {
    result: Value,
    cost: f64,
}

/// `input_cost` is what each coin that is left counts for.
fn replay(trace: &Path, market: &Path, input_cost: f64, options: &str) -> Replayed {
    let files = ["replay", trace.to_str().unwrap(), "--market", market.to_str().unwrap()];
    let result = payoutd(&files.into_iter().chain(options.split_whitespace()).collect::<Vec<_>>());
    assert_eq!(result["payouts_left"], 0);
    let [fees, coins] = ["fee_sat", "coins_left"].map(|key| int(&result[key]) as f64);
    Replayed { result, cost: fees + coins * input_cost }
}

/// One of the folder's own traces.
fn given(folder: &Path, trace: &str, year: u32, options: &str) -> Replayed {
    let file = |name: &str| folder.join(format!("market/{name}.csv"));
    let later_rate = Scenario::of_file(folder, trace, year).later_rate();
    replay(&file(trace), &file(&format!("market-{year}")), INPUT_VBYTES * later_rate, options)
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
    for node @ (year, ..) in MEASURED {
        let scenario = Scenario::given(folder, year);
        let model = sendmany::lifetime_cost(&scenario.trace, scenario.later_rate());
        let error = model / measured(folder, &node) - 1.0;
        assert!(error.abs() < 0.1, "the model of sendmany is far from the node in {year}");
    }
    let own = ["moneypot", "exchange"].into_iter().flat_map(|wallet| {
        MEASURED.map(|(year, ..)| Scenario::of_file(folder, &format!("{wallet}-{year}"), year))
    });
    let laid = |recipe| Scenario::from_recipe(folder, recipe);
    let split = Scenario::in_a_split_market(folder);
    for (name, scenarios) in [
        ("Tuned on", own.chain(TUNING.iter().map(laid)).chain([split]).collect::<Vec<_>>()),
        ("Held out", HELD_OUT.iter().map(laid).collect()),
    ] {
        heading(&format!(
            "{name} | The script, million sat | Its share on time | To the script | To sendmany | \
             With evictions, to the script | On time | Versions | Wait: median, 99th | Txid changed | Quotes"
        ));
        let ratios: Vec<_> = scenarios.iter().map(|it| (it.script.kind, row(it))).collect();
        for kind in ["p2pkh", "p2wpkh"] {
            let ratios = ratios.iter().filter(|it| it.0 == kind).map(|it| it.1);
            let mean =
                |place: usize| geometric_mean(&Vec::from_iter(ratios.clone().map(|it| it[place])));
            println!("| Geometric mean, {kind} | | | {} |", shown([0, 1, 2].map(mean)));
        }
    }
}

fn shown(ratios: [f64; 3]) -> String {
    ratios.map(|it| if it.is_nan() { String::new() } else { format!("{it:.3}") }).join(" | ")
}

/// Returns payoutd's cost to the script's, to that of `sendmany`, and with evictions to the script's.
fn row(scenario: &Scenario) -> [f64; 3] {
    let market = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("market.csv");
    let mut writer = csv::Writer::from_path(&market).unwrap();
    scenario.market.iter().for_each(|block| writer.serialize(block).unwrap());
    drop(writer);
    let (trace, later_rate) = (write_trace("wallet", &scenario.trace), scenario.later_rate());
    let careful::Script { kind, input, .. } = scenario.script;
    let [ours, evicted] = ["", "--evictions"].map(|more| {
        replay(&trace, &market, input * later_rate, &format!("--script {kind} {more}"))
    });
    let (script, on_time) = careful::play(scenario);
    // The model of the node's wallet knows only P2PKH.
    let node = (kind == "p2pkh").then(|| sendmany::lifetime_cost(&scenario.trace, later_rate));
    let ratios = [ours.cost / script, ours.cost / node.unwrap_or(f64::NAN), evicted.cost / script];
    let percent = |key: &str| 100.0 * ours.result[key].as_f64().unwrap();
    println!(
        "| {} | {:.3} | {:.1}% | {} | {} | {}, {} | {:.0}% | {:.1}% |",
        scenario.name,
        script / 1e6,
        100.0 * on_time,
        shown(ratios),
        ours.service(),
        ours.result["wait"]["median_blocks"],
        ours.result["wait"]["p99_blocks"],
        percent("changed_txid_share"),
        percent("quote_accuracy")
    );
    ratios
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
