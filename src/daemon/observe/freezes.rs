//! Rule 15: has each freeze follow the money, and keeps a lock in the node on every frozen coin, so
//! that a payment by hand leaves it alone too.

use std::collections::HashSet;

use anyhow::Result;
use bitcoin::{OutPoint, Txid};

use crate::daemon::Daemon;
use crate::daemon::cycle::Cycle;
use crate::ledger::FreezeReason;
use crate::model::CoinName;
use crate::node::{Node, NodeError, WalletTransaction, WhyIdle};
use crate::store::Heir;

impl<N: Node> Cycle<'_, N> {
    pub(in crate::daemon) async fn keep_frozen(&mut self) -> Result<()> {
        let is_due =
            self.seen.is_news || self.daemon.cache.locked_at != Some(self.seen.wallet.frozen_at);
        if is_due {
            self.follow_the_money().await?;
        }
        let frozen_at = self.daemon.notice_freezes().await?;
        self.screen_deposits().await?;
        // It may be the second of two databases, whose locks the other would never lift.
        if is_due && self.seen.wallet.restore.is_none() {
            self.keep_locks().await?;
            self.daemon.cache.locked_at = Some(frozen_at);
        } else if is_due {
            self.daemon.cache.locked_at = None;
        }
        Ok(())
    }

    async fn follow_the_money(&self) -> Result<()> {
        let Daemon { node, store, settings, .. } = &*self.daemon;
        let (mut heirs, mut settled) = (Vec::new(), Vec::new());
        for (frozen, source) in store.replaceable_freezes().await? {
            let Some(deposit) = node.transaction(frozen.txid).await? else { continue };
            for &txid in &deposit.conflicts {
                let Some(rival) = node.transaction(txid).await? else { continue };
                for coin in counterparts(frozen, &deposit, txid, &rival) {
                    let heir = Heir { coin, source, reason: FreezeReason::Manual };
                    heirs.extend((!heirs.contains(&heir)).then_some(heir));
                }
            }
            if deposit.confirmations.unsigned_abs() >= settings.chain.finality.into() {
                settled.push(frozen.txid);
            }
        }
        Ok(store.follow_freezes(heirs, &settled, self.seen.now).await?)
    }

    /// A lock is on record before it is made and until it is gone, so none of ours is ever forgotten.
    async fn keep_locks(&mut self) -> Result<()> {
        let (ours, is_any_frozen) = self.daemon.store.locks().await?;
        if ours.is_empty() && !is_any_frozen {
            return Ok(());
        }
        let holdings = self.daemon.holdings(&self.seen.node.mark).await?;
        let idle = holdings.left_alone.iter().filter(|coin| coin.why == WhyIdle::Frozen);
        let mut wanted: Vec<_> = idle.map(|coin| coin.outpoint).collect();
        wanted.extend(&holdings.unconfirmed);
        let store = &self.daemon.store;
        let freezes =
            store.freezes_of(wanted.iter().chain(&ours).map(|it| it.txid).collect()).await?;
        let locked: HashSet<_> = self.seen.node.mark.locked_coins.iter().copied().collect();
        wanted.retain(|&coin| freezes.is_frozen(coin) && !locked.contains(&coin));
        store.note_locks(&wanted, true).await?;
        self.daemon.set_locked(&wanted, true).await?;

        let released: Vec<_> = ours.into_iter().filter(|&coin| !freezes.is_frozen(coin)).collect();
        let to_unlock: Vec<_> = released.iter().copied().filter(|it| locked.contains(it)).collect();
        self.daemon.set_locked(&to_unlock, false).await?;
        store.note_locks(&released, false).await?;
        if !to_unlock.is_empty() {
            self.daemon.cache.holdings = None;
        }
        Ok(())
    }
}

impl<N: Node> Daemon<N> {
    /// A coin may have been frozen or released since the coins were listed.
    pub(in crate::daemon) async fn notice_freezes(&mut self) -> Result<crate::ledger::Revision> {
        let frozen_at = self.store.wallet().await?.frozen_at;
        if std::mem::replace(&mut self.cache.frozen_at, frozen_at) != frozen_at {
            self.cache.holdings = None;
        }
        Ok(frozen_at)
    }

    /// One coin that has just been spent makes the node refuse them all, so then they go in halves.
    async fn set_locked(&self, coins: &[OutPoint], is_locked: bool) -> Result<()> {
        let mut parts = vec![coins];
        while let Some(part) = parts.pop().filter(|part| !part.is_empty()) {
            match self.node.set_locked(part, is_locked).await {
                Err(NodeError::Rpc { .. }) if part.len() == 1 => {}
                Err(NodeError::Rpc { .. }) => parts.extend(part.chunks(part.len().div_ceil(2))),
                outcome => outcome?,
            }
        }
        Ok(())
    }
}

/// What stands for a frozen coin in a replacement: the outputs to its address, or else all.
fn counterparts(
    frozen: CoinName,
    deposit: &WalletTransaction,
    txid: Txid,
    rival: &WalletTransaction,
) -> Vec<CoinName> {
    let output = frozen.vout.and_then(|vout| deposit.transaction.output.get(vout as usize));
    let same = (0..).zip(&rival.transaction.output).filter_map(|(vout, other)| {
        (output?.script_pubkey == other.script_pubkey)
            .then_some(CoinName { txid, vout: Some(vout) })
    });
    let same: Vec<_> = same.collect();
    if same.is_empty() { vec![CoinName { txid, vout: None }] } else { same }
}
