//! The model as the daemon sees it: a node that can fail, or move on, at any call.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::HashSet;
use std::rc::Rc;

use bitcoin::{BlockHash, OutPoint, Psbt, Script, ScriptBuf, Transaction, Txid};

use super::disk::Fuse;
use super::world::{INCREMENT, Owner, World};
use crate::model::{Actor, FeeRate, Moment, PerPriority, Sat, ScriptKind, WalletCoin};
use crate::node::{Changes, Keys, Mark, Node, NodeError, NodeStatus, Refusal, Result};
use crate::node::{Sighting, WalletTransaction};
use crate::plan::Market;
use crate::store::{Decision, Store};

/// As long as the node's own usual signature and key.
const SCRIPT_SIG_BYTES: usize = 106;

pub enum Mishap {
    /// This call and all later ones fail. The node may have acted on this one.
    Outage { has_acted: bool },
    /// The same, and nothing more is written either.
    Kill { has_acted: bool, disk: Fuse },
    /// The call is refused, although the transaction has got out.
    FalseRefusal,
    /// The world moves on just before the call.
    Meanwhile(Box<dyn FnOnce(&mut World)>),
}

/// Where in a cycle a mishap strikes.
#[derive(Clone, Copy, Debug)]
pub enum Trigger {
    Call(u32),
    Broadcast(u32),
}

pub struct Model {
    pub world: RefCell<World>,
    pub keys: Cell<Keys>,
    pub estimate: Cell<Option<FeeRate>>,
    pub mishap: RefCell<Option<(Trigger, Mishap)>>,
    pub is_down: Cell<bool>,
    /// A payout to cancel once the cycle has read the queue, and whether that succeeded.
    pub racing_cancel: RefCell<Option<(Store, String)>>,
    pub cancel_won: Cell<bool>,
}

pub type ModelNode = Rc<Model>;

pub fn signed(unsigned: &Transaction) -> Transaction {
    let mut signed = unsigned.clone();
    for input in &mut signed.input {
        input.script_sig = ScriptBuf::from_bytes(vec![1; SCRIPT_SIG_BYTES]);
    }
    signed
}

impl Model {
    pub fn new(keys: Keys) -> ModelNode {
        Rc::new(Self {
            world: RefCell::new(World::new()),
            keys: Cell::new(keys),
            estimate: Cell::new(Some(FeeRate::per_vb(10))),
            mishap: RefCell::default(),
            is_down: Cell::default(),
            racing_cancel: RefCell::default(),
            cancel_won: Cell::default(),
        })
    }

    fn due_mishap(&self, is_broadcast: bool) -> Option<Mishap> {
        let mut planned = self.mishap.borrow_mut();
        let left = match &mut planned.as_mut()?.0 {
            Trigger::Broadcast(_) if !is_broadcast => return None,
            Trigger::Call(left) | Trigger::Broadcast(left) => left,
        };
        if *left > 0 {
            *left -= 1;
            return None;
        }
        planned.take().map(|(_, mishap)| mishap)
    }

    /// Lets a mishap strike, and says whether a broadcast is to be refused whatever becomes of it.
    fn enter(&self, broadcast: Option<&Transaction>) -> Result<(RefMut<'_, World>, bool)> {
        let mut world = self.world.borrow_mut();
        if self.is_down.get() {
            return Err(NodeError::TimedOut);
        }
        let has_acted = match self.due_mishap(broadcast.is_some()) {
            None => return Ok((world, false)),
            Some(Mishap::FalseRefusal) => return Ok((world, true)),
            Some(Mishap::Meanwhile(event)) => {
                event(&mut world);
                return Ok((world, false));
            }
            Some(Mishap::Outage { has_acted }) => has_acted,
            Some(Mishap::Kill { has_acted, disk }) => {
                disk.allow(0);
                has_acted
            }
        };
        if let Some(transaction) = broadcast {
            world.release(transaction);
            _ = has_acted.then(|| world.broadcast(transaction));
        }
        self.is_down.set(true);
        Err(NodeError::TimedOut)
    }

    fn call(&self) -> Result<RefMut<'_, World>> {
        Ok(self.enter(None)?.0)
    }
}

impl Node for ModelNode {
    async fn status(&self) -> Result<NodeStatus> {
        let world = self.call()?;
        let transactions = world.wallet.len() as u64;
        let mark = Mark { tip: world.tip(), transactions, locked_coins: Vec::new() };
        Ok(NodeStatus { keys: self.keys.get(), mark })
    }

    async fn market(&self, _: Option<PerPriority<u16>>) -> Result<Market> {
        let at = |percent| {
            self.estimate.get().map(|rate| FeeRate::per_kvb(rate.sat_per_kvb() * percent / 100))
        };
        let estimates = PerPriority { high: at(150), normal: at(100), low: at(70) };
        Ok(Market { estimates, next_block: None, floor: self.call()?.floor, increment: INCREMENT })
    }

    async fn changes(&self, since: Option<BlockHash>) -> Result<Changes> {
        let world = self.call()?;
        let (fork, removed) = since.map_or((0, Vec::new()), |block| world.fork(block));
        let is_listed = |&txid: &Txid| {
            let is_recent = world.confirmations(txid).abs() <= i64::from(world.height() - fork);
            world.is_send(txid) && (is_recent || removed.contains(&txid))
        };
        let sighting =
            |txid| Sighting { txid, mined: world.heights.get(&txid).map(|&at| (at, Moment(0))) };
        let sightings = world.wallet.iter().copied().filter(is_listed).map(sighting).collect();
        Ok(Changes { sightings, tip: world.tip(), height: world.height() })
    }

    async fn transaction(&self, txid: Txid) -> Result<Option<WalletTransaction>> {
        let world = self.call()?;
        Ok(world.wallet.contains(&txid).then(|| WalletTransaction {
            transaction: world.let_out[&txid].clone(),
            fee: world.fee(&world.let_out[&txid]),
            confirmations: world.confirmations(txid),
        }))
    }

    async fn mempool_spenders(&self, coins: &[OutPoint]) -> Result<HashSet<Txid>> {
        let world = self.call()?;
        Ok(coins.iter().filter_map(|&coin| world.mempool_spender(coin)).collect())
    }

    async fn fees_with_descendants(&self, txid: Txid) -> Result<Option<Sat>> {
        let world = self.call()?;
        let total = || world.total_fee(&world.with_descendants([txid].into()));
        Ok(world.mempool.contains(&txid).then(total))
    }

    async fn coins(&self) -> Result<Vec<WalletCoin>> {
        if let Some((store, id)) = self.racing_cancel.take() {
            let answer = store.decide(&id, Decision::Cancel, &Actor::daemon(), Moment(0)).await;
            self.cancel_won.set(matches!(answer, Ok(None)));
        }
        Ok(self.call()?.listed_coins())
    }

    async fn balance(&self) -> Result<Sat> {
        Ok(self.call()?.unspent().iter().map(|coin| coin.value).sum())
    }

    async fn change_script(&self, _: ScriptKind) -> Result<ScriptBuf> {
        Ok(self.call()?.fresh_script(Owner::Wallet))
    }

    async fn owns(&self, script: &Script) -> Result<bool> {
        self.call().map(|_| Owner::Wallet.owns(script))
    }

    async fn sign(&self, unsigned: &Transaction) -> Result<Option<Transaction>> {
        self.call().map(|_| Some(signed(unsigned)))
    }

    async fn psbt(&self, unsigned: &Transaction) -> Result<Psbt> {
        self.call().map(|_| Psbt::from_unsigned_tx(unsigned.clone()).unwrap())
    }

    async fn finalize(&self, psbt: &Psbt) -> Result<Option<Transaction>> {
        self.sign(&psbt.unsigned_tx).await
    }

    async fn test(&self, signed: &Transaction) -> Result<Option<Refusal>> {
        Ok(self.call()?.admission(signed).err())
    }

    async fn broadcast(&self, signed: &Transaction) -> Result<Option<Refusal>> {
        let (mut world, is_refused) = self.enter(Some(signed))?;
        if is_refused {
            world.release(signed);
            return Ok(Some(Refusal::new("bad-txns-inputs-missingorspent")));
        }
        Ok(world.broadcast(signed))
    }
}
