//! The operator declares transactions to be no payout's.

use anyhow::Result;
use bitcoin::Txid;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::operator;
use crate::faults::checks::Reached;
use crate::faults::run::Run;
use crate::faults::world::Author;
use crate::ledger::Dismissal;
use crate::model::CoinName;

impl Run {
    /// A transaction that is named is truly no payout's. `--before` is run without a look.
    pub async fn dismiss_any(&mut self) -> Result<()> {
        let unrelated = {
            let world = self.node.world.borrow();
            let is_unrelated = |txid: &Txid| {
                world.authors[txid] == Author::Operator
                    && self.truth.by_hand.get(txid).is_none_or(Vec::is_empty)
            };
            world.wallet.iter().copied().filter(is_unrelated).choose(&mut self.rng)
        };
        match unrelated.filter(|_| self.rng.random()) {
            Some(txid) => self.dismiss(txid).await,
            None if self.rng.random() => self.dismiss_history().await,
            None => self.carry_out(Dismissal::MinedBefore(self.now)).await,
        }
    }

    pub async fn dismiss(&mut self, txid: Txid) -> Result<()> {
        self.carry_out(Dismissal::Named(CoinName { txid, vout: None })).await
    }

    pub async fn dismiss_output(&mut self, output: bitcoin::OutPoint) -> Result<()> {
        self.judge.dismissed.insert(output.txid);
        self.carry_out(Dismissal::Named(output.into())).await
    }

    pub async fn dismiss_history(&mut self) -> Result<()> {
        self.carry_out(Dismissal::AllMined).await
    }

    async fn carry_out(&mut self, dismissal: Dismissal) -> Result<()> {
        let dismissed = self.store.dismiss(dismissal, &operator(), self.now).await?;
        let freed = dismissed.map(|it| it.released);
        self.note(format!("dismiss {dismissal:.8?}, which frees {freed:?}"));
        if freed.is_some_and(|freed| freed > 0) {
            self.judge.reach(Reached::DismissalFrees);
        }
        Ok(())
    }
}
