//! Instances and traces, read from files or generated from a seed.

use std::f64::consts::TAU;
use std::path::{Path, PathBuf};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use payoutd_testkit::{App, int, items};

/// Amounts whose logarithm is normal, as real ones roughly are.
#[derive(Clone, Copy)]
pub struct Amounts {
    pub median: f64,
    pub spread: f64,
}

pub const COINS: Amounts = Amounts { median: 200_000.0, spread: 2.5 };
pub const PAYOUTS: Amounts = Amounts { median: 800_000.0, spread: 1.1 };
/// Enough that a wallet can pay more payouts than it has coins.
pub const RICH_COINS: Amounts = Amounts { median: 10_000_000.0, spread: 1.2 };

fn normal(rng: &mut StdRng) -> f64 {
    (-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt() * (TAU * rng.random::<f64>()).cos()
}

impl Amounts {
    fn one(self, rng: &mut StdRng) -> i64 {
        (self.median * (self.spread * normal(rng).min(3.0)).exp()).max(1000.0) as i64
    }

    pub fn draw(self, count: usize, seed: u64) -> Vec<i64> {
        let mut rng = StdRng::seed_from_u64(seed);
        (0..count).map(|_| self.one(&mut rng)).collect()
    }
}

pub fn unsigned(amounts: &[i64]) -> Vec<u64> {
    amounts.iter().map(|&amount| amount as u64).collect()
}

#[derive(clap::Args)]
pub struct Instances {
    /// A folder of N-coins.csv and N-payouts.csv; without it, ten instances are generated
    folder: Option<PathBuf>,
}

pub struct Instance {
    pub coins: Vec<i64>,
    pub payouts: Vec<i64>,
}

pub fn read<T: serde::de::DeserializeOwned>(path: &Path) -> Vec<T> {
    let mut reader =
        csv::Reader::from_path(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    reader.deserialize().map(Result::unwrap).collect()
}

impl Instances {
    pub fn load(&self) -> Vec<Instance> {
        let Some(folder) = &self.folder else {
            return (0..10)
                .map(|seed| Instance {
                    coins: COINS.draw(2500, seed),
                    payouts: PAYOUTS.draw(250, !seed),
                })
                .collect();
        };
        let mut paths: Vec<PathBuf> =
            folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        let instance = |path: &PathBuf| {
            let stem = path.to_str()?.strip_suffix("coins.csv")?;
            Some(Instance {
                coins: read(path),
                payouts: read(format!("{stem}payouts.csv").as_ref()),
            })
        };
        paths.iter().filter_map(instance).collect()
    }

    /// With exactly 250 payouts each. A short list is filled from those of the next instances.
    pub fn load_full(&self) -> Vec<Instance> {
        let all = self.load();
        let full = |place: usize| Instance {
            coins: all[place].coins.clone(),
            payouts: all
                .iter()
                .cycle()
                .skip(place)
                .flat_map(|next| next.payouts.clone())
                .take(250)
                .collect(),
        };
        (0..all.len()).map(full).collect()
    }

    /// The rows of the folder's expected.csv, if it has one.
    pub fn expected(&self) -> Vec<std::collections::HashMap<String, f64>> {
        let path = self.folder.as_ref().map(|folder| folder.join("expected.csv"));
        path.filter(|path| path.exists()).map_or(Vec::new(), |path| read(&path))
    }
}

/// The results of `simulate`, added up over instances.
pub struct Totals(Vec<Value>);

impl Totals {
    pub fn simulate(instances: &[Instance], options: &str) -> Self {
        let app = App::without_node();
        let run = |instance: &Instance| {
            for (name, amounts) in [("coins", &instance.coins), ("payouts", &instance.payouts)] {
                let lines: Vec<String> = amounts.iter().map(i64::to_string).collect();
                app.write(name, format!("amount_sat\n{}", lines.join("\n")));
            }
            app.json(&format!("simulate --coins coins --payouts payouts {options}"))
        };
        Self(instances.iter().map(run).collect())
    }

    pub fn sum(&self, pointer: &str) -> f64 {
        self.0.iter().map(|result| int(result.pointer(pointer).unwrap()) as f64).sum()
    }

    pub fn per_payout(&self) -> f64 {
        self.sum("/cost_sat") / self.sum("/payouts_paid")
    }

    pub fn rounds(&self) -> f64 {
        ["knapsack", "leverage", "fallback"]
            .map(|way| self.sum(&format!("/rounds/{way}")))
            .iter()
            .sum()
    }

    pub fn transactions(&self) -> f64 {
        self.0.iter().map(|result| items(&result["transactions"]).len() as f64).sum()
    }
}

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub struct Row {
    pub block: u32,
    pub amount_sat: i64,
    pub fee_rate: f64,
}

/// A kind of wallet to generate a trace of.
#[derive(Clone, Copy)]
pub struct Wallet {
    pub name: &'static str,
    opening: i64,
    amounts: Amounts,
    /// Of the 25 operations in a block.
    withdrawals: u32,
    /// Withdrawals grow once the balance is past this.
    float: i64,
    median_rate: f64,
    rate_spread: f64,
    /// How much of a rate's distance from the median is left after a block.
    persistence: f64,
}

pub const TYPICAL: Wallet = Wallet {
    name: "typical",
    opening: 500_000_000,
    amounts: Amounts { median: 1_000_000.0, spread: 2.0 },
    withdrawals: 8,
    float: i64::MAX,
    median_rate: 25.0,
    rate_spread: 1.1,
    persistence: 0.5,
};

pub const SEGWIT_EXCHANGE: Wallet = Wallet {
    name: "exchange",
    amounts: Amounts { median: 500_000.0, spread: 1.4 },
    withdrawals: 16,
    ..TYPICAL
};

/// No constant of the planner was chosen on these: a wallet, one that holds little, and an exchange.
pub const OTHERS: [Wallet; 3] = [
    Wallet { amounts: Amounts { median: 300_000.0, spread: 1.7 }, withdrawals: 12, ..TYPICAL },
    Wallet { opening: 50_000_000, float: 250_000_000, withdrawals: 10, ..TYPICAL },
    Wallet { amounts: Amounts { median: 2_000_000.0, spread: 1.8 }, withdrawals: 14, ..TYPICAL },
];

pub const WALLETS: [Wallet; 6] = [
    TYPICAL,
    Wallet { name: "little balance", opening: 10_000_000, float: 100_000_000, ..TYPICAL },
    Wallet { name: "more withdrawals than deposits", withdrawals: 17, ..TYPICAL },
    Wallet { name: "always-low fees", median_rate: 2.5, rate_spread: 0.6, ..TYPICAL },
    Wallet {
        name: "very large amounts",
        opening: 10_000_000_000,
        amounts: Amounts { median: 40_000_000.0, spread: 1.4 },
        ..TYPICAL
    },
    Wallet { name: "slow-moving fees", persistence: 0.95, ..TYPICAL },
];

impl Wallet {
    /// No withdrawal is more than the wallet can fund.
    pub fn trace(&self, blocks: u32) -> Vec<Row> {
        let mut rng = StdRng::seed_from_u64(1911);
        let (mut rows, mut balance, mut level) = (Vec::new(), 0, 0.0);
        for block in 0..blocks {
            level = self.persistence * level
                + (1.0 - self.persistence.powi(2)).sqrt() * normal(&mut rng);
            let rate = (self.median_rate * (self.rate_spread * level).exp()).clamp(1.0, 500.0);
            let row =
                |amount_sat| Row { block, amount_sat, fee_rate: (rate * 1000.0).round() / 1000.0 };
            for place in 0..25 {
                let amount = self.amounts.one(&mut rng);
                let amount = if (block, place) == (0, 0) {
                    self.opening
                } else if rng.random_ratio(self.withdrawals, 25) {
                    let pressure = (balance as f64 / self.float as f64).powi(2).max(1.0);
                    -((amount as f64 * pressure) as i64).min(balance / 3)
                } else {
                    amount * i64::from(self.withdrawals.max(12))
                        / i64::from((25 - self.withdrawals).min(12))
                };
                // A margin on each operation stands for the fees.
                balance += amount - (rate * 200.0) as i64;
                rows.extend(
                    (amount.abs() >= 1000 && (amount < 0 || balance > 0)).then(|| row(amount)),
                );
            }
        }
        rows
    }
}

pub fn read_trace(path: &Path) -> Vec<Row> {
    read(path)
}

/// Writes the trace where cargo keeps scratch files, for anyone who wants to look at it.
pub fn write_trace(name: &str, trace: &[Row]) -> PathBuf {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name.replace(' ', "-") + ".csv");
    let mut writer = csv::Writer::from_path(&path).unwrap();
    trace.iter().for_each(|row| writer.serialize(row).unwrap());
    path
}

/// A block's deposits, and its withdrawals as positive amounts.
pub fn split(rows: &[Row]) -> (Vec<u64>, Vec<i64>) {
    let amounts = rows.iter().map(|row| row.amount_sat);
    (
        amounts.clone().filter(|&sat| sat > 0).map(|sat| sat as u64).collect(),
        amounts.filter(|&sat| sat < 0).map(i64::abs).collect(),
    )
}
