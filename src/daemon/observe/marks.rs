//! Rule 14: holds the database against the mark in the node's wallet, and keeps that mark current.

use anyhow::{Result, bail};
use rand::RngExt;
use tracing::warn;

use crate::daemon::Daemon;
use crate::ledger::{WalletMark, Witness};
use crate::model::Timestamp;
use crate::node::{Label, Mark, Node};

impl<N: Node> Daemon<N> {
    async fn witness(&self, of: Label) -> Result<(Witness, Option<WalletMark>)> {
        let mark = self.node.label(of).await?.and_then(|label| WalletMark::from_label(&label));
        Ok((self.store.wallet().await?.stamp().witnessed_by(mark.as_ref()), mark))
    }

    /// Begins a restore if another database has marked the wallet. Otherwise it marks the wallet, if
    /// that lacks the last mark or, with `is_due`, in any case. That comes before the wallet is read,
    /// so that another database stops before it can pay anything which the reading misses.
    /// Returns what the wallet said before.
    pub(in crate::daemon) async fn keep_mark(
        &self,
        node: &Mark,
        is_due: bool,
        now: Timestamp,
    ) -> Result<Witness> {
        let (is_restoring, (witness, mark)) =
            (self.store.wallet().await?.restore.is_some(), self.witness(Label::Mark).await?);
        if !is_restoring && witness == Witness::Overtaken {
            warn!(
                "another database has used this wallet since this one did, so this is an old copy or one of two; nothing is signed until `payoutd resume`"
            );
            self.store.begin_restore(mark.as_ref(), now).await?;
        }
        if is_restoring || witness == Witness::Overtaken {
            self.store.remember(mark.as_ref(), &node.locked_coins, now).await?;
            let found = self.witness(Label::Interim).await?.1;
            if let Some(new) =
                self.store.next_interim(found, mark.as_ref(), &node.locked_coins, now).await?
            {
                self.node.set_label(Label::Interim, &new.into_label()).await?;
            }
            return Ok(witness);
        }
        if is_due || witness != Witness::Current {
            let nonce = (witness != Witness::Pending).then(|| self.rng.borrow_mut().random());
            if let Some(mark) = self.store.make_mark(nonce, &node.locked_coins, now).await? {
                // The node cannot compare and set, so two databases may both have found the mark to be
                // theirs. Of those that take these four steps at once, at most one gets through.
                let claim = WalletMark { stops: None, ..mark };
                self.node.set_label(Label::Claim, &claim.into_label()).await?;
                self.check_label(Label::Mark, now).await?;
                self.node.set_label(Label::Mark, &mark.into_label()).await?;
                self.check_label(Label::Claim, now).await?;
            }
        }
        Ok(witness)
    }

    /// Marks the wallet if anything has happened since it was last marked.
    pub(in crate::daemon) async fn mark_news(&self, node: &Mark, now: Timestamp) -> Result<()> {
        let wallet = self.store.wallet().await?;
        if wallet.marked_event != self.store.last_event().await? {
            self.keep_mark(node, true, now).await?;
        }
        Ok(())
    }

    /// Stops this database if the label is another's.
    pub(in crate::daemon) async fn check_label(&self, of: Label, now: Timestamp) -> Result<()> {
        let (Witness::Overtaken, mark) = self.witness(of).await? else { return Ok(()) };
        if self.store.wallet().await?.restore.is_none() {
            self.store.begin_restore(mark.as_ref(), now).await?;
        }
        bail!(
            "another database has just begun to use this wallet, so nothing was sent; see `payoutd status`"
        )
    }

    /// For a command that has stopped something while no daemon runs. The caller must hold the daemon's lock.
    pub async fn keep_stops(&mut self, now: Timestamp) -> Result<()> {
        let wallet = self.store.wallet().await?;
        if wallet.own_script.is_some() {
            self.lead(now).await?;
            self.identify(&wallet).await?;
            let is_due = wallet.marked_event != self.store.last_event().await?;
            self.keep_mark(&self.node.status().await?.mark, is_due, now).await?;
        }
        Ok(())
    }
}
