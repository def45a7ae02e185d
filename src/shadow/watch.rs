//! Fills a recording from the node.

use std::collections::BTreeMap;

use bitcoin::{BlockHash, OutPoint, TxOut, Txid};

use super::recording::{BlockId, Movement, Payment, Place, Quote, Recording, Spend, Utxo};
use crate::model::{Height, PerPriority, Sat};
use crate::node::{Bitcoind, Listed, Node, NodeError, NodeStatus, Result};
use crate::plan::PastRates;
use crate::settings::Settings;

/// A reorg of the blocks before the period is allowed for to this depth.
const REORG_DEPTH: Height = 12;

pub struct Watcher<'a> {
    node: Bitcoind,
    targets: PerPriority<u16>,
    progress: &'a dyn Fn(String),
}

impl<'a> Watcher<'a> {
    pub fn new(settings: &Settings, progress: &'a dyn Fn(String)) -> Self {
        let urgency = settings.policy().urgency;
        let targets = PerPriority::from_fn(|priority| urgency[priority].target_blocks);
        Self { node: Bitcoind(settings.node.clone()).read_only(), targets, progress }
    }

    /// A recording whose period starts with the next block.
    pub async fn begin(&self) -> Result<Recording> {
        loop {
            let NodeStatus { mark, height, .. } = self.node.status().await?;
            let mut recording = self.empty(mark.tip).await?;
            let coins = self.node.holdings().await?.spendable.into_iter().map(|it| it.coin);
            recording.opening =
                coins.map(|it| (it.outpoint, Utxo { value: it.value, kind: it.kind })).collect();
            let since = self.node.block_at(height.saturating_sub(REORG_DEPTH)).await?;
            let lately = self.node.activity(Some(since)).await?;
            let mined = lately.transactions.iter().filter(|listed| listed.mined.is_some());
            recording.earlier = mined.map(|listed| listed.txid).collect();
            if lately.tip == mark.tip {
                return Ok(recording);
            }
        }
    }

    /// A recording of all that the wallet has had mined. `None` if it has paid nothing.
    pub async fn whole_past(&self) -> Result<Option<Recording>> {
        self.node.status().await?;
        let mut listed = self.node.activity(None).await?.transactions;
        listed.retain(|listed| listed.mined.is_some());
        let heights = || listed.iter().filter_map(|listed| listed.mined);
        let period = heights().min().zip(heights().max());
        let Some((first, last)) = period.filter(|_| listed.iter().any(|it| it.is_spend)) else {
            return Ok(None);
        };
        let mut recording = self.empty(self.node.block_at(first.saturating_sub(1)).await?).await?;
        recording.tip = self.block(self.node.block_at(last).await?).await?;
        self.take_in(&mut recording, &listed).await?;
        self.read_blocks(&mut recording, usize::MAX).await?;
        Ok(Some(recording))
    }

    /// The recording, with what has happened since in the wallet and in the mempool.
    pub async fn look(&self, before: &Recording) -> Result<Recording> {
        let status = self.node.status().await?;
        let mut recording = before.clone();
        let fork = self.node.fork_point(before.tip.hash).await?;
        let fork = fork.unwrap_or(before.start.height.min(status.height));
        recording.clearing.split_off(&(fork + 1));
        for movement in recording.transactions.values_mut() {
            if !matches!(movement.place, Place::Mined(height) if height <= fork) {
                movement.place = Place::Nowhere;
            }
        }
        let since = match fork == before.tip.height {
            // If it has gone stale this instant, the next look must still find that out.
            true => before.tip.hash,
            false => self.node.block_at(fork).await?,
        };
        let activity = self.node.activity(Some(since)).await?;
        if !self.node.is_in_chain(since).await? {
            return Ok(before.clone());
        }
        recording.tip = self.block(activity.tip).await?;
        self.take_in(&mut recording, &activity.transactions).await?;
        self.find_in_mempool(&mut recording, &activity.transactions).await?;
        let quote = self.quote(&status).await?;
        // After a new block it would be a look at the next one's mempool.
        if self.node.block_count().await? == recording.tip.height {
            recording.quotes.insert(recording.tip.height + 1, quote);
        }
        Ok(recording)
    }

    /// Reads at most so many blocks' rates, from the newest back. Says whether more are left.
    pub async fn read_blocks(&self, recording: &mut Recording, most: usize) -> Result<bool> {
        let oldest = recording.first_block().saturating_sub(PastRates::BLOCKS as Height).max(1);
        let heights = (oldest..=recording.tip.height).rev();
        let missing: Vec<_> = heights.filter(|at| !recording.clearing.contains_key(at)).collect();
        for &height in missing.iter().take(most) {
            (self.progress)(format!("reading block {height}, back to {oldest}"));
            let rate = match self.node.clearing_rate(height).await {
                // It is pruned, and so are all before it.
                Err(NodeError::Rpc { .. }) => return Ok(false),
                rate => rate?,
            };
            // A look that promised room in a block that turned out full was too early to go by.
            if let Some(quote) = recording.quotes.get_mut(&height)
                && quote.next_block == Some(quote.mempool_min_fee)
                && self.node.is_full(height).await?
            {
                quote.next_block = None;
            }
            recording.clearing.insert(height, rate.map(Into::into));
        }
        Ok(missing.len() > most)
    }

    async fn block(&self, hash: BlockHash) -> Result<BlockId> {
        let header = self.node.header(hash).await?;
        Ok(BlockId { hash, height: header.height, time: header.time })
    }

    async fn empty(&self, start: BlockHash) -> Result<Recording> {
        let start = self.block(start).await?;
        let (opening, earlier, transactions, clearing, quotes) = Default::default();
        let (network, wallet, tip) = (self.node.0.network, self.node.0.wallet.clone(), start);
        Ok(Recording {
            network,
            wallet,
            start,
            tip,
            opening,
            earlier,
            transactions,
            clearing,
            quotes,
        })
    }

    async fn quote(&self, status: &NodeStatus) -> Result<Quote> {
        let market = self.node.market(Some(self.targets)).await?;
        let next_block = match status.hears_transactions(self.node.0.network) {
            true => self.node.next_block_rate().await?,
            false => None,
        };
        Ok(Quote {
            estimate: market.estimates.normal.or(market.estimates.high).map(Into::into),
            next_block: next_block.map(Into::into),
            mempool_min_fee: market.mempool_min_fee.into(),
        })
    }

    async fn take_in(&self, recording: &mut Recording, listed: &[Listed]) -> Result<()> {
        let (unmined, mut inputs) = (recording.unmined_spends(), Vec::new());
        for (done, one) in listed.iter().enumerate() {
            let place = one.mined.map_or(Place::Nowhere, Place::Mined);
            if let Some(known) = recording.transactions.get_mut(&one.txid) {
                known.place = place;
            } else if !recording.earlier.contains(&one.txid) {
                (self.progress)(format!("reading transaction {done} of {}", listed.len()));
                let mut movement = self.read(one, place, recording.next_block()).await?;
                if let Some(spend) = &mut movement.spend {
                    spend.date_back(&unmined);
                    inputs.extend(&spend.inputs);
                }
                recording.transactions.insert(one.txid, movement);
            }
        }
        // A coin that was locked or being spent when the period began was the wallet's all the same.
        inputs.retain(|coin| recording.utxo(coin).is_none());
        for coin in inputs {
            let parent = self.node.transaction(coin.txid).await?.map(|found| found.transaction);
            if let Some(output) = parent.as_ref().and_then(|it| it.output.get(coin.vout as usize))
                && self.node.owns(&output.script_pubkey).await?
            {
                recording.opening.insert(coin, self.utxo(output).await?);
            }
        }
        Ok(())
    }

    async fn read(&self, listed: &Listed, place: Place, next_block: Height) -> Result<Movement> {
        let mut kept = BTreeMap::new();
        for (vout, output) in &listed.received {
            kept.insert(*vout, self.utxo(output).await?);
        }
        let found = if listed.is_spend { self.node.transaction(listed.txid).await? } else { None };
        let spend = found.map(|found| {
            let outputs = (0..).zip(&found.transaction.output);
            let payments = outputs.filter(|(vout, _)| !kept.contains_key(vout));
            let payments = payments.map(|(_, output)| Payment {
                script: output.script_pubkey.clone(),
                amount: output.value.into(),
                arrival: listed.mined.unwrap_or(next_block),
            });
            Spend {
                inputs: found.transaction.input.iter().map(|it| it.previous_output).collect(),
                payments: payments.filter(|payment| payment.amount > Sat::ZERO).collect(),
                fee: found.fee,
                weight: found.transaction.weight(),
            }
        });
        Ok(Movement { place, kept, spend })
    }

    async fn utxo(&self, output: &TxOut) -> Result<Utxo> {
        let kind = self.node.coin_type(&output.script_pubkey).await?;
        Ok(Utxo {
            value: output.value.into(),
            kind: kind.unwrap_or(self.node.0.change_type.into()),
        })
    }

    /// Of a payment's versions, only the one in the mempool counts.
    async fn find_in_mempool(&self, recording: &mut Recording, listed: &[Listed]) -> Result<()> {
        let first_input =
            |txid: Txid| recording.transactions.get(&txid)?.spend.as_ref()?.inputs.first().copied();
        let unmined = listed.iter().filter(|listed| listed.mined.is_none());
        let coins: Vec<OutPoint> = unmined.filter_map(|listed| first_input(listed.txid)).collect();
        for txid in self.node.mempool_spenders(&coins).await? {
            recording.transactions.entry(txid).and_modify(|it| it.place = Place::Mempool);
        }
        Ok(())
    }
}
