//! Tells the planner how things stand, and takes its decision.

pub(super) mod holds;
pub(super) mod in_flight;
pub(super) mod preview;
pub(super) mod requests;

use std::collections::HashSet;

use anyhow::Result;
use bitcoin::OutPoint;

use self::in_flight::Numbering;
use super::cycle::Cycle;
use super::observe::coins::CoinIndex;
use super::service::feed_watchdog;
use crate::model::{BatchId, Priority, Sat};
use crate::node::{Keys, Node, WhyIdle};
use crate::plan::outlook::{Held, Outlook, Unconfirmed};
use crate::plan::steps::Plan;
use crate::plan::{self, Policy, Recent, Request};
use crate::select::UtxoPool;

/// What one call of the planner is about.
pub(super) struct Brief<'a> {
    pub policy: &'a Policy,
    pub queue: Vec<Request>,
    pub transfers: Vec<Request>,
    /// To the queued payouts that later calls are about.
    pub owed_apart: Sat,
    /// Coins that were in a transaction which was rejected for its inputs.
    pub shunned: &'a HashSet<OutPoint>,
    /// A retry is for its queue alone. Orders, holds and left-out payouts have had their turn.
    pub is_retry: bool,
}

impl<N: Node> Cycle<'_, N> {
    /// Changes nothing in the database.
    pub(super) async fn decide(&mut self, brief: Brief<'_>) -> Result<(Plan, CoinIndex)> {
        let taken = self.daemon.store.reserved().await?;
        let mut numbering = Numbering { taken, ..Numbering::default() };
        numbering.taken.extend(brief.shunned);
        let is_hurried = brief.queue.iter().any(|it| it.priority == Priority::High);
        let mut unconfirmed = self.unconfirmed(is_hurried, &mut numbering).await?;
        let mut held = self.held(&mut numbering).await?.0;
        let mut left_out = self.left_out(&mut numbering).await?;
        if brief.is_retry {
            let waited_for: HashSet<BatchId> = held.iter().map(|held| held.parent).collect();
            unconfirmed.retain(|batch| !waited_for.contains(&batch.id));
            unconfirmed.iter_mut().for_each(|batch| batch.order = None);
            (held, left_out) = Default::default();
        }
        let moment = (self.seen.tip, self.seen.estimates.map(|rates| rates.normal));
        let mut recent = self.recent(&unconfirmed, &held).await?;
        recent.owed_apart = brief.owed_apart;
        recent.has_seen_tip = self.daemon.cache.planned_at == Some(moment);
        let excess = self.excess().await?;
        let is_with_signer = self.ledger.graph.entries().any(|entry| !entry.is_signed());
        let past = self.daemon.cache.rates.past().clone();
        let mut outlook = Outlook {
            now: self.seen.now,
            tip: self.seen.tip,
            market: self.seen.market,
            past: &past,
            recent,
            is_signed_by_hand: self.daemon.settings.signer.command.is_empty()
                && (self.seen.keys == Keys::Elsewhere || is_with_signer),
            is_paused: self.seen.wallet.paused,
            sweep_order: self.seen.wallet.sweep_order.filter(|_| !brief.is_retry),
            queue: brief.queue,
            transfers: brief.transfers,
            excess,
            unconfirmed,
            held,
            left_out,
            unpaired_change: Vec::new(),
            retired: Vec::new(),
        };
        if plan::needs_mempool(brief.policy, &outlook) {
            outlook.market.next_block = self.daemon.next_block_rate(&self.seen).await?;
        }
        let mut plan = if plan::needs_coins(brief.policy, &outlook) {
            self.daemon.cache.planned_at = Some(moment);
            let holdings = self.daemon.holdings(&self.seen.node.mark).await?;
            // Frozen money is no remedy for a shortfall.
            let idle = holdings.left_alone.iter().filter(|coin| coin.why != WhyIdle::Frozen);
            let unusable = idle.map(|coin| coin.value).sum();
            // Like a deposit, the change of an outside transaction is spent only once it has confirmed.
            let is_outside = |txid| self.ledger.graph.named(txid).is_some_and(|it| it.is_outside());
            let outside = holdings.returning.iter().filter(|&&(txid, _)| is_outside(txid));
            let arriving = holdings.incoming.iter().copied().chain(outside.map(|&(_, sat)| sat));
            let (deposits, deposit_coins) = (arriving.clone().sum(), arriving.count());
            let retired = holdings.spendable.iter().filter(|listed| listed.is_retired);
            let retired_for = retired.clone().map(|listed| listed.confirmations).max().unwrap_or(0);
            let recent = Recent { deposits, deposit_coins, unusable, retired_for, ..recent };
            let coins = holdings.spendable.iter().map(|listed| listed.coin);
            let mut pool = numbering
                .index
                .pool(coins.filter(|coin| !numbering.taken.contains(&coin.outpoint)));
            let mut unpaired_change = numbering.index.pooled(&self.ledger.unpaired_change());
            unpaired_change.retain(|_| !brief.is_retry);
            let retired = retired.map(|listed| (listed.coin.outpoint, ())).collect();
            let retired = numbering.index.pooled(&retired).into_iter().map(|it| it.1).collect();
            let outlook = Outlook { recent, unpaired_change, retired, ..outlook };
            plan::decide(brief.policy, &outlook, &mut pool, feed_watchdog)
        } else {
            plan::decide(brief.policy, &outlook, &mut UtxoPool::default(), || ())
        };
        self.confirm_transfers(&mut plan).await?;
        Ok((plan, numbering.index))
    }

    async fn recent(&self, unconfirmed: &[Unconfirmed], held: &[Held]) -> Result<Recent> {
        let outflow = self.daemon.store.outflow(self.seen.now).await?;
        let sweep_fees = self.daemon.store.sweep_fees(self.seen.now).await?;
        let (payouts, batches) = self.daemon.store.traffic(self.seen.now - plan::DAY).await?;
        let waited_for: HashSet<BatchId> = held.iter().map(|held| held.parent).collect();
        let incoming: Vec<Sat> = unconfirmed
            .iter()
            .filter(|batch| !waited_for.contains(&batch.id))
            .map(Unconfirmed::returned)
            .filter(|&sat| sat > Sat::ZERO)
            .collect();
        Ok(Recent {
            outflow,
            sweep_fees,
            payouts,
            batches,
            has_other_sender: self.seen.outside_payments > 0,
            incoming_coins: incoming.len(),
            incoming: incoming.into_iter().sum(),
            ..Recent::default()
        })
    }
}
