//! The people who ask for transfers to cold storage, freeze deposits and block payouts.

use anyhow::{Context, Result};
use bitcoin::{Network, OutPoint, Txid};
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::operator;
use crate::faults::checks::Reached;
use crate::faults::run::Run;
use crate::faults::world::{Author, Owner};
use crate::ledger::FreezeReason;
use crate::ledger::{BlockReason, Decision};
use crate::model::{PayoutState, Sat};
use crate::store::{Page, PayoutFilter, PayoutView, Vault, Whose};

impl Run {
    /// What `payoutd list --transfers` shows.
    pub async fn list_transfers(&self) -> Result<Vec<PayoutView>> {
        let filter = PayoutFilter { whose: Whose::Treasury, ..PayoutFilter::default() };
        Ok(self.store.find_payouts(&filter, Page::ALL).await?)
    }

    pub async fn transfer_any(&mut self) -> Result<()> {
        let thousands = self.rng.random_range(20..400);
        self.transfer(Sat(thousands * 1000 + self.truth.transfers.len() as i64)).await
    }

    /// The amount must be new, since the checks tell transfers apart by it.
    pub async fn transfer(&mut self, amount: Sat) -> Result<()> {
        self.note(format!("transfer {}: {amount}", self.truth.transfers.len()));
        self.truth.transfers.push(amount);
        self.ask_for_transfers().await
    }

    /// Asking again is harmless, and is done after a restore, the newest first.
    pub async fn ask_for_transfers(&self) -> Result<()> {
        for (number, &amount) in self.truth.transfers.iter().enumerate().rev() {
            let cold = self.settings.treasury.cold.as_ref().context("there is no cold storage")?;
            let (id, vault) =
                (format!("transfer:{number}"), Vault { cold, network: Network::Regtest });
            self.store.add_transfer(&id, Some(amount), vault, &operator(), self.now).await?;
        }
        Ok(())
    }

    /// Like the operator with a payout, the treasurer looks only at the transactions that are shown.
    pub async fn decide_on_transfers(&mut self) -> Result<()> {
        for transfer in self.list_transfers().await? {
            let Some(&block) = self.blocks_shown(&transfer).await?.first() else { continue };
            let shown = self.store.candidates(transfer.seq).await?;
            let mut own: Vec<Txid> = {
                let world = self.node.world.borrow();
                let carriers = self.transfer_carriers(&world, transfer.amount_sat).into_iter();
                carriers.map(|it| it.txid).collect()
            };
            own.retain(|&txid| {
                block == BlockReason::Deposit || shown.iter().any(|it| it.txid == txid)
            });
            let present = {
                let mut world = self.node.world.borrow_mut();
                if !own.iter().any(|&txid| world.is_present(txid)) {
                    own.iter().for_each(|&txid| world.resend_with_ancestors(txid));
                }
                own.iter().copied().find(|&txid| world.is_present(txid))
            };
            let decision = match (block, present) {
                _ if own.is_empty()
                    || matches!(
                        block,
                        BlockReason::Recalled | BlockReason::Manual | BlockReason::Restored
                    ) =>
                {
                    Decision::ReleaseFrom(block)
                }
                (BlockReason::Duplicate, Some(txid)) => Decision::MarkPaid(Some(txid)),
                _ => continue,
            };
            let objection =
                self.store.decide(&transfer.id, decision, &operator(), self.now).await?;
            self.note(format!("{decision:.8?} {}: {objection:?}", transfer.id));
            if objection.is_none() && matches!(decision, Decision::MarkPaid(_)) {
                self.judge.reach(Reached::ForgottenTransferFound);
            }
        }
        Ok(())
    }

    /// Mostly a deposit that the daemon is just spending. The command then runs a cycle.
    pub async fn freeze_or_unfreeze(&mut self) -> Result<()> {
        let frozen = self.judge.knowledge.frozen.iter().copied().choose(&mut self.rng);
        if let Some(coin) = frozen.filter(|_| self.rng.random_ratio(1, 4)) {
            return self.set_frozen(coin, false).await;
        }
        let coin = {
            let world = self.node.world.borrow();
            let is_deposit = |coin: &OutPoint| {
                world.output(*coin).is_some_and(|it| Owner::Deposit.owns(&it.script_pubkey))
            };
            let ours = world.mempool.iter().filter(|&it| world.authors[it] == Author::Daemon);
            let spent = ours.flat_map(|&txid| world.inputs(txid)).filter(is_deposit);
            let any = world.unspent().into_iter().filter(is_deposit).choose(&mut self.rng);
            spent.choose(&mut self.rng).filter(|_| self.rng.random_ratio(5, 6)).or(any)
        };
        let Some(coin) = coin else { return Ok(()) };
        self.set_frozen(coin, true).await?;
        self.cycle().await.map(drop)
    }

    pub async fn set_frozen(&mut self, coin: OutPoint, is_frozen: bool) -> Result<()> {
        self.note(format!("{:.8}:{} is frozen: {is_frozen}", coin.txid, coin.vout));
        let frozen = &mut self.judge.knowledge.frozen;
        _ = if is_frozen { frozen.insert(coin) } else { frozen.remove(&coin) };
        self.judge.cleared.extend((!is_frozen).then_some(coin));
        let screening =
            (!is_frozen && self.settings.coins.screening).then_some(FreezeReason::Screening);
        for reason in [FreezeReason::Manual].into_iter().chain(screening) {
            self.store
                .set_frozen((coin.into(), reason), is_frozen, None, &operator(), self.now)
                .await?;
        }
        self.daemon.keep_stops(self.now).await
    }

    /// The screening service clears every deposit that it has been told of.
    pub async fn screen_deposits(&mut self) -> Result<()> {
        for event in self.store.events(0, u32::MAX).await? {
            let is_deposit = event.kind == "coin.frozen" && event.amount_sat.is_some();
            if let (Some(txid), Some(vout), true) = (event.txid, event.vout, is_deposit) {
                let coin = OutPoint::new(txid.parse()?, vout);
                self.store
                    .set_frozen(
                        (coin.into(), FreezeReason::Screening),
                        false,
                        None,
                        &operator(),
                        self.now,
                    )
                    .await?;
                self.judge.cleared.insert(coin);
            }
        }
        Ok(())
    }

    pub async fn block_any(&mut self) -> Result<()> {
        let shown = self.list().await?;
        let Some((number, payout)) = shown.iter().enumerate().choose(&mut self.rng) else {
            return Ok(());
        };
        self.store.block_by_hand(&[payout.seq], None, &operator(), self.now).await?;
        let state = self.list().await?[number].state;
        self.note(format!("block {number}, which is then {state}"));
        if state == PayoutState::Blocked {
            self.judge.note_block(number);
        }
        Ok(())
    }
}
