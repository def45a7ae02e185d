//! A model of the script that a careful operator writes, under the rules of a market replay.
//!
//! It sends a batch every few blocks at a multiple of what the last blocks took, replaces it in every
//! block until it is mined, and consolidates in quiet hours. Its knobs were tuned for 98% on time.

use std::collections::BTreeMap;

use crate::scenarios::Scenario;

const BATCH_EVERY: u32 = 4;
/// No consolidation pays more, in sat/vB.
const QUIET_CEILING: f64 = 10.0;
const KEPT_COINS: usize = 10;
const SWEEP_SIZES: std::ops::RangeInclusive<usize> = 30..=600;

#[derive(Clone, Copy)]
pub struct Script {
    /// The `--script` of `replay`.
    pub kind: &'static str,
    /// In virtual bytes: a transaction's frame, an input and an output.
    frame: f64,
    pub input: f64,
    output: f64,
    /// Times the median of the last six blocks.
    opening: f64,
    bump: f64,
    /// It consolidates at this quantile of the last week's blocks.
    quiet: f64,
}

pub const SMALL_WALLET: Script = Script {
    kind: "p2pkh",
    frame: 10.0,
    input: 148.0,
    output: 34.0,
    opening: 0.85,
    bump: 1.3,
    quiet: 0.05,
};
pub const EXCHANGE: Script = Script {
    kind: "p2wpkh",
    frame: 10.5,
    input: 68.0,
    output: 31.0,
    opening: 1.0,
    bump: 1.2,
    quiet: 0.1,
};

#[derive(Default)]
struct Bid {
    /// Each amount, with the block in which it was asked for.
    payouts: Vec<(i64, u32)>,
    inputs: Vec<i64>,
    rate: f64,
    sent: u32,
}

struct Wallet {
    script: Script,
    /// Smallest first.
    coins: Vec<i64>,
    sweep: Option<Bid>,
}

/// The lifetime cost, and the share of payouts that were mined within six blocks.
pub fn play(scenario: &Scenario) -> (f64, f64) {
    let mut rows: BTreeMap<u32, Vec<i64>> = BTreeMap::new();
    scenario.trace.iter().for_each(|row| rows.entry(row.block).or_default().push(row.amount_sat));
    let (first, script) = (scenario.trace[0].block, scenario.script);
    let (before, blocks) =
        scenario.market.split_at(scenario.market.partition_point(|it| it.height < first));
    let mut past: Vec<f64> = before.iter().filter_map(|block| block.clearing_rate).collect();
    let mut wallet = Wallet { script, coins: Vec::new(), sweep: None };
    let (mut queue, mut batches, mut waits, mut fees) =
        (Vec::new(), Vec::<Bid>::new(), Vec::new(), 0.0);
    for block in blocks {
        let (height, has_traffic) = (block.height, !rows.is_empty());
        if !has_traffic && queue.is_empty() && batches.is_empty() {
            break;
        }
        for amount in rows.remove(&height).unwrap_or_default() {
            if amount > 0 { wallet.receive(amount) } else { queue.push((-amount, height)) }
        }
        let (going, highest) = (quantile(&past, 6, 0.5), quantile(&past, 6, 0.9));
        for batch in &mut batches {
            let raised = batch.rate.min(1.5 * highest).max(going) * script.bump;
            wallet.fund(batch, raised.max(batch.rate + 0.1));
        }
        let is_due =
            |&(_, since): &(i64, u32)| height % BATCH_EVERY == 0 || height - since >= BATCH_EVERY;
        if queue.first().is_some_and(is_due) {
            let mut batch = Bid { payouts: queue.clone(), sent: height, ..Bid::default() };
            if wallet.fund(&mut batch, (going * script.opening).max(0.1)) {
                batches.push(batch);
                queue.clear();
            }
        }
        if has_traffic && queue.is_empty() {
            wallet.consolidate(height, &past);
        }
        let Some(clearing) = block.clearing_rate else { continue };
        let sweep = wallet.sweep.take_if(|sweep| sweep.rate >= clearing);
        for mined in batches.extract_if(.., |batch| batch.rate >= clearing).chain(sweep) {
            let fee = (mined.rate * script.size(&mined)).ceil();
            wallet.receive(mined.surplus() - fee as i64);
            waits.extend(mined.payouts.iter().map(|(_, since)| height - since + 1));
            fees += fee;
        }
        past.push(clearing);
    }
    let left = wallet.coins.len() + wallet.sweep.map_or(0, |sweep| sweep.inputs.len());
    let on_time = waits.iter().filter(|&&blocks| blocks <= 6).count() as f64 / waits.len() as f64;
    (fees + left as f64 * script.input * scenario.later_rate(), on_time)
}

fn quantile(past: &[f64], blocks: usize, share: f64) -> f64 {
    let mut rates = past[past.len().saturating_sub(blocks)..].to_vec();
    rates.sort_by(f64::total_cmp);
    rates[(rates.len() as f64 * share) as usize]
}

impl Script {
    fn size(&self, bid: &Bid) -> f64 {
        self.frame
            + self.input * bid.inputs.len() as f64
            + self.output * (bid.payouts.len() + 1) as f64
    }
}

impl Bid {
    fn surplus(&self) -> i64 {
        self.inputs.iter().sum::<i64>() - self.payouts.iter().map(|(amount, _)| amount).sum::<i64>()
    }
}

impl Wallet {
    fn receive(&mut self, coin: i64) {
        self.coins.insert(self.coins.partition_point(|&other| other < coin), coin);
    }

    /// Adds the smallest coin that is enough, or else the largest ones. If it must, it takes back the
    /// sweep's coins, and for nothing, which flatters the script.
    fn fund(&mut self, batch: &mut Bid, rate: f64) -> bool {
        let (script, input_fee) = (self.script, self.script.input * rate);
        let short = |batch: &Bid| rate * script.size(batch) + (546 - batch.surplus()) as f64;
        let free =
            |coins: &[i64]| coins.iter().map(|&it| (it as f64 - input_fee).max(0.0)).sum::<f64>();
        if short(batch) > free(&self.coins) {
            self.sweep.take().into_iter().flat_map(|it| it.inputs).for_each(|it| self.receive(it));
        }
        if short(batch) > free(&self.coins) {
            return false;
        }
        while short(batch) > 0.0 {
            let enough = self.coins.partition_point(|&it| (it as f64) < short(batch) + input_fee);
            batch.inputs.push(self.coins.remove(enough.min(self.coins.len() - 1)));
        }
        batch.rate = rate;
        true
    }

    /// A sweep that has waited a day is replaced by one with the coins that have come since.
    fn consolidate(&mut self, height: u32, past: &[f64]) {
        if self.sweep.as_ref().is_some_and(|sweep| height - sweep.sent < 144) {
            return;
        }
        let (old_rate, swept) =
            self.sweep.as_ref().map_or((0.0, 0), |it| (it.rate + 0.1, it.inputs.len()));
        let rate = quantile(past, 1008, self.script.quiet).max(old_rate);
        let first = self.coins.partition_point(|&coin| coin as f64 <= self.script.input * rate);
        let end =
            self.coins.len().saturating_sub(KEPT_COINS).min(first + SWEEP_SIZES.end() - swept);
        if rate <= QUIET_CEILING && SWEEP_SIZES.contains(&end.saturating_sub(first)) {
            let mut inputs = self.sweep.take().unwrap_or_default().inputs;
            inputs.extend(self.coins.drain(first..end));
            self.sweep = Some(Bid { inputs, rate, sent: height, ..Bid::default() });
        }
    }
}
