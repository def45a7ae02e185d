//! Whether the wallet can pay what it has accepted.
//!
//! The planner finds a shortfall to the satoshi, but only once a payout is due. These sums tell of
//! one from the moment that a payout is accepted, and count those that await approval.

use super::Status;
use crate::model::{
    FeeRate, PayoutState, Priority, ProblemKind, Sat, ScriptKind, WaitKind, frame_weight,
};
use crate::node::WhyIdle;
use crate::queue::phrases::{btc, counted};
use crate::queue::{Problem, Queue, Result};

impl Status {
    /// The balance without the coins that are left alone. `None` before the first cycle.
    fn spendable(&self) -> Option<Sat> {
        let never_counted = [WhyIdle::Immature, WhyIdle::Reused].map(WhyIdle::explained);
        let idle = self.left_alone.iter().filter(|total| !never_counted.contains(&&*total.why));
        Some(Sat::ZERO.max(self.balance_sat? - idle.map(|total| total.amount_sat).sum()))
    }

    /// The payouts that have yet to take their money from the balance, and their sum.
    fn unpaid(&self) -> (i64, Sat) {
        let is_unpaid = |state| matches!(state, PayoutState::Queued | PayoutState::Held);
        let totals = self.payouts.iter().filter(|total| is_unpaid(total.state));
        totals.fold((0, Sat::ZERO), |(count, sum), total| {
            (count + total.count, Sat::MAX_MONEY.min(sum + total.amount_sat))
        })
    }
}

impl Queue {
    /// Sets both shortfalls of a status that has its problems, and tells of them there.
    pub(super) async fn tell_of_funds(&self, status: &mut Status) -> Result<()> {
        let Some(spendable) = status.spendable() else { return Ok(()) };
        let rates = status.fee_rates.iter().flat_map(|rates| Priority::ALL.map(|it| rates[it]));
        let (rate, policy) = (rates.max().unwrap_or_default(), self.settings.policy());
        let (count, unpaid) = status.unpaid();
        let owed = unpaid + self.store.awaiting_signature().await?;
        let batches = (count as usize).div_ceil(policy.batch_size);
        let inputs = status.coins.unwrap_or(0) as usize + batches;
        let mut lacking = owed + fees(rate, batches, inputs, count as usize) - spendable;

        let group = |kind| status.stuck_payouts.iter().find(|group| group.waits_for == kind);
        // The planner has then seen money that is on its way or left alone, and has said so.
        let is_explained = group(WaitKind::Confirmation).or(group(WaitKind::Coins)).is_some();
        let unapproved = group(WaitKind::Approval).map(|group| (group.count, group.amount_sat));
        if status.shortfall_sat > Sat::ZERO {
            lacking = status.shortfall_sat;
        } else if owed > spendable && !is_explained {
            status.shortfall_sat = lacking;
            status.problems.push(early_warning(owed, spendable, lacking));
        }

        status.shortfall_if_approved_sat = status.shortfall_sat;
        let is_short = |sum| status.shortfall_sat > Sat::ZERO || owed + sum > spendable;
        let Some((count, sum)) = unapproved.filter(|&(_, sum)| is_short(sum)) else {
            return Ok(());
        };
        // Each may be approved at a time of its own, and so go in a batch of its own.
        let alone = count as usize;
        let whole = lacking + sum + fees(rate, alone, 2 * alone, alone);
        status.shortfall_if_approved_sat = whole;
        let place = |kind: WaitKind| status.problems.iter().position(|it| it.kind == kind.into());
        if let Some(place) = place(WaitKind::Funds).or(place(WaitKind::Approval)) {
            status.problems[place].text += &format!(
                ". To pay the queue and the {} awaiting approval, deposit {whole} in all",
                counted(count, "payout")
            );
        }
        Ok(())
    }

    /// What to tell someone who is about to queue this much, if the wallet cannot pay it.
    pub async fn warning_of_funds(&self, new: Sat) -> Result<Option<String>> {
        let status = self.figures().await?;
        let queued = status.unpaid().1;
        let short =
            status.spendable().filter(|&spendable| new > Sat::ZERO && new + queued > spendable);
        Ok(short.map(|spendable| {
            format!(
                "this comes to {}, and {} is queued already, but the wallet can spend only {}. \
                 What it can afford will be paid, so if the amounts or their unit are wrong, run \
                 `payoutd pause` now and cancel them",
                btc(new),
                btc(queued),
                btc(spendable)
            )
        }))
    }
}

/// With the largest usual inputs and outputs, and change that is no dust, so that one deposit does.
fn fees(rate: FeeRate, batches: usize, inputs: usize, payouts: usize) -> Sat {
    let weight = frame_weight(inputs, payouts, true) * batches as u64
        + ScriptKind::P2pkh.input_weight() * inputs as u64
        + ScriptKind::P2tr.output_weight() * (payouts + batches) as u64;
    rate.fee(weight) + ScriptKind::P2pkh.dust_limit()
}

fn early_warning(owed: Sat, spendable: Sat, lacking: Sat) -> Problem {
    Problem {
        kind: ProblemKind::Wait(WaitKind::Funds),
        needs_person: true,
        payout_id: None,
        more_payouts: 0,
        batch: None,
        more_batches: 0,
        text: format!(
            "the queue comes to {}, and the wallet can spend {}, so it is short by {lacking} with fees; \
             deposit that in time to confirm before the payouts fall due",
            btc(owed),
            btc(spendable)
        ),
        commands: Vec::new(),
    }
}
