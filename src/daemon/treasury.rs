//! Keeps the wallet's funds between `treasury.low` and `treasury.high`, and readies the transfers.

use anyhow::Result;
use bitcoin::ScriptBuf;
use tracing::warn;

use super::cycle::Cycle;
use crate::ledger::Levels;
use crate::model::{
    Payee, PayoutKey, PayoutState, Priority, Sat, Stall, Wait, WalletCoin, Warning, address_or_hex,
};
use crate::node::Node;
use crate::store::{OpenTransfer, Queued, Vault};

impl<N: Node> Cycle<'_, N> {
    /// Only the transfers that this readies are planned in the cycle. So each goes where the leading
    /// daemon's settings say, whoever queued it, and whenever.
    pub(super) async fn run_treasury(&mut self) -> Result<()> {
        let (settings, open) =
            (self.daemon.settings.clone(), self.daemon.store.open_transfers().await?);
        let (refill, excess) = self.imbalance(&open).await?;
        self.ask_for_refill(refill).await?;

        let queued: Vec<_> = open.iter().filter(|it| it.state == PayoutState::Queued).collect();
        let is_new =
            excess.is_some() && !self.seen.wallet.paused && !open.iter().any(|it| it.is_automatic);
        if queued.is_empty() && !is_new {
            return Ok(());
        }
        let cold = settings.treasury.cold.as_ref();
        let is_hot = cold.is_some() && self.cold_script().await?.is_none();
        self.daemon.report.warnings.extend(is_hot.then_some(Warning::ColdIsHot));
        match cold.filter(|_| !is_hot) {
            Some(cold) => {
                let vault = Vault { cold, network: settings.node.network };
                self.outcomes.transfers =
                    self.daemon.store.prepare_transfers(vault, excess, self.seen.now).await?;
            }
            None => {
                let stall = Some(Stall::Wait(Wait::NoColdStorage));
                self.outcomes.payouts.extend(queued.iter().map(|it| (it.seq, stall.clone())));
            }
        }
        Ok(())
    }

    /// The automatic transfer that `run_treasury` would queue now, under this key.
    pub(super) async fn foresee_transfer(&mut self, key: PayoutKey) -> Result<Option<Queued>> {
        let open = self.daemon.store.open_transfers().await?;
        let (_, excess) = self.imbalance(&open).await?;
        let Some(amount) = excess.filter(|_| !open.iter().any(|it| it.is_automatic)) else {
            return Ok(None);
        };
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

    /// Cold storage's first script, unless it is the wallet's own. Then the excess would never shrink,
    /// and each block would cost another fee.
    async fn cold_script(&self) -> Result<Option<ScriptBuf>> {
        let cold = self.daemon.settings.treasury.cold.as_ref();
        let Some(first) = cold.and_then(|cold| cold.scripts(0..1).pop()) else { return Ok(None) };
        Ok((!self.daemon.node.owns(&first).await?).then_some(first))
    }

    /// The refill that is needed, and the excess. A blocked payout may yet be released, so its money
    /// stays, but none is called in for it.
    async fn imbalance(&mut self, open: &[OpenTransfer]) -> Result<(Option<Sat>, Option<Sat>)> {
        let levels = self.daemon.settings.treasury.levels();
        if levels == Levels::default() {
            return Ok((None, None));
        }
        let listed = &self.daemon.holdings(&self.seen.node.mark).await?.spendable;
        let coins: Vec<WalletCoin> = listed.iter().map(|listed| listed.coin).collect();
        let totals = self.daemon.store.state_totals().await?;
        let owed = |state| {
            totals.iter().filter(|it| it.state == state).map(|it| it.amount_sat).sum::<Sat>()
        };
        let funds = self.ledger.funds(&coins) - owed(PayoutState::Queued) - owed(PayoutState::Held);

        // One that the wallet cannot pay must not keep the excess from going.
        let asked = open.iter().filter(|it| {
            !it.is_automatic && it.state != PayoutState::Sent && it.amount_sat <= funds
        });
        let spare = funds - owed(PayoutState::Blocked) - asked.map(|it| it.amount_sat).sum();
        Ok((levels.refill(funds), levels.excess(spare, &coins)))
    }

    /// One address serves until the funds are back at `treasury.low`. The want of one stops nothing.
    async fn ask_for_refill(&self, amount: Option<Sat>) -> Result<()> {
        let known = &self.seen.wallet.refill_address;
        let mut address = known.clone().filter(|_| amount.is_some());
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
