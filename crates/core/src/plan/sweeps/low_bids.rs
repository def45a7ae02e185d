//! Sweeps as low bids that wait in the mempool, perhaps for days.
//!
//! Payouts take the largest coins first, so the smallest can wait longest, and bid least. Coins that
//! can wait about as long share a sweep, which grows until a block takes it.

use std::cmp::Reverse;

use crate::model::{FeeRate, Sat};
use crate::plan::builder::PlanBuilder;
use crate::plan::fees::{LongTerm, MARGIN, OVERTAKEN_BY_CHANCE, Prices, percent};
use crate::plan::outlook::{Presence, Unconfirmed};
use crate::plan::steps::{Action, Choice};
use crate::plan::{BLOCKS_PER_DAY, Batch, total_value};
use crate::select::Coin;

/// Coins are grouped by whether they can wait this many blocks: about a day and a half, and a week.
const WAITS: [u32; 2] = [200, 1000];
/// How much of the balance may stand in sweeps.
pub const PENDING_PERCENT: i64 = 50;
/// With fewer coins it pays to wait for more, which then share the sweep's own output.
pub const MIN_COINS: usize = 15;

/// The first coins, as far as they hold no more than `room`.
pub fn within(coins: &[Coin], mut room: Sat) -> &[Coin] {
    let fits = |coin: &&Coin| {
        room -= coin.value;
        room >= Sat::ZERO
    };
    &coins[..coins.iter().take_while(fits).count()]
}

fn median_input(sweep: &Unconfirmed) -> Option<Coin> {
    let (mut coins, middle) = (sweep.inputs.clone(), sweep.inputs.len() / 2);
    (middle < coins.len()).then(|| *coins.select_nth_unstable(middle).1)
}

impl<'a> PlanBuilder<'a> {
    pub fn place_low_bids(&mut self) {
        let pending: Sat = self.pending_sweeps().map(|sweep| total_value(&sweep.inputs)).sum();
        let mut room = Sat(self.planner.balance().0 / 100 * PENDING_PERCENT) - pending;
        let group = |blocks: u32| WAITS.partition_point(|&bound| bound <= blocks);
        for coins in self.coins_by_wait().chunk_by(|a, b| group(a.1) == group(b.1)).rev() {
            let wait = coins[coins.len() / 2].1;
            let later = self.planner.long_term(wait);
            let Some(rate) = self.sweep_rate(later) else { continue };
            let terms = self.planner.terms(rate);
            let is_free = |coin: &Coin| {
                self.planner.pool.contains(coin) && terms.effective_value(coin) > Sat::ZERO
            };
            let free: Vec<Coin> = coins.iter().rev().map(|it| it.0).filter(is_free).collect();
            let free = within(&free, room);
            room -= total_value(free);
            let sizes = coins[coins.len() - 1].0..=coins[0].0;
            let is_theirs =
                |old: &&Unconfirmed| median_input(old).is_some_and(|it| sizes.contains(&it));
            let pending = self.pending_sweeps().filter(is_theirs).collect();
            let rest = self.revise_sweeps(pending, free, rate, later, wait);
            let prices = self.prices_at(later);
            self.sweep_coins(rest, &terms, |sweep| pays(sweep, prices));
        }
    }

    /// The spare coins and those in sweeps, largest first, each with the blocks until a payout needs it.
    fn coins_by_wait(&self) -> Vec<(Coin, u32)> {
        let mut coins = self.planner.spare_coins(&self.planner.terms(self.bids.least()));
        coins.extend(self.pending_sweeps().flat_map(|sweep| &sweep.inputs));
        coins.sort_unstable_by_key(|&coin| Reverse(coin));
        let mut ahead = (self.planner.balance() - total_value(&coins)).max(Sat::ZERO);
        let with_wait = |coin: Coin| {
            let blocks = self.planner.blocks_until_needed(coin.value, ahead);
            ahead += coin.value;
            (coin, blocks)
        };
        coins.into_iter().map(with_wait).collect()
    }

    fn pending_sweeps(&self) -> impl Iterator<Item = &'a Unconfirmed> + use<'a> {
        let of_excess = self.outlook.excess.batch;
        self.outlook.unconfirmed.iter().filter(move |it| it.is_sweep() && Some(it.id) != of_excess)
    }

    /// Bids a sweep anew if it would grow by half, or has stood at too low a rate for a day or a
    /// tenth of its coins' `wait`.
    /// So also if miners have evicted it, since a node does not announce a transaction twice.
    /// Returns the `free` coins that none of the sweeps has taken or is keeping room for.
    fn revise_sweeps<'c>(
        &mut self,
        pending: Vec<&'a Unconfirmed>,
        mut free: &'c [Coin],
        rate: FeeRate,
        later: LongTerm,
        wait: u32,
    ) -> &'c [Coin] {
        let terms = self.planner.terms(rate);
        for old in pending {
            // A bid cannot come down, so new coins do not join one that is higher than theirs.
            let may_grow = old.own.rate() <= percent(rate, 110);
            let mut coins = [&old.inputs[..], if may_grow { free } else { &[] }].concat();
            let count = self.count_that_fits(&coins, &terms, self.most_in_place_of(old));
            let has_room = may_grow && count == coins.len();
            coins.truncate(count.max(old.inputs.len()));
            let added = coins.len() - old.inputs.len();
            let stood = self.outlook.tip.saturating_sub(old.signed_at);
            let has_had_its_turn = stood >= (wait / 10).min(BLOCKS_PER_DAY as u32);
            let is_time = added >= (old.inputs.len() / 2).max(MIN_COINS)
                || has_had_its_turn && rate >= percent(old.own.rate(), MARGIN)
                || self.times_overtaken(old) > OVERTAKEN_BY_CHANCE;
            let is_replaced = is_time && self.replace_sweep(old, coins, rate, later);
            if is_replaced || has_room && self.can_replace_sweep(old) {
                free = &free[added..];
            }
        }
        free
    }

    pub fn sweep_rate(&self, later: LongTerm) -> Option<FeeRate> {
        let max_rate = self.policy.consolidation.max_rate.min(self.policy.fees.max_rate);
        // The limit is worth bidding as long as the quietest blocks take it.
        let lowest = self.planner.long_term(u32::MAX).bid?.min(later.bid?).max(self.bids.least());
        (lowest <= max_rate).then_some(later.bid?.clamp(self.bids.least().min(max_rate), max_rate))
    }

    fn prices_at(&self, later: LongTerm) -> Prices<'a> {
        Prices { long_term: later.rate, ..self.planner.prices }
    }

    fn most_in_place_of(&self, old: &Unconfirmed) -> Sat {
        (old.sweep_fee + self.sweep_budget()).min(self.policy.fees.max_batch_fee)
    }

    fn can_replace_sweep(&self, old: &Unconfirmed) -> bool {
        self.can_take_over(old)
            && self.graph.has_footing(old)
            && !self.graph.is_claimed(old)
            && !matches!(old.presence, Presence::WithSigner)
    }

    /// Unless that would cost more than leaving the coins. So no sweep follows a floor that has risen
    /// above the long-term rate.
    fn replace_sweep(
        &mut self,
        old: &'a Unconfirmed,
        inputs: Vec<Coin>,
        rate: FeeRate,
        later: LongTerm,
    ) -> bool {
        let mut draft = self.replacement(old, rate);
        (draft.inputs, draft.max_fee) = (inputs, self.most_in_place_of(old));
        draft.max_rate = draft.max_rate.min(self.policy.consolidation.max_rate);
        let funded = draft.fund_from(self.policy, std::iter::empty()).ok();
        let is_wanted = |it: &Batch| self.can_replace_sweep(old) && pays(it, self.prices_at(later));
        let Some(batch) = funded.filter(is_wanted) else { return false };
        self.add_to_clusters(&[old], vec![Choice { action: Action::Replace(old.id), batch }]);
        true
    }
}

fn pays(sweep: &Batch, prices: Prices) -> bool {
    sweep.inputs.len() >= MIN_COINS && prices.of_batch(sweep) < Sat::ZERO
}
