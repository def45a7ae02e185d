//! `transfer --all`: in a pause, everything that is not frozen goes to cold storage in the next block.
//!
//! The change of a batch that pays customers follows once it confirms. To spend it sooner would help
//! that batch into a block, and after a break-in the operator may want to recall it.

use crate::model::{Dissolved, FeeRate, Method, Sat, Wait};
use crate::plan::builder::PlanBuilder;
use crate::plan::outlook::Unconfirmed;
use crate::plan::steps::{Action, Choice};
use crate::plan::tx_builder::TxBuilder;
use crate::plan::{Request, total_value};
use crate::select::Coin;

/// The coins of one transaction, and the batch that it replaces or lifts.
struct Lot<'a> {
    draft: TxBuilder,
    action: Action,
    on: Option<&'a Unconfirmed>,
}

impl<'a> PlanBuilder<'a> {
    /// Says what each part should move, and plans those of the `parts` that have such an amount.
    pub fn evacuate(&mut self, mut parts: Vec<Request>) {
        let Some(&model) = parts.first() else { return };
        for held in &self.outlook.held {
            if self.holds.remove(&held.parent).is_some() {
                self.dissolve(held, Dissolved::ParentNeeded);
            }
        }
        let rate = self.bids.for_payouts(&[Request { deadline: self.outlook.tip + 1, ..model }]);
        let mut emptied = Vec::new();
        for Lot { draft, action, on } in self.lots(rate) {
            let value = total_value(&draft.inputs);
            let place = parts.iter().position(|part| part.output.amount == value);
            let part = place.map_or(model, |place| parts[place]);
            let is_free = on.is_none_or(|batch| !self.graph.is_claimed(batch));
            let Some(batch) = draft.drain_to(self.policy, part).filter(|_| is_free) else {
                continue;
            };
            self.plan.evacuation.push(value);
            let choices = vec![Choice { action, batch }];
            match place.map(|place| parts.remove(place)) {
                Some(_) => self.add_to_clusters(on.as_slice(), choices),
                None => on.into_iter().for_each(|batch| self.graph.claim(batch)),
            }
            emptied.extend(on.map(|batch| batch.id));
        }
        let others = self.outlook.unconfirmed.iter().filter(|it| !emptied.contains(&it.id));
        let change: Sat = others.map(Unconfirmed::returned).sum();
        let coming = change + self.outlook.recent.deposits;
        self.plan.evacuation.extend((coming > Sat::ZERO).then_some(coming));
        let wait = if change > Sat::ZERO { Wait::Change } else { Wait::Deposit };
        self.plan.waiting.extend(parts.iter().map(|part| (part.key, wait)));
    }

    fn lots(&self, rate: FeeRate) -> Vec<Lot<'a>> {
        let blank = TxBuilder {
            method: Method::Transfer,
            may_fall_short: true,
            ..TxBuilder::new(self.policy, Vec::new(), rate)
        };
        let (terms, mut lots) = (self.planner.terms(rate), Vec::new());
        let coins: Vec<Coin> = self.planner.pool.descending(&terms).collect();
        let mut coins = &coins[..];
        while !coins.is_empty() {
            // One place is left for an output that is larger than change.
            let most = self.count_that_fits(coins, &terms, self.policy.fees.max_batch_fee);
            let count = if most < coins.len() { most.saturating_sub(1).max(1) } else { most };
            let draft = TxBuilder { inputs: coins[..count].to_vec(), ..blank.clone() };
            lots.push(Lot { draft, action: Action::New { parent: None }, on: None });
            coins = &coins[count..];
        }
        for batch in self.outlook.unconfirmed.iter().filter(|it| !self.graph.has_children(it)) {
            let (draft, action) = if batch.is_sweep() && self.graph.has_footing(batch) {
                let TxBuilder { inputs, ancestors, displaced, .. } = self.replacement(batch, rate);
                (
                    TxBuilder { inputs, ancestors, displaced, ..blank.clone() },
                    Action::Replace(batch.id),
                )
            } else if batch.method == Method::Transfer && !batch.change.is_empty() {
                let (inputs, ancestors) = (batch.change.clone(), self.graph.lineage(&[batch]));
                let action = Action::New { parent: Some(batch.id) };
                (TxBuilder { inputs, ancestors, ..blank.clone() }, action)
            } else {
                continue;
            };
            lots.push(Lot { draft, action, on: Some(batch) });
        }
        lots
    }
}
