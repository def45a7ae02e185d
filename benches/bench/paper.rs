//! The paper's experiment: five rounds on each instance, in each of twenty settings.

use std::collections::HashMap;

use crate::data::{Instances, Totals};
use crate::heading;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    instances: Instances,
    /// Payouts a day
    #[arg(long, default_value_t = 15_000.0)]
    volume: f64,
    /// Dollars a bitcoin
    #[arg(long, default_value_t = 8582.0)]
    price: f64,
    #[arg(long, default_value = "native")]
    solver: String,
}

pub struct Setting {
    pub rate: f64,
    pub size: f64,
    /// Its row of expected.csv.
    expected: Option<HashMap<String, f64>>,
}

impl Setting {
    pub fn all(instances: &Instances) -> Vec<Self> {
        let rows = instances.expected();
        let setting = |rate, size| {
            let expected = rows
                .iter()
                .find(|row| (row["fee_rate"], row["batch_size"]) == (rate, size))
                .cloned();
            Self { rate, size, expected }
        };
        let rates = [22.0, 60.0, 200.0, 400.0, 900.0].into_iter();
        rates.flat_map(|rate| [2.0, 3.0, 5.0, 10.0].map(|size| setting(rate, size))).collect()
    }

    pub fn options(&self, strategy: &str) -> String {
        let boost = self.expected.as_ref().map_or(1.0, |row| row["boost"]);
        format!(
            "--fee-rate {} --batch-size {} --boost {boost} --strategy {strategy}",
            self.rate, self.size
        )
    }

    /// One input, no change and no overpayment.
    fn floor(&self) -> f64 {
        (158.0 + 34.0 * self.size) * self.rate / self.size
    }
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

pub fn tables(options: &Options) {
    let instances = options.instances.load();
    let (mut same_as_paper, mut to_paper, mut to_reachable) = (0, Vec::new(), Vec::new());
    heading(
        "γ | M | Knapsack alone succeeds | With leverage: knapsack, leverage | Sat a payout without | With | Saving | $ a day | $ a month",
    );
    for setting in Setting::all(&options.instances) {
        let run = |strategy| {
            Totals::simulate(
                &instances,
                &format!("{} --rounds 5 --solver {}", setting.options(strategy), options.solver),
            )
        };
        let (without, with) = (run("knapsack"), run("leverage"));
        let share =
            |totals: &Totals, way| 100.0 * totals.sum(&format!("/rounds/{way}")) / totals.rounds();
        let (before, after) = (without.per_payout(), with.per_payout());
        let daily = (before - after) / 1e8 * options.price * options.volume;
        println!(
            "| {} | {} | {:.0}% | {:.0}%, {:.0}% | {before:.1} | {after:.1} | {:.2}% | {daily:.0} | {:.0} |",
            setting.rate,
            setting.size,
            share(&without, "knapsack"),
            share(&with, "knapsack"),
            share(&with, "leverage"),
            100.0 * (1.0 - after / before),
            daily * 30.0,
        );
        if let Some(row) = &setting.expected {
            let has_hits = without.sum("/rounds/knapsack") == row["paper_knapsack_hits"];
            same_as_paper +=
                usize::from(has_hits && (before - row["paper_knapsack_sat"]).abs() <= 0.1);
            to_paper.push(after / row["paper_leverage_sat"]);
            to_reachable.push(after / row["reachable_leverage_sat"]);
        }
    }
    if !to_paper.is_empty() {
        let (settings, cheaper) =
            (to_paper.len(), to_paper.iter().filter(|&&ratio| ratio < 1.0).count());
        println!(
            "\nKnapsack has the paper's hits and cost in {same_as_paper} of {settings} settings."
        );
        println!(
            "Leverage is cheaper than the paper's in {cheaper}, at {:.4} of it on average.",
            mean(&to_paper)
        );
        println!("It costs {:.4} of reachable_leverage_sat on average.", mean(&to_reachable));
    }
}

pub fn regroup(source: &Instances) {
    let (instances, full) = (source.load(), source.load_full());
    let of_five_rounds = |setting: &Setting| {
        Totals::simulate(&instances, &(setting.options("regroup") + " --rounds 5")).per_payout()
            / setting.floor()
    };
    let ratios: Vec<f64> = Setting::all(source).iter().map(of_five_rounds).collect();
    println!("Five rounds in twenty settings cost {:.4} of the floor on average.", mean(&ratios));

    heading("250 payouts drained, of the floor | 5 sat/vB | 22 | 60 | 200 | Mean");
    for size in [2.0, 5.0, 10.0, 50.0] {
        let ratios = [5.0, 22.0, 60.0, 200.0].map(|rate| {
            let setting = Setting { rate, size, expected: None };
            Totals::simulate(&full, &setting.options("regroup")).per_payout() / setting.floor()
        });
        println!(
            "| M = {size} | {} | {:.4} |",
            ratios.map(|ratio| format!("{ratio:.4}")).join(" | "),
            mean(&ratios)
        );
    }
}
