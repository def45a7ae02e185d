//! What miners, strangers and operators do to the world behind the daemon's back.

use bitcoin::{OutPoint, ScriptBuf, Transaction, TxOut, Txid};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};

use super::FINALITY;
use super::node::signed;
use super::world::{Owner, World};
use crate::model::{FeeRate, Sat, WalletCoin};
use crate::plan::transaction::build;

#[derive(Clone, Copy, Debug)]
pub enum Meddling {
    MineMempool,
    MineNothing,
    /// Replaced, evicted and refused transactions too.
    MineAnything,
    ChangeTxid,
    Reorg,
    /// A reorg in which the sender of a deposit takes it back.
    UndoDeposit,
    Evict,
    RaiseFloor,
    BumpByHand,
    SpendByHand,
}

/// The same transaction under another txid. Consensus ignores a spare item under the signature.
pub fn malleated(transaction: &Transaction) -> Transaction {
    let mut copy = transaction.clone();
    let script_sig = &mut copy.input[0].script_sig;
    *script_sig = ScriptBuf::from_bytes([&[0], script_sig.as_bytes()].concat());
    copy
}

/// An unsigned payment of the whole coin, less a fee that outbids most.
pub fn sweep_of(coin: WalletCoin, script_pubkey: ScriptBuf, rng: &mut StdRng) -> Transaction {
    let value = (coin.value - Sat(20_000)).max(Sat(546)).into();
    build(&[coin], vec![TxOut { value, script_pubkey }], 0, rng)
}

fn unmined(world: &World) -> Vec<Txid> {
    let is_open = |&txid: &Txid| world.confirmations(txid) == 0;
    world.let_out.keys().copied().filter(is_open).collect()
}

impl Meddling {
    pub fn pick(rng: &mut StdRng) -> Self {
        use Meddling::*;
        let others = [MineAnything, ChangeTxid, Reorg, UndoDeposit, Evict, RaiseFloor];
        let common = [MineMempool, MineMempool, MineMempool, MineNothing, MineNothing];
        *[&others[..], &common, &[BumpByHand, SpendByHand]].concat().choose(rng).unwrap()
    }

    pub fn apply(self, world: &mut World, rng: &mut StdRng) -> Option<()> {
        match self {
            Self::MineMempool => world.mine(&world.mempool.clone()),
            Self::MineNothing => world.mine(&[]),
            Self::MineAnything => {
                let mut candidates = unmined(world);
                candidates.shuffle(rng);
                world.mine(&candidates[..rng.random_range(0..=candidates.len())]);
            }
            Self::ChangeTxid => {
                let victim =
                    unmined(world).into_iter().filter(|&txid| world.is_send(txid)).choose(rng)?;
                let twin = world.release(&malleated(&world.let_out[&victim]));
                world.mine(&[twin]);
            }
            Self::Reorg | Self::UndoDeposit => {
                let depth = rng.random_range(1..FINALITY).min(world.height());
                (0..depth).for_each(|_| world.undo_block());
                let deposit = world.mempool.iter().find(|&&txid| !world.is_send(txid));
                let theft = deposit.filter(|_| matches!(self, Self::UndoDeposit)).map(|txid| {
                    let script_pubkey = Owner::Stranger.script(0);
                    let output = vec![TxOut { value: Sat(546).into(), script_pubkey }];
                    Transaction { output, ..world.let_out[txid].clone() }
                });
                let theft = theft.map(|theft| world.release(&theft));
                world.mine(theft.as_slice());
                for _ in 0..depth - u32::from(depth > 0 && rng.random()) {
                    [Self::MineNothing, Self::MineAnything].choose(rng)?.apply(world, rng);
                }
            }
            Self::Evict => world.evict(|_, _| rng.random()),
            Self::RaiseFloor => {
                world.floor = FeeRate::per_vb(*[1, 1, 1, 15, 40, 500].choose(rng)?);
                world.evict(|world, txid| world.rate(&world.let_out[&txid]) < world.floor);
            }
            Self::BumpByHand => {
                let txid =
                    *world.mempool.iter().filter(|&&txid| world.is_send(txid)).choose(rng)?;
                let (mut bumped, fee) =
                    (world.let_out[&txid].clone(), world.fee(&world.let_out[&txid]));
                let change =
                    bumped.output.iter_mut().find(|o| Owner::Wallet.owns(&o.script_pubkey))?;
                change.value = change.value.checked_sub(fee.into())?;
                world.admission(&bumped).ok()?;
                world.broadcast(&bumped);
            }
            Self::SpendByHand => {
                let in_use: Vec<OutPoint> =
                    unmined(world).into_iter().flat_map(|txid| world.inputs(txid)).collect();
                let is_aimed = rng.random_ratio(2, 3);
                let coins = world.unspent().into_iter();
                let coin = coins
                    .filter(|coin| !is_aimed || in_use.contains(&coin.outpoint))
                    .choose(rng)?;
                let spend = signed(&sweep_of(coin, world.fresh_script(Owner::Stranger), rng));
                if world.broadcast(&spend).is_some() {
                    world.mine(&[spend.compute_txid()]);
                }
            }
        }
        Some(())
    }
}
