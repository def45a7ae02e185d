//! Wallets laid over stretches of real blocks.

use std::path::Path;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::careful::{EXCHANGE, SMALL_WALLET, Script};
use crate::data::{OTHERS, Row, SEGWIT_EXCHANGE, TYPICAL, WALLETS, read, read_trace};

const BLOCKS: usize = 1500;
/// Four weeks.
const LATER_BLOCKS: usize = 4032;
/// The most that the `lean` wallet keeps: about what it pays out in ten blocks.
const LEAN_FLOAT: i64 = 600_000_000;

/// A wallet, a year's market, the blocks of it to skip, and what its rates are multiplied by.
type Recipe = (&'static str, u32, usize, f64);

/// The planner's constants were chosen on these, and on the folder's own traces.
pub const TUNING: &[Recipe] = &[
    ("moneypot", 2021, 8000, 1.0),
    ("moneypot", 2023, 2100, 1.0),
    ("moneypot", 2021, 3300, 4.0),
    ("quiet", 2021, 8000, 1.0),
    ("quiet", 2023, 3876, 1.0),
    ("lean", 2021, 2001, 1.0),
    ("lean", 2023, 2100, 1.0),
    ("lean", 2025, 11842, 1.0),
    ("exchange", 2021, 8000, 1.0),
    ("exchange", 2023, 2100, 1.0),
    ("exchange", 2021, 3300, 4.0),
    ("bustabit", 2021, 300, 1.0),
    ("bustabit", 2023, 5500, 1.0),
    ("bustabit", 2025, 6000, 1.0),
    ("bustabit", 2021, 300, 4.0),
    ("generated", 2021, 6000, 1.0),
    ("generated", 2023, 7000, 1.0),
    ("mostly withdrawals", 2021, 6000, 1.0),
    ("mostly withdrawals", 2025, 6000, 1.0),
    ("little balance", 2021, 300, 1.0),
    ("little balance", 2023, 5500, 1.0),
    ("little balance", 2025, 6000, 1.0),
    ("exchange", 2021, 300, 1.0),
    ("exchange", 2023, 5500, 1.0),
    ("exchange", 2025, 6000, 1.0),
    ("generated exchange", 2021, 6000, 1.0),
    ("generated exchange", 2023, 7000, 1.0),
];

/// No constant was chosen with these in view. Those that begin with `other` are new wallets too.
pub const HELD_OUT: &[Recipe] = &[
    ("bustabit", 2021, 4700, 1.0),
    ("bustabit", 2023, 600, 1.0),
    ("moneypot", 2025, 3000, 1.0),
    ("other", 2021, 4700, 1.0),
    ("other", 2025, 9000, 1.0),
    ("other, little balance", 2023, 600, 1.0),
    ("other, little balance", 2025, 3000, 1.0),
    ("exchange", 2021, 4700, 1.0),
    ("exchange", 2023, 600, 1.0),
    ("other exchange", 2021, 7000, 1.0),
    ("other exchange", 2025, 9000, 1.0),
];

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub struct Block {
    pub height: u32,
    pub clearing_rate: Option<f64>,
    pub estimate_6: f64,
}

pub struct Scenario {
    pub name: String,
    pub trace: Vec<Row>,
    pub market: Vec<Block>,
    /// What its operator would run in payoutd's place. An exchange has segwit coins.
    pub script: Script,
}

impl Scenario {
    /// MoneyPot's trace of that year.
    pub fn given(folder: &Path, year: u32) -> Self {
        Self::of_file(folder, &format!("moneypot-{year}"), year)
    }

    pub fn of_file(folder: &Path, name: &str, year: u32) -> Self {
        let trace = read_trace(&folder.join(format!("market/{name}.csv")));
        let market = read(&folder.join(format!("market/market-{year}.csv")));
        Self { name: name.to_owned(), trace, market, script: script_of(name) }
    }

    pub fn from_recipe(folder: &Path, &(wallet, year, skip, scale): &Recipe) -> Self {
        let Self { trace: moneypot, mut market, .. } = Self::given(folder, year);
        let scaled = |rate: f64| (rate * scale * 1000.0).round() / 1000.0;
        for block in &mut market {
            block.clearing_rate = block.clearing_rate.map(scaled);
            block.estimate_6 = scaled(block.estimate_6);
        }
        let (rows, per_block, float) = match wallet {
            "moneypot" => (moneypot, 8, i64::MAX),
            "lean" => (moneypot, 8, LEAN_FLOAT),
            "quiet" => (moneypot, 1, i64::MAX),
            "bustabit" => (read_trace(&folder.join("bustabit.csv")), 8, i64::MAX),
            "generated" => (TYPICAL.trace(500), 8, i64::MAX),
            "little balance" => (WALLETS[1].trace(500), 8, i64::MAX),
            "mostly withdrawals" => (WALLETS[2].trace(500), 8, i64::MAX),
            "exchange" => (Self::of_file(folder, "exchange-2021", year).trace, 45, i64::MAX),
            "generated exchange" => (SEGWIT_EXCHANGE.trace(1000), 50, i64::MAX),
            "other" => (OTHERS[0].trace(500), 6, i64::MAX),
            "other, little balance" => (OTHERS[1].trace(500), 8, i64::MAX),
            "other exchange" => (OTHERS[2].trace(1000), 50, i64::MAX),
            _ => panic!("no wallet is called {wallet}"),
        };
        let trace = lay(&rows, per_block, float, &market[skip..skip + BLOCKS]);
        let times = if scale == 1.0 { String::new() } else { format!(", rates × {scale}") };
        let name = format!("{wallet}, from block {}{times}", market[skip].height);
        Self { name, trace, market, script: script_of(wallet) }
    }

    /// Three blocks in four clear at 0.15 to 0.5 sat/vB. The others take nothing below 1 sat/vB.
    pub fn in_a_split_market(folder: &Path) -> Self {
        let mut scenario = Self::from_recipe(folder, &("generated", 2025, 6000, 1.0));
        let mut rng = StdRng::seed_from_u64(2026);
        for block in &mut scenario.market {
            let open = f64::from(rng.random_range(150..500)) / 1000.0;
            block.clearing_rate = Some(if rng.random_ratio(1, 4) { 1.0 } else { open });
        }
        Self { name: "generated, in a split market".to_owned(), ..scenario }
    }

    /// What the coins that are left could really be spent at: the lower quartile of the blocks that
    /// follow. The stretch's own median would reward sweeping while rates are high.
    pub fn later_rate(&self) -> f64 {
        let last = self.trace[self.trace.len() - 1].block;
        let later = self.market.iter().filter(|block| block.height > last).take(LATER_BLOCKS);
        let mut rates: Vec<f64> = later.filter_map(|block| block.clearing_rate).collect();
        rates.sort_by(f64::total_cmp);
        rates[rates.len() / 4]
    }
}

fn script_of(wallet: &str) -> Script {
    if wallet.contains("exchange") { EXCHANGE } else { SMALL_WALLET }
}

/// Withdrawals are cut to what the wallet can fund, and what passes `float` goes to cold storage.
fn lay(rows: &[Row], per_block: usize, float: i64, blocks: &[Block]) -> Vec<Row> {
    let (mut trace, mut balance) = (Vec::new(), 0);
    for (rows, block) in rows.chunks(per_block).zip(blocks) {
        let surplus = (balance > float).then(|| float / 2 - balance);
        for amount in surplus.into_iter().chain(rows.iter().map(|row| row.amount_sat)) {
            let amount_sat = amount.max(-balance.max(0) * 3 / 4);
            if amount_sat > 0 || amount_sat <= -1000 {
                // A margin on each operation stands for the fees.
                balance += amount_sat - (block.estimate_6 * 200.0) as i64;
                trace.push(Row { block: block.height, amount_sat, fee_rate: block.estimate_6 });
            }
        }
    }
    trace
}
