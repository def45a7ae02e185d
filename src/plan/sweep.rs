//! Consolidation: every coin must be spent one day, so spend the small ones while it is cheap.

use bitcoin::Weight;

use super::{Batch, FeeHistory, Planner, Policy, Situation, Wait, outputs};
use crate::model::{FeeRate, Method, Priority, Sat};
use crate::select::{Coin, Terms};

const BLOCKS_PER_DAY: usize = 144;
/// With less history than this, nothing is known to be cheap.
const MIN_HISTORY: usize = 6;
/// A market that has only ever had one rate must have had it this long.
const MIN_FLAT_HISTORY: usize = 36;

/// Deposits refill a wallet, so its coins can wait this many times as long as its balance would last.
const PATIENCE_PER_RUNWAY: i64 = 10;
/// The largest coins go first, so a coin can wait another block for each time that it fits into
/// this fraction of a block's outflow.
const OUTFLOW_FRACTION: i64 = 3;
/// This fraction of the median rate is cheap for any wallet.
const BARGAIN_FRACTION: i64 = 5;
/// One in so many of the coins that are kept is among the largest, to pay with meanwhile.
const KEPT_PER_LARGE_COIN: usize = 4;

/// Fewer coins are not worth a transaction of their own.
const MIN_STANDALONE_COINS: usize = 8;
/// Change is split only if the smaller part could pay its batch this many times again.
const SPLIT_MARGIN: usize = 4;

impl Policy {
    /// Whether some wallet could find this moment cheap enough to sweep.
    pub fn might_sweep(&self, situation: &Situation) -> bool {
        let (settings, history, rate) =
            (&self.consolidation, situation.history, situation.rates.normal);
        let has_been_dearer = history.quantile(750).is_some_and(|usual| rate < usual);
        let is_flat_and_low =
            history.blocks() >= MIN_FLAT_HISTORY && rate < settings.long_term_rate;
        settings.enabled
            && rate <= settings.max_rate
            && situation.recent.sweep_fees < settings.daily_budget
            && history.blocks() >= MIN_HISTORY
            && (has_been_dearer || is_flat_and_low)
            && history.break_even_blocks(rate) > 1
    }
}

impl Planner<'_> {
    /// Adds swept coins to the planned batches or to new ones, and splits change if coins are few.
    pub(super) fn consolidate(&mut self, batches: &mut Vec<Batch>) {
        if !self.policy.consolidation.enabled {
            return;
        }
        let mut coins = self.coins_to_sweep();
        let normal = self.situation.rates.normal;
        for batch in batches.iter_mut().filter(|batch| batch.second.is_none()) {
            // Urgent payouts may need a bump, which costs as much again for every swept coin.
            if batch.rate <= normal && batch.priority != Priority::High {
                self.sweep_into(batch, &mut coins);
            }
            self.split_change(batch);
        }
        while coins.len() >= MIN_STANDALONE_COINS {
            let mut batch = self.empty_batch();
            if !self.sweep_into(&mut batch, &mut coins) {
                return;
            }
            batches.push(batch);
        }
    }

    /// The coins to sweep now. They are taken from the end.
    fn coins_to_sweep(&self) -> Vec<Coin> {
        let terms = self.terms(self.situation.rates.normal);
        let is_stuck = self.set_aside.iter().any(|(_, wait)| *wait == Wait::TooManyCoins);
        if is_stuck && terms.rate <= self.policy.consolidation.max_rate {
            let most = terms.room() / terms.change_kind.input_weight();
            let mut largest: Vec<Coin> = self.pool.descending(&terms).take(most as usize).collect();
            largest.reverse();
            return largest;
        }
        let Some(least) = self.least_value_to_sweep(&terms) else { return Vec::new() };
        // Keep what the queue will need while the sweep is unconfirmed, and a spread of other sizes.
        let keep = usize::from(self.policy.consolidation.keep_coins);
        let largest = keep / KEPT_PER_LARGE_COIN;
        let mut queued: Sat = self.backlog.iter().map(|request| terms.cost(&request.output)).sum();
        let coins = self.pool.descending(&terms).zip(0..).skip_while(|(coin, rank)| {
            let needed = queued > Sat::ZERO;
            queued -= terms.worth(coin);
            needed || *rank < largest
        });
        let rest: Vec<Coin> = coins.map(|(coin, _)| coin).collect();
        let (count, spread) = (rest.len(), keep - largest);
        let is_swept =
            |&place: &usize| place * spread % count >= spread && rest[place].value >= least;
        (0..count).filter(is_swept).map(|place| rest[place]).collect()
    }

    /// A coin is swept if payouts would force it out before a better rate is likely to come. So a
    /// wallet that holds little sweeps sooner than a rich one, and its tiniest coins go last.
    fn least_value_to_sweep(&self, terms: &Terms) -> Option<Sat> {
        if !self.policy.might_sweep(&self.situation) {
            return None;
        }
        let Situation { history, recent, .. } = self.situation;
        let per_block = recent.outflow.0 / history.blocks().clamp(1, BLOCKS_PER_DAY) as i64;
        let runway = (self.total_worth(terms) + recent.incoming).0 / per_block.max(1);
        // A rich wallet can wait for the long-term rate, unless its market is far above that.
        let bargain = FeeRate::per_kvb(history.quantile(500)?.sat_per_kvb() / BARGAIN_FRACTION);
        let low_enough = bargain.max(self.policy.consolidation.long_term_rate);
        if runway >= BLOCKS_PER_DAY as i64 && terms.rate > low_enough {
            return None;
        }
        let break_even = history.break_even_blocks(terms.rate);
        if break_even >= FeeHistory::BLOCKS as i64 {
            return Some(Sat::ZERO);
        }
        let spare_blocks = break_even - runway.saturating_mul(PATIENCE_PER_RUNWAY);
        (spare_blocks > 0).then(|| Sat(per_block / OUTFLOW_FRACTION / spare_blocks))
    }

    /// Moves as many coins into the batch as its weight, its fee cap and the budget allow.
    fn sweep_into(&mut self, batch: &mut Batch, coins: &mut Vec<Coin>) -> bool {
        let has_segwit = batch.inputs.iter().any(|coin| coin.kind.is_segwit());
        let terms = self.policy.terms(batch.rate, has_segwit || self.pool.has_segwit());
        let payouts = outputs(&batch.payouts);
        let input_weights = batch.inputs.iter().map(|coin| coin.kind.input_weight());
        let mut weight: Weight = input_weights.chain(payouts.iter().map(|o| o.weight)).sum();
        let mut budget = self.budget(batch) - terms.change_fee() - terms.frame_fee(1000, 1000);
        let fits = |coin: &&Coin| {
            weight += coin.kind.input_weight();
            budget -= terms.input_fee(coin.kind);
            weight <= terms.room() && budget >= Sat::ZERO && terms.worth(coin) > Sat::ZERO
        };
        let count = coins.iter().rev().take_while(fits).count();
        // One coin in for one new change out would leave the wallet as it was.
        if count < if batch.change.is_empty() { 2 } else { 1 } {
            return false;
        }
        let swept = &coins[coins.len() - count..];
        let Some(funding) = terms.with_change([&batch.inputs, swept].concat(), &payouts) else {
            return false;
        };
        swept.iter().for_each(|coin| _ = self.pool.remove(coin));
        coins.truncate(coins.len() - count);
        self.situation.recent.incoming +=
            funding.change.unwrap_or_default() - batch.change.iter().copied().sum();
        batch.sweep_fee = (funding.fee - batch.fee).max(Sat::ZERO);
        batch.fee = funding.fee;
        self.situation.recent.sweep_fees += batch.sweep_fee;
        (batch.inputs, batch.change) = (funding.inputs, funding.change.into_iter().collect());
        if batch.method == Method::Knapsack {
            batch.method = Method::Fallback;
        }
        true
    }

    /// Makes two unequal coins of the change while the wallet has too few for parallel batches.
    fn split_change(&mut self, batch: &mut Batch) {
        let (settings, terms) = (&self.policy.consolidation, self.terms(batch.rate));
        let [change] = batch.change[..] else { return };
        let wanted =
            usize::from(settings.min_coins).saturating_sub(self.situation.recent.incoming_coins);
        let part = Sat(change.0 / 3);
        let outputs = batch.payouts.len();
        let fee =
            terms.change_fee() + terms.frame_fee(1, outputs + 2) - terms.frame_fee(1, outputs + 1);
        let useful = |coin: &Coin| coin.value >= batch.amount();
        if self.pool.descending(&terms).take_while(useful).take(wanted).count() < wanted
            && part >= (batch.amount() + batch.fee + terms.dust) * SPLIT_MARGIN
            && batch.rate <= settings.max_rate
            && batch.sweep_fee == Sat::ZERO
            && fee <= self.budget(batch)
        {
            batch.change = vec![change - part - fee, part];
            batch.fee += fee;
            self.situation.recent.incoming_coins += 1;
        }
    }

    fn budget(&self, batch: &Batch) -> Sat {
        let today = self.policy.consolidation.daily_budget - self.situation.recent.sweep_fees;
        today.min(self.policy.fees.max_batch_fee - batch.fee)
    }

    fn empty_batch(&self) -> Batch {
        Batch {
            method: Method::Consolidation,
            priority: Priority::Low,
            rate: self.situation.rates.low.min(self.situation.rates.normal),
            payouts: Vec::new(),
            inputs: Vec::new(),
            change: Vec::new(),
            fee: Sat::ZERO,
            sweep_fee: Sat::ZERO,
            second: None,
        }
    }
}
