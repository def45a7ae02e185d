//! Follows sent batches: records what the chain says, and pushes those that it has not taken.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::Result;
use bitcoin::{OutPoint, Txid};
use tracing::{info, warn};

use super::{Daemon, View};
use crate::model::{BatchState, Method, Sat};
use crate::node::Node;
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
