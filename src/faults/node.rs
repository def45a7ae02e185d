//! The model as the daemon sees it: a node that can fail, or move on, at any call.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::{BTreeSet, HashMap, HashSet};
use std::rc::Rc;

use bitcoin::opcodes::OP_TRUE;
use bitcoin::{BlockHash, OutPoint, Psbt, Script, ScriptBuf, Transaction, Txid, Weight};
use bitcoin::{TxOut, Witness, psbt};

use super::mishap::{Line, Request};
use super::world::{self, Author, INCREMENT, Owner, World, change_script, signed};
use crate::model::{CoinType, FeeRate, Height, PerPriority, Sat, ScriptKind, Timestamp};
use crate::node::{
    Descriptor, Funding, HandedOut, HistoryPage, Holdings, Keys, Label, Listing, Mark, Node,
    NodeStatus, Refusal, Relatives, Result, WalletTransaction,
};
use crate::plan::Market;
use crate::plan::outlook::Package;
use crate::plan::transaction::spends;

pub struct Model {
    pub world: RefCell<World>,
    pub line: Line,
    pub keys: Cell<Keys>,
    pub has_signer_command: Cell<bool>,
    pub estimate: Cell<Option<FeeRate>>,
    pub trace: RefCell<Trace>,
}

/// What the node has seen of the daemon in one cycle.
#[derive(Default)]
pub struct Trace {
    /// What it has had signed, whether or not that was let out.
    pub signatures: Vec<Signature>,
    /// How many of those were made before a pause in mid-cycle.
    pub paused_after: Option<usize>,
    /// What the mempool would not take, and why.
    pub refused: Vec<(Transaction, String)>,
    /// Each broadcast, with each transaction that it pushed out of the mempool.
    pub displaced: Vec<(Txid, Txid)>,
}

pub struct Signature {
    pub txid: Txid,
    /// As it was at that moment.
    pub mempool: Vec<Txid>,
}

pub type ModelNode = Rc<Model>;

fn package(world: &World, txids: &BTreeSet<Txid>) -> Package {
    let vbytes = txids.iter().map(|txid| world.let_out[txid].vsize() as u64).sum();
    Package {
        count: txids.len(),
        weight: Weight::from_vb_unchecked(vbytes),
        fee: world.total_fee(txids),
    }
}

fn describe(descriptor: world::Descriptor, is_internal: bool) -> Descriptor {
    Descriptor {
        text: format!("pkh(key/{}/*)", u8::from(is_internal)),
        is_active: true,
        is_internal,
        handed_out: descriptor.next_index,
        watched: descriptor.end(),
    }
}

/// The model has no keys, and its signer command is `cat`. So an input goes out with a script that
/// needs no signature, and comes back as one that verifies.
fn satisfied_input() -> psbt::Input {
    let script = ScriptBuf::from_bytes(vec![OP_TRUE.to_u8()]);
    psbt::Input {
        witness_utxo: Some(TxOut { script_pubkey: script.to_p2wsh(), ..TxOut::NULL }),
        final_script_witness: Some(Witness::from_slice(&[script])),
        ..psbt::Input::default()
    }
}

impl Model {
    pub fn new(keys: Keys) -> ModelNode {
        Rc::new(Self {
            world: RefCell::new(World::new()),
            line: Line::default(),
            keys: Cell::new(keys),
            has_signer_command: Cell::default(),
            estimate: Cell::new(Some(FeeRate::per_vb(10))),
            trace: RefCell::default(),
        })
    }

    fn note_signature(&self, signed: &Transaction, world: &World) {
        let signature = Signature { txid: signed.compute_txid(), mempool: world.mempool.clone() };
        self.trace.borrow_mut().signatures.push(signature);
    }

    fn note_refusal(&self, transaction: &Transaction, refusal: Option<Refusal>) -> Option<Refusal> {
        let refused = &mut self.trace.borrow_mut().refused;
        refusal.inspect(|it| refused.push((transaction.clone(), it.reason.clone())))
    }

    async fn call(&self) -> Result<RefMut<'_, World>> {
        self.ask(Request::Other).await
    }

    async fn ask(&self, request: Request<'_>) -> Result<RefMut<'_, World>> {
        Ok(self.line.enter(&self.world, request).await?.0)
    }
}

impl Node for ModelNode {
    async fn status(&self) -> Result<NodeStatus> {
        let world = self.call().await?;
        let (transactions, height) = (world.wallet.len() as u64, world.height());
        let mark = Mark {
            tip: world.tip(),
            transactions,
            newest: world.listed().next().map(|txid| (txid, world.received_at[&txid])),
            locked_coins: world.locks.iter().copied().collect(),
        };
        let tip_time = world.block_at(height).time;
        Ok(NodeStatus {
            keys: self.keys.get(),
            mark,
            height,
            tip_time,
            peers: world.network.peers,
            relays: true,
        })
    }

    async fn market(&self, targets: Option<PerPriority<u16>>) -> Result<Market> {
        let going = self.estimate.get().filter(|_| targets.is_some());
        let at = |percent| going.map(|rate| FeeRate::per_kvb(rate.sat_per_kvb() * percent / 100));
        let estimates = PerPriority { high: at(150), normal: at(100), low: at(70) };
        let mempool_min_fee = self.call().await?.mempool_min_fee;
        Ok(Market {
            estimates,
            next_block: None,
            mempool_min_fee,
            incremental_relay_fee: INCREMENT,
        })
    }

    async fn next_block_rate(&self) -> Result<Option<FeeRate>> {
        let world = self.call().await?;
        Ok(world.stale_template.or(world.clearing_rate).map(|rate| rate.max(world.mempool_min_fee)))
    }

    async fn clearing_rate(&self, height: Height) -> Result<Option<FeeRate>> {
        Ok(self.ask(Request::PastBlock).await?.block_at(height).clearing_rate)
    }

    async fn block_times(
        &self,
        tip: BlockHash,
        since: Timestamp,
        most: usize,
    ) -> Result<Vec<Option<Timestamp>>> {
        let world = self.call().await?;
        let times = (1..=world.fork(tip).0).rev().map(|height| world.block_at(height).time);
        let latest: Vec<_> = times.take_while(|&time| time > since).take(most).collect();
        Ok(latest.into_iter().rev().map(Some).collect())
    }

    async fn is_in_chain(&self, block: BlockHash) -> Result<bool> {
        let world = self.call().await?;
        Ok(world.hash_at(world.fork(block).0) == block)
    }

    async fn block_at(&self, height: Height) -> Result<BlockHash> {
        Ok(self.call().await?.hash_at(height))
    }

    async fn listing(&self, since: BlockHash) -> Result<Listing> {
        let world = self.call().await?;
        let new_blocks = i64::from(world.height() - world.fork(since).0);
        let at_depths = |depths: std::ops::RangeInclusive<i64>| {
            let wallet = world.wallet.iter().copied();
            wallet.filter(|&txid| depths.contains(&world.confirmations(txid))).collect()
        };
        let (mined, unconfirmed, lost): (HashSet<_>, HashSet<_>, HashSet<_>) =
            (at_depths(1..=new_blocks), at_depths(0..=0), at_depths(-new_blocks..=-1));
        let lost_sends = lost.iter().filter(|&&txid| world.is_send(txid));
        let listed = mined.iter().chain(&unconfirmed).chain(lost_sends).copied().collect();
        let is_beaten =
            |&txid: &Txid| mined.iter().any(|&won| won != txid && world.share_a_coin(won, txid));
        let beaten = world.wallet.iter().copied().filter(is_beaten).collect();
        Ok(Listing { changes: world.changes(since), listed, unconfirmed, beaten })
    }

    async fn funding(&self, transactions: &[&WalletTransaction]) -> Result<Vec<Option<Funding>>> {
        let mut answers = Vec::new();
        for WalletTransaction { transaction, mined, .. } in transactions {
            let world = self.call().await?;
            let weigh = |coin| match world.output(coin) {
                _ if mined.is_none() && !world.exists(coin, &world.mempool) => None,
                Some(TxOut { value, script_pubkey: script }) => {
                    Some(((*value).into(), Owner::Deposit.owns(script) || world.is_mine(script)))
                }
                // The model gives a stranger's coin no value, and any will do.
                None => Some((Sat::MAX_MONEY, false)),
            };
            answers.push(spends(transaction).map(weigh).collect());
        }
        Ok(answers)
    }

    async fn scripts_of(&self, coins: &[OutPoint]) -> Result<HashMap<OutPoint, ScriptBuf>> {
        if coins.is_empty() {
            return Ok(HashMap::new());
        }
        let world = self.call().await?;
        let script = |&coin| Some((coin, world.output(coin)?.script_pubkey.clone()));
        Ok(coins.iter().filter_map(script).collect())
    }

    async fn history_page(&self, start: usize) -> Result<HistoryPage> {
        Ok(self.call().await?.history_page(start))
    }

    async fn transaction(&self, txid: Txid) -> Result<Option<WalletTransaction>> {
        Ok(self.call().await?.wallet_transaction(txid))
    }

    async fn mempool_spenders(&self, coins: &[OutPoint]) -> Result<HashSet<Txid>> {
        let world = self.call().await?;
        Ok(coins.iter().filter_map(|&coin| world.mempool_spender(coin)).collect())
    }

    async fn relatives(&self, txid: Txid) -> Result<Option<Relatives>> {
        let (world, itself) = (self.call().await?, BTreeSet::from([txid]));
        let describe = |txid: Txid| {
            let with_ancestors = world.with_ancestors([txid].into());
            (
                txid,
                package(&world, &[txid].into()),
                package(&world, &with_ancestors),
                world.entered_at[&txid],
            )
        };
        let descendants = &world.with_descendants(itself.clone()) - &itself;
        Ok(world.mempool.contains(&txid).then(|| Relatives {
            ancestors: package(&world, &(&world.with_ancestors(itself.clone()) - &itself)),
            descendants: descendants.into_iter().map(describe).collect(),
            is_unbroadcast: world.network.unbroadcast.contains(&txid),
            entered_at: world.entered_at[&txid],
        }))
    }

    async fn holdings(&self) -> Result<Holdings> {
        Ok(self.call().await?.holdings())
    }

    async fn balance(&self) -> Result<Sat> {
        let world = self.call().await?;
        let all: Sat = world.listed_coins().iter().map(|coin| coin.value).sum();
        Ok(all - world.holdings().incoming_total())
    }

    async fn coin_type(&self, script: &Script) -> Result<Option<CoinType>> {
        Ok(self.owns(script).await?.then_some(CoinType::P2PKH))
    }

    async fn change_type(&self) -> Result<CoinType> {
        self.call().await.map(|_| CoinType::P2PKH)
    }

    async fn change_script(&self, _: ScriptKind) -> Result<ScriptBuf> {
        Ok(self.call().await?.fresh_script(Owner::Change))
    }

    async fn refill_script(&self, _: ScriptKind) -> Result<ScriptBuf> {
        Ok(self.call().await?.fresh_script(Owner::Deposit))
    }

    async fn owns(&self, script: &Script) -> Result<bool> {
        Ok(self.call().await?.is_mine(script))
    }

    async fn is_change(&self, script: &Script) -> Result<bool> {
        self.call().await.map(|_| Owner::Change.owns(script))
    }

    async fn descriptors(&self) -> Result<Vec<Descriptor>> {
        let world = self.call().await?;
        Ok(vec![describe(world.descriptor, false), describe(world.change_descriptor, true)])
    }

    async fn change_since(&self, before: &HandedOut) -> Result<Vec<ScriptBuf>> {
        let now = describe(self.call().await?.change_descriptor, true);
        Ok((before.of(&now).unwrap_or(0)..now.handed_out).map(change_script).collect())
    }

    async fn set_locked(&self, coins: &[OutPoint], is_locked: bool) -> Result<()> {
        let locks = &mut self.call().await?.locks;
        coins
            .iter()
            .for_each(|coin| _ = if is_locked { locks.insert(*coin) } else { locks.remove(coin) });
        Ok(())
    }

    async fn label(&self, of: Label) -> Result<Option<String>> {
        Ok(self.call().await?.labels[of as usize].clone())
    }

    async fn set_label(&self, of: Label, label: &str) -> Result<()> {
        self.call().await?.labels[of as usize] = Some(label.to_owned());
        Ok(())
    }

    async fn sign(&self, unsigned: &Transaction) -> Result<Option<Transaction>> {
        let world = self.ask(Request::Signature).await?;
        let is_mine = |coin| world.output(coin).is_some_and(|it| world.is_mine(&it.script_pubkey));
        let has_coins =
            spends(unsigned).all(|coin| world.exists(coin, &world.mempool) && is_mine(coin));
        let signed = has_coins.then(|| signed(unsigned));
        signed.iter().for_each(|signed| self.note_signature(signed, &world));
        Ok(signed)
    }

    async fn psbt(&self, unsigned: &Transaction) -> Result<Psbt> {
        let mut psbt = Psbt::from_unsigned_tx(unsigned.clone()).unwrap();
        if self.has_signer_command.get() {
            psbt.inputs.fill(satisfied_input());
        }
        self.ask(Request::Signature).await.map(|_| psbt)
    }

    async fn finalize(&self, psbt: &Psbt) -> Result<Option<Transaction>> {
        let signed = signed(&psbt.unsigned_tx);
        // The signer has it by now, whatever becomes of this call.
        self.world.borrow_mut().release(&signed, Author::Daemon);
        self.note_signature(&signed, &self.world.borrow());
        self.call().await.map(|_| Some(signed))
    }

    async fn test(&self, signed: &Transaction) -> Result<Option<Refusal>> {
        let (world, txid) = (self.call().await?, signed.compute_txid());
        Ok(match world.mempool.contains(&txid) {
            true => Some(Refusal::new("txn-already-in-mempool")),
            false => self.note_refusal(signed, world.admission(signed).err()),
        })
    }

    async fn broadcast(&self, signed: &Transaction) -> Result<Option<Refusal>> {
        let (mut world, is_refused) =
            self.line.enter(&self.world, Request::Broadcast(signed)).await?;
        if is_refused {
            world.release(signed, Author::Daemon);
            return Ok(Some(Refusal::new("bad-txns-inputs-missingorspent")));
        }
        let (txid, mut gone) = (signed.compute_txid(), world.mempool.clone());
        let refusal = world.broadcast(signed, Author::Daemon);
        gone.retain(|other| !world.mempool.contains(other));
        self.trace.borrow_mut().displaced.extend(gone.into_iter().map(|other| (txid, other)));
        Ok(self.note_refusal(signed, refusal))
    }
}
