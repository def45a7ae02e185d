//! What is left to plan in a cycle. A batch that the node rejects is planned again in halves, or
//! with other coins, until only the payouts at fault are left.

use std::collections::{BTreeMap, HashSet};

use bitcoin::OutPoint;

use crate::model::{Moment, PayoutKey, Sat};
use crate::node::{Fault, Refusal};
use crate::plan::{Request, Wait};
use crate::store::{NewBatch, Stall};

pub(super) struct Attempts {
    /// Each is planned by itself, the last one first.
    pub groups: Vec<Vec<Request>>,
    /// Coins that were in a transaction which was rejected for its inputs.
    pub shunned: HashSet<OutPoint>,
    stalls: BTreeMap<PayoutKey, Stall>,
}

impl Attempts {
    /// Payouts that were `rejected` before are tried alone. Those no longer queued are forgotten.
    pub fn new(queue: Vec<Request>, rejected: &mut HashSet<PayoutKey>) -> Self {
        let (suspect, sound): (Vec<_>, Vec<_>) =
            queue.into_iter().partition(|request| rejected.contains(&request.key));
        *rejected = suspect.iter().map(|request| request.key).collect();
        let groups = suspect.into_iter().map(|request| vec![request]).chain([sound]).collect();
        Self { groups, shunned: HashSet::new(), stalls: BTreeMap::new() }
    }

    pub fn note_waiting(&mut self, waiting: Vec<(PayoutKey, Wait)>) {
        for (key, wait) in waiting {
            let shortfall = if let Wait::Shortfall(short) = wait { Some(short) } else { None };
            self.stalls.insert(key, Stall { key, reason: Some(wait.to_string()), shortfall });
        }
    }

    /// Returns the payout at fault, once it stands alone.
    pub fn note_refusal(
        &mut self,
        batch: &NewBatch,
        refusal: &Refusal,
        now: Moment,
        request: impl Fn(PayoutKey) -> Request,
    ) -> Option<PayoutKey> {
        let requests = |batch: &NewBatch| -> Vec<Request> {
            batch.payees.iter().map(|payee| request(payee.key)).collect()
        };
        let mut again = requests(batch);
        for Request { key, due_at, .. } in &mut again {
            *due_at = now.min(*due_at);
            self.stalls.insert(
                *key,
                Stall { key: *key, reason: Some(refusal.to_string()), shortfall: None },
            );
        }
        self.groups.extend(batch.second.as_deref().map(requests));
        match refusal.fault {
            Fault::Fee => {}
            Fault::Coins | Fault::Signature => {
                self.shunned.extend(batch.inputs.iter().map(|coin| coin.outpoint));
                self.groups.push(again);
            }
            Fault::Contents if batch.sweep_fee > Sat::ZERO => self.groups.push(again),
            Fault::Contents if again.len() > 1 => {
                self.groups.extend([again.split_off(again.len() / 2), again])
            }
            Fault::Contents => return again.first().map(|request| request.key),
        }
        None
    }

    /// The reasons to record. Those of the `explained` payouts are cleared if they no longer hold.
    pub fn into_stalls(mut self, explained: impl Iterator<Item = PayoutKey>) -> Vec<Stall> {
        for key in explained {
            self.stalls.entry(key).or_insert(Stall { key, reason: None, shortfall: None });
        }
        self.stalls.into_values().collect()
    }
}
