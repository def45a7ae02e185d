//! Sweeps as low bids that wait in the mempool, perhaps for days.
//!
//! Payouts take the largest coins first, so the smallest can wait longest, and bid least. The other
//! coins share one sweep, so that a payout which needs them can get at all of them by replacing it.

use crate::model::{FeeRate, Sat};
use crate::plan::builder::PlanBuilder;
use crate::plan::fees::{LongTerm, OVERTAKEN_BY_CHANCE, Prices};
use crate::plan::outlook::{Presence, Unconfirmed};
use crate::plan::rounds::planner::RUNWAYS;
use crate::plan::steps::{Action, Choice};
use crate::plan::{Batch, total_value};
use crate::select::Coin;

/// A small coin is at most one part in so many of the balance.
const SMALL_PARTS: i64 = 5000;
/// It can wait this many times as long as the others.
const SMALL_PATIENCE: i64 = 16;
/// How much of the balance may stand in sweeps of small coins, and in the shared one.
pub const SMALL_PERCENT: i64 = 3;
pub const SHARED_PERCENT: i64 = 50;
/// With fewer coins it pays to wait for more, which then share the sweep's own output.
const MIN_COINS: i64 = 15;
/// The shared sweep is bid anew once it would gain this share of its coins, in percent.
const GROWTH_PERCENT: i64 = 50;

/// The first coins, as far as they hold no more than `room`.
pub fn within(coins: &[Coin], mut room: Sat) -> &[Coin] {
    let fits = |coin: &&Coin| {
        room -= coin.value;
        room >= Sat::ZERO
    };
    &coins[..coins.iter().take_while(fits).count()]
}

impl<'a> PlanBuilder<'a> {
    pub fn place_standing_bids(&mut self) {
        let balance = self.planner.balance();
        let (small, share) = (Sat(balance.0 / SMALL_PARTS), |part| Sat(balance.0 / 100 * part));

        let sweeps = self.standing_sweeps();
        let richest = sweeps.clone().max_by_key(|sweep| total_value(&sweep.inputs));
        // The margin keeps a sweep of small coins one of small coins while the balance moves.
        let shared = richest.filter(|sweep| sweep.inputs.iter().any(|coin| coin.value > small * 4));
        let in_shared = shared.map_or(&[][..], |sweep| &sweep.inputs);
        let in_small =
            sweeps.map(|sweep| total_value(&sweep.inputs)).sum::<Sat>() - total_value(in_shared);

        let coins = self.planner.spare_coins(&self.planner.terms(self.bids.least()));
        let (smallest, mut others): (Vec<Coin>, _) =
            coins.iter().partition(|coin| coin.value <= small);
        let later = self.planner.long_term(RUNWAYS * SMALL_PATIENCE);
        self.bid_for(within(&smallest, share(SMALL_PERCENT) - in_small), later, None);

        others.extend(in_shared);
        others.sort_unstable();
        let later = self.planner.long_term(RUNWAYS);
        self.bid_for(within(&others, share(SHARED_PERCENT)), later, shared);
        self.renew_lost_bids(later);
    }

    fn standing_sweeps(&self) -> impl Iterator<Item = &'a Unconfirmed> + Clone + use<'a> {
        let of_excess = self.outlook.excess.batch;
        self.outlook.unconfirmed.iter().filter(move |it| it.is_sweep() && Some(it.id) != of_excess)
    }

    /// A node does not announce a transaction twice. So once miners have evicted a sweep, only a new
    /// txid gets it back to them.
    fn renew_lost_bids(&mut self, later: LongTerm) {
        let Some(rate) = self.sweep_rate(later) else { return };
        for old in self.standing_sweeps() {
            if self.times_overtaken(old) > OVERTAKEN_BY_CHANCE {
                self.replace_sweep(old, old.inputs.clone(), rate, later);
            }
        }
    }

    pub fn sweep_rate(&self, later: LongTerm) -> Option<FeeRate> {
        let max_rate = self.policy.consolidation.max_rate.min(self.policy.fees.max_rate);
        later.bid.map(|bid| bid.max(self.bids.least())).filter(|&rate| rate <= max_rate)
    }

    /// Sweeps these coins, in place of the `standing` sweep if there is one, where that should cost
    /// less than leaving them. So no sweep follows a floor that has risen above the long-term rate.
    fn bid_for(&mut self, coins: &[Coin], later: LongTerm, standing: Option<&'a Unconfirmed>) {
        let Some(rate) = self.sweep_rate(later) else { return };
        let terms = self.planner.terms(rate);
        let mut coins: Vec<Coin> =
            coins.iter().copied().filter(|coin| terms.effective_value(coin) > Sat::ZERO).collect();
        let Some(old) = standing else {
            let prices = self.prices_at(later);
            self.sweep_coins(&coins, &terms, |sweep| pays(sweep, prices));
            return;
        };
        // It may drop its largest coins to make room for smaller ones.
        coins.truncate(self.count_that_fits(&coins, &terms, self.most_in_place_of(old)));
        let kept = old.inputs.iter().filter(|coin| coins.binary_search(coin).is_ok()).count();
        let enough = (old.inputs.len() as i64 * GROWTH_PERCENT / 100).max(MIN_COINS);
        if kept > 0 && (coins.len() - kept) as i64 >= enough {
            self.replace_sweep(old, coins, rate, later);
        }
    }

    fn prices_at(&self, later: LongTerm) -> Prices<'a> {
        Prices { long_term: later.rate, ..self.planner.prices }
    }

    fn most_in_place_of(&self, old: &Unconfirmed) -> Sat {
        (old.sweep_fee + self.sweep_budget()).min(self.policy.fees.max_batch_fee)
    }

    /// Unless nothing may replace it now, or that would cost more than leaving the coins.
    fn replace_sweep(
        &mut self,
        old: &'a Unconfirmed,
        inputs: Vec<Coin>,
        rate: FeeRate,
        later: LongTerm,
    ) {
        if self.graph.is_claimed(old)
            || self.graph.has_children(old)
            || old.is_replacement_refused
            || matches!(old.presence, Presence::WithSigner)
        {
            return;
        }
        let mut draft = self.replacement(old, rate);
        (draft.inputs, draft.max_fee) = (inputs, self.most_in_place_of(old));
        draft.max_rate = draft.max_rate.min(self.policy.consolidation.max_rate);
        let funded = draft.fund_from(self.policy, std::iter::empty()).ok();
        if let Some(batch) = funded.filter(|sweep| pays(sweep, self.prices_at(later))) {
            self.planner.situation.recent.sweep_fees += batch.fee - old.sweep_fee;
            self.add_to_clusters(&[old], vec![Choice { action: Action::Replace(old.id), batch }]);
        }
    }
}

fn pays(sweep: &Batch, prices: Prices) -> bool {
    sweep.inputs.len() >= MIN_COINS as usize && prices.of_batch(sweep) < Sat::ZERO
}
