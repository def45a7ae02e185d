//! What the daemon calls until it carries out `decide`.

use super::bids::Bids;
use super::{Batch, FeeHistory, Planner, Policy, Recent, Situation, Wait};
use crate::model::{FeeRate, Moment, PayoutKey, PerPriority};

#[derive(Debug, Default)]
pub struct Plan {
    pub batches: Vec<Batch>,
    pub waiting: Vec<(PayoutKey, Wait)>,
}

impl<'a> Situation<'a> {
    pub fn new(
        now: Moment,
        rates: PerPriority<FeeRate>,
        history: &'a FeeHistory,
        recent: Recent,
    ) -> Self {
        Self { now, rates, bids: Bids::flat(rates), history, recent }
    }
}

impl Policy {
    pub fn might_sweep(&self, situation: &Situation) -> bool {
        super::sweep_rate::might_sweep(self, situation)
    }
}

impl Planner<'_> {
    pub fn finish(self) -> Plan {
        self.finish_with(|| ())
    }

    pub fn finish_with(mut self, after_round: impl Fn()) -> Plan {
        let batches = std::iter::from_fn(|| self.next_batch()).inspect(|_| after_round()).collect();
        Plan { batches, waiting: self.waiting() }
    }
}
