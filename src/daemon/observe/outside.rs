//! Records the wallet's transactions that payoutd did not make, each by whose coins it spends.

use std::collections::HashSet;

use anyhow::Result;
use bitcoin::{ScriptBuf, Transaction, Txid};

use crate::daemon::Daemon;
use crate::daemon::service::feed_watchdog;
use crate::ledger::Finality;
use crate::model::Sat;
use crate::node::{Funding, Node, WalletTransaction};
use crate::plan::Policy;
use crate::plan::transaction::spends;
use crate::store::OutsideTransaction;

/// How many outside transactions are fetched before they are written.
pub(super) const FETCH_CHUNK: usize = 500;

impl<N: Node> Daemon<N> {
    /// Returns whether any was new.
    pub(super) async fn record_outside(&self, txids: impl Iterator<Item = Txid>) -> Result<bool> {
        let (mut has_recorded, mut new_change) = (false, None);
        for unread in self.store.unrecorded(txids).await?.chunks(FETCH_CHUNK) {
            let mut found = Vec::new();
            for &txid in unread {
                let Some(mut one) = self.node.transaction(txid).await? else { continue };
                if one.own_vouts.is_none()
                    && self.may_be_ours(&one.transaction, &mut new_change).await?
                {
                    one.own_vouts = Some(self.own_vouts(&one.transaction).await?);
                }
                found.extend(one.own_vouts.is_some().then_some(one));
            }
            if !found.is_empty() {
                self.store.record_outside(&self.with_funding(found).await?).await?;
                has_recorded = true;
            }
            feed_watchdog();
        }
        Ok(has_recorded)
    }

    /// Rule 11: a node that never saw the coins of a spend calls it a deposit. It gives itself away by
    /// a coin on record, or by a change address that no stranger should know.
    async fn may_be_ours(
        &self,
        deposit: &Transaction,
        new_change: &mut Option<HashSet<ScriptBuf>>,
    ) -> Result<bool> {
        if new_change.is_none() {
            let before = self.store.wallet().await?.handed_out;
            *new_change = Some(self.node.change_since(&before).await?.into_iter().collect());
        }
        for script in deposit.output.iter().map(|output| &output.script_pubkey) {
            let is_new = new_change.as_ref().is_some_and(|new| new.contains(script));
            if is_new && !self.store.is_change_used(script).await? {
                return Ok(true);
            }
        }
        Ok(self.store.has_had_any(spends(deposit)).await?)
    }

    async fn own_vouts(&self, transaction: &Transaction) -> Result<Vec<u32>> {
        let mut own = Vec::new();
        for (vout, output) in (0..).zip(&transaction.output) {
            own.extend(self.node.owns(&output.script_pubkey).await?.then_some(vout));
        }
        Ok(own)
    }

    /// The wallet gives no fee if the coins that it knows do not cover the outputs. The chain then
    /// says whose the others are.
    async fn with_funding(&self, found: Vec<WalletTransaction>) -> Result<Vec<OutsideTransaction>> {
        let lacks_coins = |one: &WalletTransaction| one.fee == Sat::ZERO;
        let asked: Vec<_> = found.iter().filter(|one| lacks_coins(one)).collect();
        let mut answers = self.node.funding(&asked).await?.into_iter();
        let describe = |one: WalletTransaction| {
            let funding = if lacks_coins(&one) { answers.next().flatten() } else { None };
            describe(one, funding, self.settings.chain.finality, &self.policy)
        };
        Ok(found.into_iter().map(describe).collect())
    }
}

/// Without `funding`, all its coins count as the wallet's.
fn describe(
    found: WalletTransaction,
    funding: Option<Funding>,
    final_depth: u32,
    policy: &Policy,
) -> OutsideTransaction {
    let WalletTransaction { transaction, fee, confirmations, mined, seen_at, own_vouts, .. } =
        found;
    let mut own_vouts = own_vouts.unwrap_or_default();
    let value = |vout: &u32| Sat::from(transaction.output[*vout as usize].value);
    let kept: Sat = own_vouts.iter().map(value).sum();
    let outputs: Sat = transaction.output.iter().map(|output| Sat::from(output.value)).sum();
    let Funding { own, foreign } =
        funding.unwrap_or(Funding { own: outputs + fee, foreign: Sat::ZERO });
    let has_foreign_coins = foreign > Sat::ZERO;
    let (fee, hidden_loss) = if has_foreign_coins {
        // Nobody can tell who paid for which output, so only the net counts.
        (Sat::ZERO, (own - kept).max(Sat::ZERO))
    } else {
        // A fee is a loss if payoutd would not have paid it for such a transaction.
        let most =
            if kept < outputs { policy.fees.max_rate } else { policy.consolidation.max_rate };
        let most = most.whole_fee(transaction.weight()).min(policy.fees.max_batch_fee);
        let fee = own - outputs;
        (fee, if fee > most || outputs == Sat::ZERO { fee } else { Sat::ZERO })
    };
    if own == Sat::ZERO {
        // A deposit is no money of the wallet's before it is confirmed.
        own_vouts.clear();
    }
    let finality = match confirmations {
        depth if depth >= i64::from(final_depth) => Finality::Final,
        depth if depth <= -i64::from(final_depth) => Finality::Dead,
        _ => Finality::Open,
    };
    OutsideTransaction {
        transaction,
        fee,
        mined,
        seen_at,
        own_vouts,
        has_foreign_coins,
        hidden_loss,
        finality,
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::{TxIn, TxOut, absolute, transaction};

    use super::*;
    use crate::model::Timestamp;

    #[test]
    fn a_loss_is_what_the_wallet_put_in_and_did_not_get_back() {
        const BTC: i64 = 100_000_000;
        // Own and foreign inputs, the output kept and the other, and then the fee and the hidden loss.
        for (name, own, foreign, kept, other, expected) in [
            ("a payment", BTC, 0, BTC / 2, BTC / 2 - 20_000, (20_000, 0)),
            ("a sweep", BTC, 0, BTC - 1_000, 0, (1_000, 0)),
            ("a costly sweep", BTC, 0, BTC - 20_000, 0, (20_000, 20_000)),
            ("a payment that burns", BTC, 0, 0, 1_000, (BTC - 1_000, BTC - 1_000)),
            ("a small coin burnt", 900, 0, 0, 0, (900, 900)),
            ("a deposit", 0, 5 * BTC, BTC, 3 * BTC, (0, 0)),
            ("a payjoin received", BTC, 5 * BTC, 2 * BTC, 3 * BTC, (0, 0)),
            ("a payjoin sent", 2 * BTC, 5 * BTC, BTC, 6 * BTC - 500, (0, BTC)),
        ] {
            let output = |sat| TxOut { value: Sat(sat).into(), script_pubkey: ScriptBuf::new() };
            let found = WalletTransaction {
                transaction: Transaction {
                    version: transaction::Version::TWO,
                    lock_time: absolute::LockTime::ZERO,
                    input: vec![TxIn::default()],
                    output: vec![output(kept), output(other)],
                },
                fee: Sat::ZERO,
                confirmations: 0,
                mined: None,
                seen_at: Timestamp(0),
                own_vouts: Some(vec![0]),
                conflicts: Vec::new(),
            };
            let funding = Funding { own: Sat(own), foreign: Sat(foreign) };
            let outside = describe(found, Some(funding), 6, &Policy::default());
            assert_eq!((outside.fee.0, outside.hidden_loss.0), expected, "{name}");
            assert_eq!(outside.has_foreign_coins, foreign > 0, "{name}");
        }
    }
}
