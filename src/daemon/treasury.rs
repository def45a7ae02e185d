//! Keeps the wallet's funds between `treasury.low` and `treasury.high`, and readies the transfers.

use std::collections::HashSet;
use std::mem::take;

use anyhow::Result;
use bitcoin::ScriptBuf;
use tracing::warn;

use super::cycle::Cycle;
use super::decide::Brief;
use crate::ledger::{FreezeReason, Levels, PendingExcess};
use crate::model::{
    Payee, PayoutKey, PayoutState, Priority, Sat, Stall, Wait, WalletCoin, Warning, address_or_hex,
};
use crate::node::{IdleCoin, Node, WhyIdle};
use crate::plan::outlook::Excess;
use crate::plan::steps::{Plan, Step};
use crate::store::{OpenTransfer, Queued, Vault};

struct Funds {
    /// With what an unconfirmed automatic transfer moves, since payouts can take that back.
    total: Sat,
    /// What a new automatic transfer should move, in the place of any that stands.
    excess: Option<Sat>,
    /// The one that stands leaves too little.
    is_short: bool,
}

impl<N: Node> Cycle<'_, N> {
    /// Only the transfers that this readies are planned in the cycle. So each goes where the leading
    /// daemon's settings say, whoever queued it, and whenever.
    pub(super) async fn run_treasury(&mut self) -> Result<()> {
        let (settings, open) =
            (self.daemon.settings.clone(), self.daemon.store.open_transfers().await?);
        let funds = self.funds(&open).await?;
        self.ask_for_refill(funds.as_ref()).await?;
        let excess = funds.and_then(|funds| funds.excess);

        let queued: Vec<_> = open.iter().filter(|it| it.state == PayoutState::Queued).collect();
        let is_paused = self.seen.wallet.paused;
        let excess = excess.filter(|_| !is_paused || queued.iter().any(|it| it.is_automatic));
        if queued.is_empty() && excess.is_none() {
            return Ok(());
        }
        let cold = settings.treasury.cold.as_ref();
        let is_hot = cold.is_some() && self.cold_script().await?.is_none();
        self.daemon.report.warnings.extend(is_hot.then_some(Warning::ColdIsHot));
        match cold.filter(|_| !is_hot) {
            Some(cold) => {
                let vault = Vault { cold, network: settings.node.network };
                let is_evacuating = is_paused && queued.iter().any(|it| it.is_evacuation);
                let lots = if is_evacuating { self.lots_to_evacuate().await? } else { Vec::new() };
                let (store, now) = (&self.daemon.store, self.seen.now);
                let (ready, automatic) = store.prepare_transfers(vault, excess, &lots, now).await?;
                (self.outcomes.transfers, self.outcomes.automatic) =
                    (ready.into_iter().collect(), automatic);
            }
            None => {
                let stall = Some(Stall::Wait(Wait::NoColdStorage));
                self.outcomes.payouts.extend(queued.iter().map(|it| (it.seq, stall.clone())));
            }
        }
        Ok(())
    }

    /// The parts must be on record with their amounts before they are planned for good.
    async fn lots_to_evacuate(&mut self) -> Result<Vec<Sat>> {
        let brief = Brief {
            policy: &self.daemon.policy.clone(),
            queue: Vec::new(),
            transfers: self.requests(&self.daemon.store.queued().await?).1,
            owed_apart: Sat::ZERO,
            shunned: &HashSet::new(),
            is_retry: false,
        };
        Ok(self.decide(brief).await?.0.evacuation)
    }

    /// What the planner must know of the automatic transfer.
    pub(super) async fn excess(&mut self) -> Result<Excess> {
        let queued = self.outcomes.automatic;
        let Some(pending) = self.ledger.pending_excess() else {
            return Ok(Excess { queued, ..Excess::default() });
        };
        let funds = self.funds(&self.daemon.store.open_transfers().await?).await?;
        Ok(Excess { queued, batch: pending.batch, is_gone: funds.is_none_or(|it| it.is_short) })
    }

    /// The automatic transfer that `run_treasury` would queue now, under this key.
    pub(super) async fn foresee_transfer(&mut self, key: PayoutKey) -> Result<Option<Queued>> {
        let open = self.daemon.store.open_transfers().await?;
        let known = open.iter().find(|it| it.is_automatic && it.state != PayoutState::Sent);
        self.outcomes.automatic = Some(known.map_or(key, |it| it.seq));
        let excess = self.funds(&open).await?.and_then(|funds| funds.excess);
        let Some(amount) = excess.filter(|_| known.is_none()) else { return Ok(None) };
        Ok(self.cold_script().await?.map(|script| Queued {
            payee: Payee { key, script, amount, fee_borne: None },
            bears_fee: false,
            priority: Priority::Low,
            created_at: self.seen.now,
            deadline: None,
            is_approved: true,
            is_transfer: true,
            was_held: false,
            has_reason: false,
        }))
    }

    /// Cold storage's first script, if the node derives it too. It must not be the wallet's own, or the
    /// excess would never shrink, and each block would cost another fee.
    async fn cold_script(&self) -> Result<Option<ScriptBuf>> {
        let Some(cold) = &self.daemon.settings.treasury.cold else { return Ok(None) };
        let Some(first) = cold.scripts(0..1).pop() else { return Ok(None) };
        Ok(self.daemon.node.confirms_cold(cold, &first).await?.then_some(first))
    }

    /// Drops the steps that would sign a transfer to an address which the node does not confirm.
    pub(super) async fn confirm_transfers(&self, plan: &mut Plan) -> Result<()> {
        let Some(cold) = &self.daemon.settings.treasury.cold else { return Ok(()) };
        let keys = |step: &Step| -> HashSet<PayoutKey> {
            step.choices.iter().flat_map(|it| &it.batch.payouts).map(|it| it.key).collect()
        };
        let planned: HashSet<PayoutKey> = plan.steps.iter().flat_map(keys).collect();
        if planned.is_disjoint(&self.outcomes.transfers) {
            return Ok(());
        }
        let queue = self.daemon.store.queued().await?;
        let transfers = queue.iter().filter(|it| it.is_transfer && planned.contains(&it.payee.key));
        for Payee { key, script, .. } in transfers.map(|it| &it.payee) {
            if !self.daemon.node.confirms_cold(cold, script).await? {
                plan.steps.retain(|step| !keys(step).contains(key));
                plan.waiting.push((*key, Wait::NoColdStorage));
            }
        }
        Ok(())
    }

    /// `None` without levels. A blocked payout may yet be released, so its money stays, but none is
    /// called in for it.
    async fn funds(&mut self, open: &[OpenTransfer]) -> Result<Option<Funds>> {
        let levels = self.daemon.settings.treasury.levels();
        if levels == Levels::default() {
            return Ok(None);
        }
        let listed = &self.daemon.holdings(&self.seen.node.mark).await?.spendable;
        let coins: Vec<WalletCoin> = listed.iter().map(|listed| listed.coin).collect();
        let totals = self.daemon.store.state_totals().await?;
        let owed = |state| {
            totals.iter().filter(|it| it.state == state).map(|it| it.amount_sat).sum::<Sat>()
        };
        let pending = self.ledger.pending_excess();
        let PendingExcess { amount: moving, fee, frozen, .. } = pending.unwrap_or_default();
        let funds = self.ledger.funds(&coins) + moving
            - frozen
            - owed(PayoutState::Queued)
            - owed(PayoutState::Held);

        // One that the wallet cannot pay must not keep the excess from going.
        let asked = open.iter().filter(|it| {
            !it.is_automatic && it.state != PayoutState::Sent && it.amount_sat <= funds
        });
        let spare = funds - owed(PayoutState::Blocked) - asked.map(|it| it.amount_sat).sum();
        let is_short = !levels.can_spare(spare - moving + fee);
        // One that stands is replaced only once it moves far too much or far too little.
        let is_wanted = pending.is_none_or(|it| {
            it.batch.is_some() && (is_short || levels.excess(spare - moving, &coins).is_some())
        });
        let excess = levels
            .excess(spare, &coins)
            .filter(|&it| is_wanted && (is_short || it > moving + Sat(moving.0 / 10)));
        Ok(Some(Funds { total: funds, excess, is_short }))
    }

    /// What has come to the address for the refill, and is frozen until it has been screened.
    async fn refill_in_screening(&mut self) -> Result<Sat> {
        let address = self.seen.wallet.refill_address.as_ref();
        let Some(address) = address.filter(|_| self.daemon.settings.coins.screening) else {
            return Ok(Sat::ZERO);
        };
        let mut frozen = self.daemon.holdings(&self.seen.node.mark).await?.left_alone.clone();
        frozen.retain(|coin| coin.why == WhyIdle::Frozen);
        let sources = frozen.iter().map(|coin| coin.outpoint.txid).collect();
        let freezes = self.daemon.store.freezes_of(sources).await?;
        frozen.retain(|coin| freezes.reasons(coin.outpoint.into()) == [FreezeReason::Screening]);
        let (mut known, mut arrived) = (take(&mut self.daemon.cache.frozen_scripts), Sat::ZERO);
        for IdleCoin { outpoint, value, .. } in frozen {
            let script = match known.remove(&outpoint) {
                Some(script) => script,
                None => {
                    let source = self.daemon.node.transaction(outpoint.txid).await?;
                    let output = source
                        .and_then(|it| it.transaction.output.get(outpoint.vout as usize).cloned());
                    output.map(|output| output.script_pubkey).unwrap_or_default()
                }
            };
            if address_or_hex(&script, self.daemon.settings.node.network) == *address {
                arrived += value;
            }
            self.daemon.cache.frozen_scripts.insert(outpoint, script);
        }
        Ok(arrived)
    }

    /// One address serves until the funds are back at `treasury.low`. The want of one stops nothing.
    async fn ask_for_refill(&mut self, funds: Option<&Funds>) -> Result<()> {
        let levels = self.daemon.settings.treasury.levels();
        let mut low = funds.map(|it| it.total).filter(|&total| levels.refill(total).is_some());
        // A wallet that was emptied after a break-in must get no new money.
        if low.is_some() && self.seen.wallet.paused && self.daemon.store.was_evacuated().await? {
            low = None;
        }
        let amount = match low {
            Some(total) => levels.refill(total + self.refill_in_screening().await?),
            None => None,
        };
        let known = &self.seen.wallet.refill_address;
        let mut address = known.clone().filter(|_| low.is_some());
        if amount.is_some() && address.is_none() {
            match self.daemon.node.refill_script(self.daemon.policy.change_kind.script).await {
                Ok(script) => {
                    address = Some(address_or_hex(&script, self.daemon.settings.node.network))
                }
                Err(error) => warn!(reason = error.to_string(), "no address for a refill"),
            }
        }
        if (amount, &address) != (self.seen.wallet.refill_sat, known) {
            self.daemon.store.note_refill(amount, address.as_deref(), self.seen.now).await?;
        }
        Ok(())
    }
}
