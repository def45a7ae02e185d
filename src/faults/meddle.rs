//! What miners, strangers and the node do to the world behind the daemon's back.

use bitcoin::{OutPoint, Txid};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};

use super::FINALITY;
use super::world::{Author, Owner, World, is_foreign, malleated, spending};
use crate::model::{FeeRate, Sat};

const HIGHEST_CREEP: FeeRate = FeeRate::per_vb(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Meddling {
    MineAtMarket,
    MineNothing,
    /// Replaced, evicted and refused transactions too.
    MineAnything,
    /// A version that the node has replaced, if there is one.
    MineReplaced,
    ChangeTxid,
    Reorg,
    /// A reorg in which a depositor takes back the deposit, or its parent.
    UndoDeposit,
    Evict,
    /// The floor jumps, or falls back, whatever blocks take.
    MoveMinFee,
    /// It rises by half, and takes the market along once it gets there.
    CreepMinFee,
    /// The node's block template shows another market than the next block will have.
    StaleTemplate,
    /// The times in blocks run up to two hours ahead or behind.
    SkewBlocks,
    /// A recipient spends an unconfirmed payout, in a chain that may fill the mempool's limit.
    SpendUnconfirmed,
    WalletResends,
    BumpByHand,
    SpendByHand,
    /// As `sendtoaddress` does, from coins that the wallet takes for free.
    PaySupplier,
}

/// What is not mined, and still could be.
pub fn pending(world: &World) -> Vec<Txid> {
    let is_open = |&txid: &Txid| world.depth(txid) == 0 && world.lineage(txid).is_some();
    world.let_out.keys().copied().filter(is_open).collect()
}

impl Meddling {
    pub fn apply(self, world: &mut World, rng: &mut StdRng) -> Option<()> {
        match self {
            Self::MineAtMarket => world.mine_at_market(),
            Self::MineNothing => world.mine(&[]),
            Self::MineAnything => {
                let mut candidates = pending(world);
                candidates.shuffle(rng);
                candidates.truncate(rng.random_range(0..=candidates.len()));
                // The second pass takes the children that came before their parents.
                world.mine(&candidates.repeat(2));
            }
            Self::MineReplaced => {
                let is_replaced = |&txid: &Txid| {
                    !world.is_present(txid)
                        && world.other_versions(txid).any(|it| world.is_present(it))
                };
                let replaced = pending(world).into_iter().filter(is_replaced).choose(rng)?;
                world.mine(&[replaced]);
            }
            Self::ChangeTxid => {
                let victim =
                    pending(world).into_iter().filter(|&t| world.is_send(t)).choose(rng)?;
                let twin = malleated(&world.let_out[&victim]);
                let twin = world.release(&twin, Author::CopyOf(victim));
                world.mine(&[twin]);
            }
            Self::Reorg => reorg(world, false, rng),
            Self::UndoDeposit => reorg(world, true, rng),
            Self::Evict => world.evict(|_, _| rng.random()),
            Self::MoveMinFee => {
                world.set_min_fee(FeeRate::per_vb(*[0, 0, 1, 15, 40, 500].choose(rng)?))
            }
            Self::CreepMinFee => {
                let cheapest =
                    world.mempool.iter().map(|txid| world.rate(&world.let_out[txid])).min();
                let from =
                    cheapest.unwrap_or_default().max(world.mempool_min_fee).min(HIGHEST_CREEP);
                world.set_min_fee(FeeRate::per_kvb(from.sat_per_kvb() * 3 / 2));
                world.clearing_rate =
                    world.clearing_rate.map(|rate| rate.max(world.mempool_min_fee));
            }
            Self::StaleTemplate => {
                let percent = *[0, 50, 300].choose(rng)?;
                let shown = |rate: FeeRate| FeeRate::per_kvb(rate.sat_per_kvb() * percent / 100);
                world.stale_template = world.clearing_rate.map(shown);
            }
            Self::SkewBlocks => world.block_skew = *[-119, -30, 0, 2, 119].choose(rng)? * 60_000,
            Self::SpendUnconfirmed => spend_unconfirmed(world, rng)?,
            Self::WalletResends => world.resend_wallet(),
            Self::BumpByHand => bump_by_hand(world, rng)?,
            Self::SpendByHand => spend_by_hand(world, rng)?,
            Self::PaySupplier => pay_supplier(world, rng)?,
        }
        Some(())
    }
}

fn reorg(world: &mut World, is_theft: bool, rng: &mut StdRng) {
    let depth = rng.random_range(1..FINALITY).min(world.height());
    (0..depth).for_each(|_| world.undo_block());
    let source = world.mempool.iter().flat_map(|&txid| world.inputs(txid)).find(is_foreign);
    let theft = source.filter(|_| is_theft).map(|coin| {
        let theft = spending(&[coin], vec![world.fresh_output(Owner::Stranger, Sat(546))]);
        world.release(&theft, Author::Outsider)
    });
    world.mine(theft.as_slice());
    for _ in 0..depth - u32::from(depth > 0 && rng.random()) {
        let block = if rng.random() { Meddling::MineNothing } else { Meddling::MineAnything };
        block.apply(world, rng);
    }
}

fn spend_unconfirmed(world: &mut World, rng: &mut StdRng) -> Option<()> {
    let received = world.mempool.iter().flat_map(|&txid| world.outputs_to(Owner::Recipient, txid));
    let mut coin = received.choose(rng)?;
    let (length, fee) = *[(1, 200), (1, 9000), (1, 60_000), (3, 500), (25, 200)].choose(rng)?;
    // Some send it straight back, which makes it a deposit.
    let owner = if length == 1 && rng.random() { Owner::Deposit } else { Owner::Stranger };
    for _ in 0..length {
        let rest = (world.value(coin) - Sat(fee)).max(Sat(546));
        let child = spending(&[coin], vec![world.fresh_output(owner, rest)]);
        coin = OutPoint::new(world.offer(&child, Author::Outsider)?, 0);
    }
    Some(())
}

fn bump_by_hand(world: &mut World, rng: &mut StdRng) -> Option<()> {
    let txid = *world.mempool.iter().filter(|&&txid| world.is_send(txid)).choose(rng)?;
    let mut bumped = world.let_out[&txid].clone();
    let fee = world.fee(&bumped);
    let change = &mut bumped.output[world.outputs_to(Owner::Change, txid).next()?.vout as usize];
    change.value = change.value.checked_sub(fee.into())?;
    world.offer(&bumped, Author::CopyOf(txid)).map(drop)
}

/// It pays little, so that a batch on the same coin would replace it.
fn pay_supplier(world: &mut World, rng: &mut StdRng) -> Option<()> {
    let mut coins = world.listed_coins();
    coins.shuffle(rng);
    coins.truncate(rng.random_range(1..4));
    let bytes = bitcoin::Weight::from_vb_unchecked(78 + 148 * coins.len() as u64);
    let rest =
        coins.iter().map(|coin| coin.value).sum::<Sat>() - world.mempool_min_fee.whole_fee(bytes);
    let half = Some(Sat(rest.0 / 2)).filter(|&half| half > Sat(546))?;
    let outputs = [(Owner::Stranger, half), (Owner::Change, rest - half)];
    let outputs = outputs.map(|(owner, amount)| world.fresh_output(owner, amount)).to_vec();
    let coins: Vec<_> = coins.iter().map(|coin| coin.outpoint).collect();
    world.offer(&spending(&coins, outputs), Author::Operator).map(drop)
}

/// A whole coin goes to a stranger. If the mempool will not have that, a miner does.
fn spend_by_hand(world: &mut World, rng: &mut StdRng) -> Option<()> {
    let in_use: Vec<OutPoint> =
        pending(world).into_iter().flat_map(|txid| world.inputs(txid)).collect();
    let is_aimed = rng.random_ratio(2, 3);
    let coins = world.unspent().into_iter();
    let coin = coins.filter(|coin| !is_aimed || in_use.contains(coin)).choose(rng)?;
    let rest = (world.value(coin) - Sat(20_000)).max(Sat(546));
    let spend = spending(&[coin], vec![world.fresh_output(Owner::Stranger, rest)]);
    if world.broadcast(&spend, Author::Operator).is_some() {
        world.mine(&[spend.compute_txid()]);
    }
    Some(())
}
