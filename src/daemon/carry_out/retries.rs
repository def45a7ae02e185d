//! What is left to plan in a cycle. A batch that the node rejects is planned again in halves, or
//! with other coins, until only the payouts at fault are left.

use std::collections::HashSet;

use bitcoin::OutPoint;

use crate::model::{BatchId, PayoutKey, Timestamp};
use crate::node::Fault;
use crate::plan::Request;
use crate::plan::steps::Action;
use crate::store::NewBatch;

pub(in crate::daemon) struct Retries {
    /// Each is planned by itself, the last one first.
    pub groups: Vec<Vec<Request>>,
    /// Coins that were in a transaction which was rejected for its inputs.
    pub shunned: HashSet<OutPoint>,
    /// Batches that would not take a replacement.
    replaced_in_vain: HashSet<BatchId>,
}

impl Retries {
    /// Payouts that were `rejected` before are tried alone. Those no longer queued are forgotten.
    pub fn new(queue: Vec<Request>, rejected: &mut HashSet<PayoutKey>) -> Self {
        let (suspect, sound): (Vec<_>, Vec<_>) =
            queue.into_iter().partition(|request| rejected.contains(&request.key));
        *rejected = suspect.iter().map(|request| request.key).collect();
        let groups = suspect.into_iter().map(|request| vec![request]).chain([sound]).collect();
        Self { groups, shunned: HashSet::new(), replaced_in_vain: HashSet::new() }
    }

    /// `again` are the batch's payouts that came from the queue, and `second` those of its held second.
    /// Returns the payout at fault, once it stands alone.
    pub fn note_refusal(
        &mut self,
        batch: &NewBatch,
        fault: Fault,
        mut again: Vec<Request>,
        second: Vec<Request>,
        now: Timestamp,
    ) -> Option<PayoutKey> {
        self.groups.extend((!second.is_empty()).then_some(second));
        if again.is_empty() {
            return None;
        }
        again.iter_mut().for_each(|request| request.due_at = request.due_at.min(now));
        match (batch.action, fault) {
            (Action::Replace(id), _) if self.replaced_in_vain.insert(id) => self.groups.push(again),
            (_, Fault::Fee) => {}
            (_, Fault::Coins | Fault::Signature) => {
                let known = self.shunned.len();
                self.shunned.extend(batch.inputs.iter().map(|coin| coin.outpoint));
                self.groups.extend((self.shunned.len() > known).then_some(again));
            }
            (_, Fault::Contents) if again.len() > 1 => {
                self.groups.extend([again.split_off(again.len() / 2), again])
            }
            (_, Fault::Contents) => return again.first().map(|request| request.key),
        }
        None
    }
}
