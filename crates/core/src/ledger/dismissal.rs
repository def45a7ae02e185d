//! Which transactions a dismissal covers. It is a fixed set, never a span of time (rule 9).

use std::collections::HashMap;

use bitcoin::Txid;
use serde::Serialize;
use utoipa::ToSchema;

use super::TxKey;
use super::findings::BLOCK_TIME_SLACK;
use super::unexplained::{Address, Addressee, OutsideOutput};
use crate::model::{Height, Sat, Timestamp};

/// What a person declares to be no payout's payment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dismissal {
    Transaction(Txid),
    /// What is on record as mined before this time, and cannot be a known payout's payment.
    MinedBefore(Timestamp),
    /// The same up to the tip, whatever time its blocks claim.
    AllMined,
}

/// An outside transaction, with what is unexplained of it.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Spend {
    #[serde(skip)]
    pub tx: TxKey,
    #[schema(value_type = String)]
    pub txid: Txid,
    pub amount_sat: Sat,
    pub seen_at: Timestamp,
    pub mined_at: Option<Timestamp>,
}

/// A transaction that a dismissal does not cover.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Kept {
    #[serde(flatten)]
    pub spend: Spend,
    pub why: WhyKept,
    /// The payout that it may have paid.
    pub payout_id: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum WhyKept {
    MayBePayment,
    Unconfirmed,
    Later,
}

impl Dismissal {
    /// Parts the spends into those that it covers and the others. `addresses` are all that have both
    /// a payout and an unexplained output.
    pub fn part(
        self,
        spends: Vec<Spend>,
        addresses: &[Address],
        tip: Height,
    ) -> (Vec<Spend>, Vec<Kept>) {
        if let Self::Transaction(named) = self {
            return (spends.into_iter().filter(|spend| spend.txid == named).collect(), Vec::new());
        }
        let payments = addresses.iter().flat_map(|it| it.findings(tip).chain(it.likely_payments()));
        let payments: HashMap<TxKey, &str> =
            payments.map(|(output, payout)| (output.tx, payout.id.as_str())).collect();
        let (mut covered, mut kept) = (Vec::new(), Vec::new());
        for spend in spends {
            let payout_id = payments.get(&spend.tx).map(|&id| id.to_owned());
            let why = payout_id.as_ref().map(|_| WhyKept::MayBePayment).or(self.excludes(&spend));
            match why {
                Some(why) => kept.push(Kept { spend, why, payout_id }),
                None => covered.push(spend),
            }
        }
        kept.sort_by_key(|kept| kept.why);
        (covered, kept)
    }

    /// A block's time may run ahead, so the time at which the wallet saw the transaction counts too.
    fn excludes(self, spend: &Spend) -> Option<WhyKept> {
        match (self, spend.mined_at) {
            (_, None) => Some(WhyKept::Unconfirmed),
            (Self::MinedBefore(end), Some(mined_at)) => (spend.seen_at >= end
                || mined_at >= end + BLOCK_TIME_SLACK)
                .then_some(WhyKept::Later),
            _ => None,
        }
    }
}

impl Address {
    /// Each unexplained output that could well have paid a payout which is still owed.
    fn likely_payments(&self) -> impl Iterator<Item = (&OutsideOutput, &Addressee)> {
        let unpaid: Vec<_> = self.payouts.iter().filter(|it| it.standing.is_unpaid()).collect();
        let merged: Sat = unpaid.iter().map(|payout| payout.payee.asked()).sum();
        self.unexplained().filter_map(move |output| {
            let mut open = unpaid.iter().filter(|payout| !self.is_cleared(payout, output));
            let is_merged = output.unexplained_sat == merged;
            Some((output, *open.find(|payout| is_merged || could_have_paid(output, payout))?))
        })
    }
}

/// After a restore a payout arrives again later than its payment, so its own amount counts at any
/// time. Any amount counts after its arrival, and one that lacks only a fee shortly before.
fn could_have_paid(output: &OutsideOutput, payout: &Addressee) -> bool {
    let (amount, asked) = (output.unexplained_sat, payout.payee.asked());
    let lacks_only_a_fee = amount < asked && asked - amount <= output.fee_sat;
    let is_near = output.seen_at + BLOCK_TIME_SLACK >= payout.created_at;
    payout.has_amount(amount)
        || output.seen_at >= payout.created_at
        || output.is_read_after(payout)
        || lacks_only_a_fee && (payout.subtract_fee || is_near)
}
