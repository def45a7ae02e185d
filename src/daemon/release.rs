//! Decides what becomes of held second transactions.

use anyhow::Result;
use tracing::info;

use super::purse::numbered;
use super::send::{Draft, output_of};
use super::{Daemon, View};
use crate::model::{BatchId, WalletCoin};
use crate::node::Node;
use crate::plan::suits_market;
use crate::store::{OpenBatch, Parent};

/// The coins of a hold that no longer suited the rate. Other payouts may fit them.
pub(super) struct Loose {
    pub parent: Option<BatchId>,
    pub coins: Vec<WalletCoin>,
}

enum Step {
    Wait,
    Release(Vec<WalletCoin>),
    Refit(Vec<WalletCoin>),
    Dissolve(&'static str),
}

impl<N: Node> Daemon<N> {
    pub(super) async fn release(
        &mut self,
        view: &View,
        held: Vec<OpenBatch>,
    ) -> Result<Vec<Loose>> {
        if held.is_empty() {
            return Ok(Vec::new());
        }
        self.screen_held(view, &held).await?;
        let parents = self.store.parents().await?;
        let (mut drafts, mut dissolved, mut loose) = (Vec::new(), Vec::new(), Vec::new());
        for batch in held {
            let Some(&parent) = parents.get(&batch.id) else { continue };
            match self.next_step(view, &batch, parent).await? {
                Step::Wait => {}
                Step::Release(coins) => drafts.push(Draft::releasing(batch, coins)),
                Step::Dissolve(reason) => dissolved.push((batch.id, reason)),
                Step::Refit(coins) => {
                    dissolved.push((batch.id, "its fee no longer suits the going rate"));
                    loose.push(Loose { parent: batch.parent, coins });
                }
            }
        }
        let rejected = self.send(view, drafts).await?;
        dissolved.extend(
            rejected
                .iter()
                .filter_map(|(draft, _)| Some((draft.batch.releases?, "the node rejected it"))),
        );
        dissolved.iter().for_each(|(id, reason)| info!(batch = %id, reason, "dissolved"));
        self.store.dissolve(&dissolved, view.now).await?;
        Ok(loose)
    }

    async fn next_step(&mut self, view: &View, batch: &OpenBatch, parent: Parent) -> Result<Step> {
        let (change, rates) = match (parent, view.rates) {
            (Parent::Changed, _) => {
                return Ok(Step::Dissolve("its parent was replaced, conflicted or bumped"));
            }
            (Parent::Confirmed(change), Some(rates)) => (change, rates),
            _ if !batch.rivals.is_empty() => {
                return Ok(Step::Dissolve("one of its coins was spent"));
            }
            _ if view.now.since(batch.created_at) >= self.policy.max_hold => {
                return Ok(Step::Dissolve("it was held for selection.max_hold"));
            }
            _ => return Ok(Step::Wait),
        };
        let coins: Vec<WalletCoin> =
            std::iter::once(change).chain(batch.inputs.iter().copied()).collect();
        let unspent = self.coins(&view.mark).await?;
        if coins
            .iter()
            .any(|coin| unspent.binary_search_by_key(&coin.outpoint, |coin| coin.outpoint).is_err())
        {
            return Ok(Step::Dissolve("one of its coins was spent or locked"));
        }
        let outputs: Vec<_> = batch.payees.iter().map(output_of).collect();
        let suits = suits_market(
            &self.policy,
            rates[batch.priority],
            &numbered(&coins).collect::<Vec<_>>(),
            &outputs,
        );
        Ok(if suits && batch.fee_sat <= self.policy.fees.max_batch_fee {
            Step::Release(coins)
        } else {
            Step::Refit(coins)
        })
    }
}
