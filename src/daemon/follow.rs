//! Follows sent batches: records what the chain says, and pushes those that it has not taken.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::Result;
use bitcoin::{OutPoint, Txid};
use tracing::{info, warn};

use super::{Daemon, View};
use crate::model::{BatchState, Method, Sat};
use crate::node::signer::{self, SignerError};
use crate::node::{Fault, Node, Refusal};
use crate::plan::transaction::spends;
use crate::plan::verdict::{Chain, Course, Fate, Spender};
use crate::store::{OpenBatch, Standing};

pub(super) struct Followed {
    pub held: Vec<OpenBatch>,
    /// Our change that has yet to confirm.
    pub incoming: Vec<Sat>,
}

/// The sent batches, and the chain that they were judged by.
pub(super) struct Sent {
    pub batches: Vec<OpenBatch>,
    pub chain: Chain,
    /// Whether this cycle has put anything in the mempool since.
    pub has_moved: bool,
}

impl<N: Node> Daemon<N> {
    pub(super) async fn follow(&mut self, view: &View) -> Result<Followed> {
        let (mut sent, held) = self.settle(view).await?;
        for place in 0..sent.batches.len() {
            let course = sent.batches[place].evidence().judge(&sent.chain).course;
            let reason = match course {
                Course::Ours => self.push(view, &mut sent, place).await?,
                Course::Watch => None,
                Course::Contested(txid) => Some(format!(
                    "transaction {txid} spent one of its coins; unpaid payouts return to the queue once that is final"
                )),
            };
            let batch = &sent.batches[place];
            let is_asked = batch.bump_request().is_some();
            if reason != batch.reason || is_asked {
                reason.iter().for_each(|reason| warn!(batch = %batch.id, reason, "stuck"));
                self.store.annotate(batch.id, reason.as_deref(), is_asked).await?;
            }
        }
        if sent.has_moved {
            sent = self.settle(view).await?.0;
        }
        let change = |batch: &OpenBatch| {
            let verdict = batch.evidence().judge(&sent.chain);
            let pending = verdict
                .current
                .filter(|tx| tx.height.is_none() && batch.method != Method::LeverageFirst)?;
            let paid: Sat = batch.payees.iter().map(|payee| payee.amount).sum();
            let change = pending
                .transaction
                .output
                .iter()
                .map(|output| Sat::from(output.value))
                .sum::<Sat>()
                - paid;
            (change > Sat::ZERO).then_some(change)
        };
        Ok(Followed { held, incoming: sent.batches.iter().filter_map(change).collect() })
    }

    /// Records each signed batch's verdict. Returns those that are still sent, and the held ones.
    async fn settle(&self, view: &View) -> Result<(Sent, Vec<OpenBatch>)> {
        let open = self.store.open_batches().await?.into_iter();
        let (held, signed): (Vec<_>, Vec<_>) =
            open.partition(|batch| batch.state == BatchState::Held);
        let chain = self.chain(view, &signed).await?;
        let (mut changed, mut batches) = (Vec::new(), Vec::new());
        // What one batch claims of an outside transaction, the next must see as taken.
        let mut claims: HashMap<Txid, Vec<u32>> = HashMap::new();
        for mut batch in signed {
            for rival in &mut batch.rivals {
                if let Some(vouts) = rival.txid.and_then(|txid| claims.get(&txid)) {
                    rival.taken.extend(vouts);
                    rival.fee = Sat::ZERO;
                }
            }
            let verdict = batch.evidence().judge(&chain);
            for payment in
                verdict.fates.iter().filter_map(Fate::payment).filter(|_| !batch.rivals.is_empty())
            {
                claims.entry(payment.txid).or_default().push(payment.vout);
            }
            let (state, fee) = (verdict.state, verdict.fee);
            let (txid, height) = verdict.current.map_or((None, None), |tx| (tx.txid, tx.height));
            let on_record =
                (batch.state, batch.txid.as_ref().map(|txid| txid.0), batch.height, batch.fee_sat);
            if (state, txid, height, fee) != on_record
                || verdict.fates != batch.fates
                || state != BatchState::Sent
            {
                info!(batch = %batch.id, %state, txid = txid.map(tracing::field::display), height, "settled");
                let fates = batch.payees.iter().map(|payee| payee.key).zip(verdict.fates).collect();
                changed.push(Standing { id: batch.id, state, txid, height, fee, fates });
            }
            batches.extend((state == BatchState::Sent).then_some(batch));
        }
        if !changed.is_empty() {
            self.store.settle(&changed, view.now).await?;
        }
        Ok((Sent { batches, chain, has_moved: false }, held))
    }

    async fn chain(&self, view: &View, batches: &[OpenBatch]) -> Result<Chain> {
        let depths = self.settings.chain;
        let unmined = || {
            batches
                .iter()
                .filter(|batch| batch.versions.iter().all(|version| version.height.is_none()))
        };
        let coins: Vec<OutPoint> =
            unmined().flat_map(|batch| &batch.inputs).map(|coin| coin.outpoint).collect();
        let mempool = self.node.mempool_spenders(&coins).await?;
        let mut chain = Chain {
            tip: view.tip,
            confirmations: depths.confirmations,
            finality: depths.finality,
            mempool,
            void: HashSet::new(),
        };
        // A batch that is nowhere to be seen may rest on a deposit that was undone. And what a
        // person adopted may have lost a coin that the batch does not watch.
        let is_absent = |tx: &Spender| tx.height.is_none() && !chain.in_mempool(tx);
        let absent = unmined().filter(|batch| batch.versions.iter().all(is_absent));
        let mut doubtful = BTreeSet::new();
        for batch in absent {
            doubtful.extend(batch.inputs.iter().map(|coin| coin.outpoint.txid));
            doubtful.extend(
                batch.rivals.iter().filter(|rival| is_absent(rival)).filter_map(|rival| rival.txid),
            );
        }
        for txid in doubtful {
            let found = self.node.transaction(txid).await?;
            if found.is_some_and(|found| found.confirmations <= -i64::from(depths.finality)) {
                chain.void.insert(txid);
            }
        }
        Ok(chain)
    }

    /// Gets the batch signed, into the mempool and up to the going rate. Returns why it is stuck.
    async fn push(&mut self, view: &View, sent: &mut Sent, place: usize) -> Result<Option<String>> {
        let unsigned = self.collect_signature(view, &mut sent.batches[place]).await?;
        let refusal = self.rebroadcast(sent, place).await?;
        let batch = &sent.batches[place];
        let is_in_mempool = batch.versions.iter().any(|version| sent.chain.in_mempool(version));
        let is_priced_out =
            !is_in_mempool && refusal.as_ref().is_some_and(|refusal| refusal.fault == Fault::Fee);
        let is_late =
            batch.due_height.is_some_and(|due| view.tip >= due) || batch.bump_request().is_some();
        if unsigned.is_none() && (is_priced_out || is_in_mempool && is_late) {
            match self.bump(view, sent, place).await? {
                Ok(true) => return Ok(None),
                Ok(false) => {}
                Err(reason) => return Ok(Some(reason)),
            }
        }
        Ok(unsigned
            .or(refusal
                .map(|refusal| format!("{refusal}; the same bytes are sent again each cycle"))))
    }

    /// Sends the stored bytes of the newest version that the node will take.
    async fn rebroadcast(&self, sent: &mut Sent, place: usize) -> Result<Option<Refusal>> {
        let batch = &sent.batches[place];
        let mut first_refusal = None;
        for version in batch.evidence().unopposed(&sent.chain) {
            let Some(txid) = version.txid else { continue };
            if sent.chain.in_mempool(version) {
                break;
            }
            let Some(refusal) = self.node.broadcast(&version.transaction).await? else {
                info!(batch = %batch.id, %txid, "broadcast");
                sent.note_broadcast(place, txid);
                break;
            };
            if refusal.fault == Fault::Coins {
                self.resend_sources(version).await?;
            }
            first_refusal.get_or_insert(refusal);
        }
        Ok(first_refusal)
    }

    /// After a reorg, what the version rests on may have dropped out of the mempool too.
    async fn resend_sources(&self, version: &Spender) -> Result<()> {
        let mut coins: Vec<OutPoint> = spends(&version.transaction).collect();
        let (mut asked, mut unmined) = (HashSet::new(), Vec::new());
        while let Some(coin) = coins.pop() {
            if asked.insert(coin.txid)
                && let Some(source) = self.node.transaction(coin.txid).await?
                && source.confirmations == 0
            {
                coins.extend(spends(&source.transaction));
                unmined.push(source.transaction);
            }
        }
        for source in unmined.iter().rev() {
            self.node.broadcast(source).await?;
        }
        Ok(())
    }

    /// Asks the outside signer for the batch's unsigned version, if it has one. Returns why that
    /// is still unsigned.
    async fn collect_signature(
        &mut self,
        view: &View,
        batch: &mut OpenBatch,
    ) -> Result<Option<String>> {
        let Some(version) = batch.versions.last_mut().filter(|version| version.txid.is_none())
        else {
            return Ok(None);
        };
        if self.settings.signer.command.is_empty() || view.wallet.paused {
            return Ok(Some(
                "it awaits its signature; use `payoutd psbt export` and `payoutd psbt import`"
                    .to_owned(),
            ));
        }
        if self.memory.signer_failure.is_some() {
            return Ok(self.memory.signer_failure.clone());
        }
        let signing = async {
            let psbt =
                signer::run(&self.settings.signer, &self.node.psbt(&version.transaction).await?)
                    .await?;
            signer::accept(&self.node, &version.transaction, &psbt).await
        };
        match signing.await {
            Ok(signed) => {
                self.store.add_signatures(batch.id, &version.transaction, &signed).await?;
                (version.txid, version.transaction) = (Some(signed.compute_txid()), signed);
                Ok(None)
            }
            Err(SignerError::Node(error)) => Err(error.into()),
            Err(error) => {
                // A signer that refuses one batch may still sign the next.
                self.memory.signer_failure =
                    matches!(error, SignerError::TimedOut).then(|| error.to_string());
                Ok(Some(error.to_string()))
            }
        }
    }
}

impl Sent {
    /// The transaction has taken the place of the batch's other versions in the mempool.
    pub fn note_broadcast(&mut self, place: usize, txid: Txid) {
        for replaced in self.batches[place].versions.iter().filter_map(|version| version.txid) {
            self.chain.mempool.remove(&replaced);
        }
        self.chain.mempool.insert(txid);
        self.has_moved = true;
    }

    /// The version of the batch that is in the mempool.
    pub fn in_mempool<'a>(&self, batch: &'a OpenBatch) -> Option<&'a Spender> {
        batch.versions.iter().find(|version| self.chain.in_mempool(version))
    }

    /// Whether another of our batches, itself in the mempool, spends this transaction's change.
    pub fn has_child(&self, parent: &Spender) -> bool {
        let mut in_mempool = self.batches.iter().filter_map(|batch| self.in_mempool(batch));
        in_mempool
            .any(|child| spends(&child.transaction).any(|coin| Some(coin.txid) == parent.txid))
    }
}
