//! How soon each unconfirmed batch must be mined, and what fee bump that calls for.
//!
//! Urgency is inherited: a batch that holds up a payout takes on its deadline, less the block that
//! the payout needs afterwards.

use std::cmp::Reverse;

use crate::model::{FeeRate, Method, Sat, Wait};
use crate::plan::builder::PlanBuilder;
use crate::plan::fees::{Bump, Need, OVERTAKEN_BY_CHANCE, Pending};
use crate::plan::outlook::{Owner, Presence, Unconfirmed};

impl<'a> PlanBuilder<'a> {
    /// `None` if no payout depends on it.
    pub fn need(&self, batch: &Unconfirmed) -> Option<Need> {
        self.inherited_need(batch)
            .into_iter()
            .chain(self.bids.need(&batch.payouts))
            .reduce(Need::and)
    }

    fn inherited_need(&self, batch: &Unconfirmed) -> Option<Need> {
        // A descendant in the mempool pays for its ancestors by itself.
        let line = self.graph.line(self.graph.get(batch.id)?).into_iter().skip(1);
        let kept_out = line.filter(|descendant| !descendant.is_in_mempool());
        let behind = kept_out.flat_map(|it| [&it.payouts, &it.holds_up]).chain([&batch.holds_up]);
        let behind = behind.filter_map(|payouts| self.bids.need(payouts));
        behind.chain(self.awaited.get(&batch.id).copied()).map(|it| it.after(1)).reduce(Need::and)
    }

    /// Whether payouts can be mined only after a new version of it.
    pub fn holds_up_payouts(&self, batch: &Unconfirmed) -> bool {
        let is_lacked = |batch| {
            self.graph.line(batch).iter().skip(1).any(|it| !it.payouts.is_empty())
                && matches!(self.wanted_bump(batch), Some(Bump::Unrelayed(_)))
        };
        self.inherited_need(batch).is_some() || self.graph.get(batch.id).is_some_and(is_lacked)
    }

    /// Its package rate, without the lift of others' children that blocks have passed over. Miners lack
    /// those, and nobody else would notice.
    pub fn paid_rate(&self, batch: &Unconfirmed) -> FeeRate {
        batch.package_rate(|child| {
            let blocks = self.outlook.tip.saturating_sub(child.entered_at) as usize;
            let overtaken =
                self.outlook.past.last(blocks).flatten().filter(|&it| it < child.lift());
            matches!(child.owner, Owner::Batch(_)) || overtaken.count() <= OVERTAKEN_BY_CHANCE
        })
    }

    /// How many blocks have taken cheaper transactions while it was in the mempool. A child's lift
    /// counts from when it was made, and only if the child is ours.
    pub fn times_overtaken(&self, batch: &'a Unconfirmed) -> usize {
        let line = self.graph.line(batch).into_iter();
        let newest = line.map(|it| it.signed_at.max(it.entered_at.unwrap_or_default())).max();
        let since = newest.filter(|_| batch.is_in_mempool()).unwrap_or(self.outlook.tip);
        let blocks = self.outlook.past.last(self.outlook.tip.saturating_sub(since) as usize);
        let paid = batch.package_rate(|child| matches!(child.owner, Owner::Batch(_)));
        blocks.flatten().filter(|&clearing| clearing < paid).count()
    }

    pub fn wanted_bump(&self, batch: &'a Unconfirmed) -> Option<Bump> {
        if batch.method == Method::Adopted || matches!(batch.presence, Presence::WithSigner) {
            return None;
        }
        let (line, paid) = (self.graph.line(batch), self.paid_rate(batch));
        let waited = self.outlook.tip.saturating_sub(batch.signed_at) as usize;
        let is_first = self.outlook.held.iter().any(|held| held.parent == batch.id);
        let pending = Pending {
            paid,
            paid_alone: batch.own.rate(),
            replaced: batch.replaced_fee.map(|fee| FeeRate::paid_by(fee, batch.own.weight)),
            waited,
            is_below_min_fee: matches!(batch.presence, Presence::PricedOut),
            is_unbroadcast: batch.is_unbroadcast,
            times_overtaken: self.times_overtaken(batch),
            is_exact: batch.is_changeless() || is_first && !self.has_dissolved(batch.id),
        };
        // No descendant can lift what the miners lack, so there they all count.
        let of_line =
            line.iter().filter_map(|member| self.bids.need(&member.payouts)).reduce(Need::and);
        let unrelayed =
            of_line.filter(|_| line.len() > 1).and_then(|need| self.bids.bump(need, pending));
        let unrelayed = unrelayed.filter(|bump| matches!(bump, Bump::Unrelayed(_)));
        unrelayed.or_else(|| self.bids.bump(self.need(batch)?, pending))
    }

    /// Passes the deadlines of due payouts that wait for change on to the batches that have it.
    pub fn await_change(&mut self) {
        let waits = self.planner.set_aside.iter().zip(self.planner.waiting());
        let stuck = waits.filter(|(_, (_, wait))| *wait == Wait::Change).map(|((r, _), _)| r);
        let mut stuck: Vec<_> =
            stuck.filter(|request| request.due_at <= self.outlook.now).collect();
        stuck.sort_by_key(|request| request.deadline);
        // A sweep is never chased upward. A payout that needs its coins replaces it.
        let mut sources: Vec<_> =
            self.outlook.unconfirmed.iter().filter(|b| !b.is_sweep()).collect();
        sources.sort_by_cached_key(|batch| Reverse(batch.returned()));
        let mut sources = sources.into_iter().take_while(|batch| batch.returned() > Sat::ZERO);
        let mut in_hand = self.planner.total_value();
        for request in stuck {
            let Some(need) = self.bids.need(std::slice::from_ref(request)) else { continue };
            in_hand -= request.output.amount;
            while in_hand <= Sat::ZERO
                && let Some(source) = sources.next()
            {
                in_hand += source.returned();
                self.awaited.insert(source.id, need);
            }
        }
    }
}
