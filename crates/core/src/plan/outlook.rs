//! All that the planner is told: the market, the queue, and what is in flight.
//!
//! The caller numbers every coin here, and those of the pool, from one sequence.

use bitcoin::Weight;

pub use super::PastRates;
use super::{Market, Recent, Request};
use crate::model::{BatchId, FeeRate, Height, Method, PayoutKey, Sat, Timestamp};
use crate::select::Coin;

pub struct Outlook<'a> {
    pub now: Timestamp,
    pub tip: Height,
    pub market: Market,
    pub past: &'a PastRates,
    pub recent: Recent,
    /// Whether a person must sign each version.
    pub is_signed_by_hand: bool,
    /// Pause: nothing may be signed but a cancellation that pays nobody.
    pub is_paused: bool,
    pub sweep_order: Option<AskedRate>,
    pub queue: Vec<Request>,
    /// To cold storage. They get what payouts and fee bumps have left. Those that bear their fee
    /// are the parts of an evacuation, which go only in a pause.
    pub transfers: Vec<Request>,
    pub excess: Excess,
    /// Parents come before their children.
    pub unconfirmed: Vec<Unconfirmed>,
    pub held: Vec<Held>,
    pub left_out: Vec<LeftOut>,
    /// The confirmed change of first transactions whose second was dissolved. It is in the pool.
    pub unpaired_change: Vec<(BatchId, Coin)>,
    /// The coins in the pool whose descriptor is no longer active.
    pub retired: Vec<Coin>,
}

/// How the automatic transfer stands.
#[derive(Clone, Copy, Debug, Default)]
pub struct Excess {
    /// Which of the transfers it is, if one is queued.
    pub queued: Option<PayoutKey>,
    /// The batch of which some version can still make an earlier one.
    pub batch: Option<BatchId>,
    /// The wallet can no longer spare what that batch moves.
    pub is_gone: bool,
}

/// The rate that an operator asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AskedRate {
    Going,
    Exactly(FeeRate),
}

/// A signed batch that is in no block and can still get into one.
#[derive(Clone, Debug)]
pub struct Unconfirmed {
    pub id: BatchId,
    pub method: Method,
    /// What its next version must pay.
    pub payouts: Vec<Request>,
    /// The automatic transfer in its newest version. That is none of the payouts, since nobody is owed it.
    pub excess: Option<Request>,
    /// What its next version must spend, unless it has never had a payout.
    pub inputs: Vec<Coin>,
    /// The change of the version in the mempool, where nothing spends it. A held batch may wait for it.
    pub change: Vec<Coin>,
    /// Of the version in the mempool, or else of the newest.
    pub own: Package,
    /// The part of that fee which sweeps coins.
    pub sweep_fee: Sat,
    pub presence: Presence,
    /// It is in the mempool, the node has peers, and none has fetched it.
    pub is_unbroadcast: bool,
    /// The payouts of transactions that it has pushed out, which can go only once it is mined.
    pub holds_up: Vec<Request>,
    /// The unconfirmed batches whose change it spends.
    pub parents: Vec<BatchId>,
    /// How many versions it has had, and the tip at which the newest was made.
    pub versions: usize,
    pub signed_at: Height,
    /// The highest fee among the earlier spends of its coins, which miners may still hold.
    pub replaced_fee: Option<Sat>,
    /// The tip when the mempool took it, where that is known. It can be later: after an eviction, or
    /// because the node's `bumpfee` backdates some lock times.
    pub entered_at: Option<Height>,
    pub order: Option<Order>,
    /// It has a payout that must not be paid, and no version yet can stop that.
    pub pays_stopped: bool,
    /// The node refused the last replacement, or the last child, after it was signed.
    pub is_replacement_refused: bool,
    pub is_child_refused: bool,
}

/// Some transactions, added up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Package {
    pub count: usize,
    pub weight: Weight,
    pub fee: Sat,
}

#[derive(Clone, Debug)]
pub enum Presence {
    InMempool(Cluster),
    /// Below the mempool min fee.
    PricedOut,
    /// Kept out for some other cause.
    Absent,
    /// Its newest version, or a child for it, is with a signer. Only an order makes another.
    WithSigner,
}

/// A transaction's relatives in the mempool.
#[derive(Clone, Debug)]
pub struct Cluster {
    /// Its unconfirmed ancestors, without itself.
    pub ancestors: Package,
    pub descendants: Vec<Descendant>,
}

#[derive(Clone, Copy, Debug)]
pub struct Descendant {
    pub owner: Owner,
    pub own: Package,
    /// Itself and all its unconfirmed ancestors, which is how a miner weighs it.
    pub with_ancestors: Package,
    /// The tip when the mempool took it.
    pub entered_at: Height,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Batch(BatchId),
    /// A payment that someone made from our wallet by hand.
    Operator,
    Stranger,
}

/// What must be done to a batch, whatever the market says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// `payoutd bump`.
    Bump(AskedRate),
    /// Its payouts or its coins are no longer those of its newest version. Only a replacement will
    /// do, and it should make the next block. It may have no payouts.
    Rebuild,
}

/// The unsigned second transaction of a leverage pair.
#[derive(Clone, Debug)]
pub struct Held {
    pub id: BatchId,
    pub parent: BatchId,
    pub payouts: Vec<Request>,
    /// The parent's change first. None of them is in the pool.
    pub inputs: Vec<Coin>,
    pub fee: Sat,
    /// `None` if it was made while the clock was fast, and so may have been held for any time.
    pub since: Option<Timestamp>,
    pub is_parent_confirmed: bool,
}

/// Payouts of a version that lost to another. They are due, and may go only in a transaction that
/// spends `required_input`, which descends from the winner and is not in the pool.
#[derive(Clone, Debug)]
pub struct LeftOut {
    pub payouts: Vec<Request>,
    pub required_input: Coin,
    /// The other coins of that version, which are kept for them and not in the pool either.
    pub spare: Vec<Coin>,
}
