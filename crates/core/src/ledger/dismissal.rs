//! Which outputs a dismissal covers. It is a fixed set, never a span of time (rule 9).

use std::collections::{HashMap, HashSet};

use bitcoin::Txid;
use serde::Serialize;
use utoipa::ToSchema;

use super::TxKey;
use super::findings::BLOCK_TIME_SLACK;
use super::unexplained::{Address, Addressee, OutsideOutput};
use crate::model::{CoinName, Height, Sat, Timestamp};

/// What a person declares to be no payout's payment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dismissal {
    /// One output, or those of a transaction that cannot be meant by accident.
    Named(CoinName),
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
    /// Null for all its outputs.
    pub vout: Option<u32>,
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
        if let Self::Named(name) = self {
            return part_outputs(name, spends, addresses, tip);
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

/// `outputs` are those of the named transaction that are unexplained, with an amount of zero for one
/// that stays in the wallet. If a person could have meant several, none that may be a payout's is covered.
fn part_outputs(
    name: CoinName,
    mut outputs: Vec<Spend>,
    addresses: &[Address],
    tip: Height,
) -> (Vec<Spend>, Vec<Kept>) {
    outputs.retain(|output| name.vout.is_none_or(|vout| output.vout == Some(vout)));
    let mut payments = HashMap::new();
    for address in addresses {
        let own = address.outputs.iter().filter(|output| output.txid == name.txid);
        let blocked = own.filter_map(|output| {
            let may_pay = |it: &&Addressee| it.status.is_unpaid() && !it.has_ruled_out(output);
            Some((output, address.payouts.iter().find(may_pay)?))
        });
        let found = address.findings(tip).filter(|(output, _)| output.txid == name.txid);
        payments.extend(found.chain(blocked).map(|(it, payout)| (Some(it.vout), &payout.id)));
    }
    let leaving = outputs.iter().filter(|it| it.amount_sat > Sat::ZERO).map(|it| it.vout);
    let meant: HashSet<_> = leaving.chain(payments.keys().copied()).collect();
    let is_plain = name.vout.is_some() || meant.len() <= 1;
    let (covered, kept): (_, Vec<_>) =
        outputs.into_iter().partition(|it| is_plain || !payments.contains_key(&it.vout));
    let keep = |spend: Spend| {
        let payout_id = payments.get(&spend.vout).map(|&id| id.clone());
        Kept { spend, why: WhyKept::MayBePayment, payout_id }
    };
    (covered, kept.into_iter().map(keep).collect())
}

impl Address {
    /// Each unexplained output that could well have paid a payout which is still owed.
    fn likely_payments(&self) -> impl Iterator<Item = (&OutsideOutput, &Addressee)> {
        let unpaid: Vec<_> = self.payouts.iter().filter(|it| it.status.is_unpaid()).collect();
        let merged: Sat = unpaid.iter().map(|payout| payout.payee.asked()).sum();
        self.outputs.iter().filter_map(move |output| {
            let mut open = unpaid.iter().filter(|payout| !payout.has_ruled_out(output));
            let is_merged = output.unexplained_sat == merged;
            Some((output, *open.find(|payout| is_merged || could_have_paid(output, payout))?))
        })
    }
}

/// After a restore a payout arrives again later than its payment, so its own amount counts at any
/// time. Any amount counts after its arrival, and one that lacks only a fee shortly before.
fn could_have_paid(output: &OutsideOutput, payout: &Addressee) -> bool {
    let is_near = output.seen_at + BLOCK_TIME_SLACK >= payout.created_at;
    payout.has_amount(output.unexplained_sat)
        || output.seen_at >= payout.created_at
        || output.is_read_after(payout)
        || output.lacks_only_a_fee(payout) && (payout.subtract_fee || is_near)
}
