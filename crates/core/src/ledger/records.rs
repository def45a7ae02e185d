//! What the database knows of transactions, payouts and batches that are not yet settled.

use std::collections::BTreeMap;

use bitcoin::{OutPoint, Transaction, Txid};

use super::{BlockReasons, Chain, Freezes, Status};
use crate::model::{
    BatchId, BatchState, FeeRate, Height, Method, Payee, PayoutKey, Priority, Sat, Timestamp,
    WalletCoin,
};
use crate::plan::outlook::AskedRate;

#[derive(Default)]
pub struct Records {
    pub entries: Vec<TxRecord>,
    pub batches: BTreeMap<BatchId, BatchRecord>,
    pub payouts: BTreeMap<PayoutKey, PayoutRecord>,
    pub revision: Revision,
    /// Those that bear on the batches' coins and change.
    pub freezes: Freezes,
    /// As the leader last saw it.
    pub chain: Chain,
}

/// Counts the database's writes, so it orders facts whatever the clocks say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(pub i64);

/// A transaction's number in the database. An unsigned one has no txid to go by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TxKey(pub i64);

/// A transaction that spends the wallet's coins.
#[derive(Clone, Debug)]
pub struct TxRecord {
    pub key: TxKey,
    pub origin: Origin,
    pub transaction: Transaction,
    pub fee: Sat,
    pub sweep_fee: Sat,
    pub height: Option<Height>,
    pub finality: Finality,
    pub presence: Presence,
    pub payments: Vec<Payment>,
}

#[derive(Clone, Debug)]
pub enum Origin {
    /// A version that is with an outside signer, and so has no txid yet.
    Unsigned(BatchId),
    Signed(BatchId, Txid),
    Outside(Txid, Outsider),
}

/// What is known of a transaction that this database did not make.
#[derive(Clone, Debug, Default)]
pub struct Outsider {
    /// It came to light in a restore, so it may be one of ours.
    pub is_forgotten: bool,
    /// The outputs that stay in the wallet.
    pub own_vouts: Vec<u32>,
    /// The outputs that a person has declared to be no payout's.
    pub dismissed: Vec<u32>,
    /// The payouts for which a person named it, each with the batch that stands for that.
    pub adopted: Vec<(PayoutKey, BatchId)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString)]
#[strum(serialize_all = "kebab-case")]
pub enum Finality {
    Open,
    Final,
    Dead,
    /// A person gave it up, as it rests on a vanished deposit. It counts again if that returns.
    WrittenOff,
}

/// Where the leader last saw a transaction that is in no block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString)]
#[strum(serialize_all = "kebab-case")]
pub enum Presence {
    Absent,
    Mempool,
    /// Another transaction has one of its coins, in a block or in the mempool.
    Displaced,
}

/// An output that pays a payout, and the payout's share of the fee.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Payment {
    pub payout: PayoutKey,
    pub vout: u32,
    pub fee: Sat,
}

#[derive(Clone, Debug)]
pub struct PayoutRecord {
    pub payee: Payee,
    pub priority: Priority,
    pub deadline: Option<Height>,
    pub is_approved: bool,
    /// It goes to cold storage, so it is never late, and is outside the daily cap.
    pub is_transfer: bool,
    /// It is a transfer that nobody asked for, so any version may leave it out (rule 16).
    pub is_automatic: bool,
    /// Its share of the fee has yet to be fixed.
    pub bears_fee: bool,
    /// The batch that last signed or adopted it.
    pub last_batch: Option<BatchId>,
    /// The second transaction of a leverage pair that waits with it.
    pub held_by: Option<BatchId>,
    pub is_cancelled: bool,
    pub blocks: BlockReasons,
    /// The last verdict.
    pub status: Status,
}

#[derive(Clone, Debug)]
pub struct BatchRecord {
    pub id: BatchId,
    pub method: Method,
    pub parent: Option<BatchId>,
    pub created_at: Timestamp,
    pub is_recalled: bool,
    pub bump: Option<AskedRate>,
    pub reason: Option<String>,
    /// The coins of all its versions.
    pub coins: Vec<WalletCoin>,
    pub status: BatchStatus,
}

/// Where a batch stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BatchStatus {
    pub state: BatchState,
    /// Of the transaction that stands for it now.
    pub txid: Option<Txid>,
    pub height: Option<Height>,
    pub vsize: Option<u32>,
    pub fee_sat: Sat,
    pub to_sign: Option<TxKey>,
    /// Whether the next cycle must look at it. Its coins are reserved until then.
    pub watched: bool,
}

impl TxRecord {
    pub fn batch(&self) -> Option<BatchId> {
        match self.origin {
            Origin::Unsigned(batch) | Origin::Signed(batch, _) => Some(batch),
            Origin::Outside(..) => None,
        }
    }

    pub fn txid(&self) -> Option<Txid> {
        match self.origin {
            Origin::Signed(_, txid) | Origin::Outside(txid, _) => Some(txid),
            Origin::Unsigned(_) => None,
        }
    }

    pub fn outsider(&self) -> Option<&Outsider> {
        if let Origin::Outside(_, outsider) = &self.origin { Some(outsider) } else { None }
    }

    pub fn outsider_mut(&mut self) -> Option<&mut Outsider> {
        if let Origin::Outside(_, outsider) = &mut self.origin { Some(outsider) } else { None }
    }

    pub fn is_outside(&self) -> bool {
        matches!(self.origin, Origin::Outside(..))
    }

    pub fn is_signed(&self) -> bool {
        !matches!(self.origin, Origin::Unsigned(_))
    }

    /// By itself.
    pub fn rate(&self) -> FeeRate {
        FeeRate::paid_by(self.fee, self.transaction.weight())
    }

    pub fn is_mined(&self) -> bool {
        self.height.is_some()
    }

    /// The outputs that pay no payout and stay in the wallet.
    pub fn kept_outputs(&self) -> impl Iterator<Item = (u32, &bitcoin::TxOut)> {
        self.other_outputs()
            .filter(|(vout, _)| self.outsider().is_none_or(|it| it.own_vouts.contains(vout)))
    }

    pub fn pays_only_payouts(&self) -> bool {
        self.kept_outputs().count() == self.other_outputs().count()
    }

    pub fn adopted(&self) -> &[(PayoutKey, BatchId)] {
        self.outsider().map_or(&[], |it| &it.adopted)
    }

    pub fn inputs(&self) -> impl Iterator<Item = OutPoint> {
        self.transaction.input.iter().map(|input| input.previous_output)
    }

    /// The tip at which one of our versions was made.
    pub fn made_at(&self) -> Height {
        self.transaction.lock_time.to_consensus_u32()
    }

    /// The outputs that pay no payout. Those of a version are its change.
    pub fn other_outputs(&self) -> impl Iterator<Item = (u32, &bitcoin::TxOut)> {
        let paying: std::collections::HashSet<u32> =
            self.payments.iter().map(|payment| payment.vout).collect();
        (0..).zip(&self.transaction.output).filter(move |(vout, _)| !paying.contains(vout))
    }

    /// The batch in which it pays this payout, unless that is simply the payout's last.
    pub fn batch_for(&self, payout: PayoutKey) -> Option<BatchId> {
        let adopted = self.adopted().iter().find(|(key, _)| *key == payout);
        self.batch().or(adopted.map(|&(_, batch)| batch))
    }

    /// In order of arrival.
    pub fn payouts(&self) -> impl Iterator<Item = PayoutKey> {
        self.payments.iter().map(|payment| payment.payout)
    }
}

impl BatchStatus {
    /// Of a batch that is in no block.
    pub fn new(state: BatchState, txid: Option<Txid>, fee_sat: Sat) -> Self {
        Self { state, txid, height: None, vsize: None, fee_sat, to_sign: None, watched: true }
    }

    /// A batch that moves keeps its reason only while this holds.
    pub fn is_pending(&self) -> bool {
        self.state == BatchState::Sent && self.height.is_none()
    }
}
