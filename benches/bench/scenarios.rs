//! Wallets laid over stretches of real blocks.

use std::path::Path;

use crate::data::{Row, TYPICAL, WALLETS, read, read_trace};

const BLOCKS: usize = 1500;
/// Four weeks.
const LATER_BLOCKS: usize = 4032;
/// The most that the `lean` wallet keeps: about what it pays out in ten blocks.
const LEAN_FLOAT: i64 = 600_000_000;

/// A wallet, a year's market, the blocks of it to skip, and what its rates are multiplied by.
type Recipe = (&'static str, u32, usize, f64);

/// The planner's constants were chosen on these, on the folder's own traces, and on January 2018.
pub const TUNING: &[Recipe] = &[
    ("moneypot", 2021, 4000, 1.0),
    ("moneypot", 2021, 8000, 1.0),
    ("moneypot", 2023, 2100, 1.0),
    ("moneypot", 2025, 2100, 1.0),
    ("moneypot", 2021, 3300, 4.0),
    ("lean", 2021, 4000, 1.0),
    ("lean", 2021, 8000, 1.0),
    ("lean", 2023, 2100, 1.0),
    ("lean", 2025, 2100, 1.0),
    ("quiet", 2021, 8000, 1.0),
    ("quiet", 2025, 2100, 1.0),
    ("busy", 2021, 4000, 1.0),
    ("busy", 2025, 2100, 1.0),
    ("moneypot", 2021, 12000, 1.0),
    ("moneypot", 2025, 12000, 1.0),
    ("generated", 2021, 2100, 1.0),
    ("mostly withdrawals", 2023, 4000, 1.0),
];

/// No constant was chosen on these pairs, though their wallets' traffic is the same.
pub const HELD_OUT: &[Recipe] = &[
    ("moneypot", 2021, 300, 1.0),
    ("moneypot", 2021, 9600, 1.0),
    ("moneypot", 2023, 8000, 1.0),
    ("moneypot", 2025, 18500, 1.0),
    ("bustabit", 2021, 6000, 1.0),
    ("bustabit", 2023, 5500, 1.0),
    ("bustabit", 2025, 6000, 1.0),
    ("lean", 2021, 6000, 1.0),
    ("lean", 2023, 7000, 1.0),
    ("lean", 2025, 15000, 1.0),
    ("quiet", 2023, 5500, 1.0),
    ("generated", 2021, 15000, 1.0),
    ("generated", 2023, 7000, 1.0),
    ("mostly withdrawals", 2025, 8000, 1.0),
    ("mostly withdrawals", 2021, 6000, 1.0),
    ("moneypot", 2021, 300, 4.0),
    ("bustabit", 2023, 5500, 25.0),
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
}

impl Scenario {
    /// MoneyPot's trace of that year.
    pub fn given(folder: &Path, year: u32) -> Self {
        Self::of_file(folder, &format!("moneypot-{year}"), year)
    }

    pub fn of_file(folder: &Path, name: &str, year: u32) -> Self {
        let trace = read_trace(&folder.join(format!("market/{name}.csv")));
        let market = read(&folder.join(format!("market/market-{year}.csv")));
        Self { name: name.to_owned(), trace, market }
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
            "busy" => (read_trace(&folder.join("bustabit.csv")), 30, i64::MAX),
            "generated" => (TYPICAL.trace(500), 8, i64::MAX),
            _ => (WALLETS[2].trace(500), 8, i64::MAX),
        };
        let trace = lay(&rows, per_block, float, &market[skip..skip + BLOCKS]);
        let times = if scale == 1.0 { String::new() } else { format!(", rates × {scale}") };
        Self { name: format!("{wallet}, from block {}{times}", market[skip].height), trace, market }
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
