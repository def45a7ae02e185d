//! Sweeps as low bids that wait in the mempool, perhaps for days.
//!
//! Crumbs hold so little that no payout will miss them, so they wait for the lowest rates. The other
//! coins share one sweep, so that a payout which needs them can get at all of them by replacing it.

use super::BLOCKS_PER_DAY;
use super::bids::Need;
use super::desk::Desk;
use super::outlook::{Presence, Unconfirmed};
use super::steps::{Choice, Role};
use super::sweep::{MIN_COINS, count_that_fits};
use super::{PastRates, Situation};
use crate::model::{FeeRate, Priority, Sat};
use crate::select::Coin;

/// With fewer blocks than this, nothing is known to be cheap.
const MIN_BLOCKS: usize = 36;
/// Crumbs bid what the cheapest so many thousandths of the week's blocks took.
const CRUMB_THOUSANDTHS: usize = 30;
/// The others go by the day's blocks: this many thousandths, and more the fewer blocks the balance
/// would last, since payouts would soon spend them at their own rate.
const LEAST_THOUSANDTHS: i64 = 10;
const THOUSANDTHS_BY_RUNWAY: i64 = 1500;
const MOST_THOUSANDTHS: i64 = 400;
/// A crumb is at most one part in so many of the balance.
const CRUMB_SHARE: i64 = 5000;
/// How much of the balance may stand in each kind of sweep.
const CRUMBS_PERCENT: i64 = 3;
const OTHERS_PERCENT: i64 = 50;

const PATIENT: Need = Need { priority: Priority::Low, blocks_left: PastRates::BLOCKS as i64 };

/// What crumbs bid.
pub(super) fn lowest_rate(situation: &Situation) -> Option<FeeRate> {
    cheap_rate(situation, 7 * BLOCKS_PER_DAY, CRUMB_THOUSANDTHS)
}

/// In a falling market the past is too dear, so it is no more than a patient payout expects to pay.
fn cheap_rate(situation: &Situation, blocks: usize, thousandths: usize) -> Option<FeeRate> {
    let bids = &situation.bids;
    let past = bids.past().filter(|past| past.clearing.len() >= MIN_BLOCKS)?;
    let cheap = past.quantile(blocks, thousandths)?.min(bids.expected(PATIENT));
    Some(bids.within_mempool(cheap, PATIENT))
}

fn value_of(coins: &[Coin]) -> Sat {
    coins.iter().map(|coin| coin.value).sum()
}

/// The first coins, as far as they hold no more than `room`.
fn within(coins: &[Coin], mut room: Sat) -> &[Coin] {
    let fits = |coin: &&Coin| {
        room -= coin.value;
        room >= Sat::ZERO
    };
    &coins[..coins.iter().take_while(fits).count()]
}

impl<'a> Desk<'a> {
    pub(super) fn place_standing_bids(&mut self) {
        let situation = self.planner.situation;
        let max_rate = self.policy.consolidation.max_rate;
        let Some(lowest) = lowest_rate(&situation).filter(|&rate| rate <= max_rate) else { return };
        let balance = self.planner.total_value() + situation.recent.incoming;
        let (crumb, share) = (Sat(balance.0 / CRUMB_SHARE), |part| Sat(balance.0 / 100 * part));

        let sweeps = self.outlook.unconfirmed.iter().filter(|batch| batch.is_sweep());
        let richest = sweeps.clone().max_by_key(|sweep| value_of(&sweep.inputs));
        // The margin keeps a sweep of crumbs one of crumbs while the balance moves.
        let shared = richest.filter(|sweep| sweep.inputs.iter().any(|coin| coin.value > crumb * 4));
        let in_shared = shared.map_or(Sat::ZERO, |sweep| value_of(&sweep.inputs));
        let in_crumbs = sweeps.map(|sweep| value_of(&sweep.inputs)).sum::<Sat>() - in_shared;

        let terms = self.planner.terms(lowest);
        let coins = self.planner.spare_coins(&terms);
        let (crumbs, others): (Vec<Coin>, _) = coins.iter().partition(|coin| coin.value <= crumb);
        self.sweep_coins(within(&crumbs, share(CRUMBS_PERCENT) - in_crumbs), &terms, 2 * MIN_COINS);

        let runway = balance.0 / (situation.recent.outflow.0 / BLOCKS_PER_DAY as i64).max(1);
        let thousandths = LEAST_THOUSANDTHS + THOUSANDTHS_BY_RUNWAY / runway.max(1);
        let rate =
            cheap_rate(&situation, BLOCKS_PER_DAY, thousandths.min(MOST_THOUSANDTHS) as usize);
        if let Some(rate) = rate.map(|rate| rate.max(lowest)).filter(|&rate| rate <= max_rate) {
            self.share_sweep(shared, within(&others, share(OTHERS_PERCENT) - in_shared), rate);
        }
    }

    /// Starts the shared sweep, or adds to it once there are as many coins again.
    fn share_sweep(&mut self, shared: Option<&'a Unconfirmed>, coins: &[Coin], rate: FeeRate) {
        let terms = self.planner.terms(rate);
        let (old, old_fee) = shared.map_or((&[][..], Sat::ZERO), |s| (&s.inputs[..], s.sweep_fee));
        let worthwhile = coins.iter().filter(|coin| terms.worth(coin) > Sat::ZERO);
        let mut inputs: Vec<Coin> = old.iter().chain(worthwhile).copied().collect();
        let max_fee = (old_fee + self.sweep_budget()).min(self.policy.fees.max_batch_fee);
        inputs.truncate(count_that_fits(&inputs, &terms, max_fee));
        let Some(shared) = shared else {
            self.sweep_coins(&inputs, &terms, MIN_COINS);
            return;
        };
        let is_free = !self.flight.is_claimed(shared)
            && !self.flight.has_children(shared)
            && !shared.is_replacement_refused
            && !matches!(shared.presence, Presence::WithSigner);
        if !is_free || inputs.len() < old.len() + old.len().max(MIN_COINS) {
            return;
        }
        let mut draft = self.replacement(shared, rate);
        (draft.inputs, draft.max_fee) = (inputs, max_fee);
        draft.max_rate = draft.max_rate.min(self.policy.consolidation.max_rate);
        if let Ok(batch) = draft.fund_from(self.policy, std::iter::empty()) {
            self.add_to_families(&[shared], vec![Choice { role: Role::Replace(shared.id), batch }]);
        }
    }
}
