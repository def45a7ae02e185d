//! Rule 9: an output that left the wallet and is no payout's blocks the payouts to its address,
//! whatever its amount, until a person has decided.

use std::cmp::Reverse;
use std::collections::HashMap;

use bitcoin::{OutPoint, Script, Txid};
use serde::Serialize;

use super::{Flight, Graph, Revision, Status, TxKey, TxRecord};
use crate::model::{Height, Payee, PayoutKey, Sat, Timestamp};

/// The outside outputs to one address that are unexplained, and payouts to it.
#[derive(Default)]
pub struct Address {
    /// None is dead or dismissed, and of versions that conflict only one is here.
    pub outputs: Vec<OutsideOutput>,
    /// In order of arrival.
    pub payouts: Vec<Addressee>,
}

pub struct OutsideOutput {
    pub tx: TxKey,
    pub txid: Txid,
    pub vout: u32,
    pub amount_sat: Sat,
    /// What the payouts that are booked to it do not account for.
    pub unexplained_sat: Sat,
    /// Its transaction's.
    pub fee_sat: Sat,
    pub height: Option<Height>,
    /// By the node's clock, which need not agree with ours.
    pub seen_at: Timestamp,
    /// The newest payout that had arrived when a whole reading of the wallet still lacked it.
    pub after_payout: Option<PayoutKey>,
    /// When it was recorded, or became unexplained again.
    pub suspect_since: Revision,
    /// Its transaction came to light in a restore.
    pub is_forgotten: bool,
    /// A transaction in a block has taken one of its coins.
    pub is_beaten: bool,
    /// It is in neither a block nor the mempool, and a later transaction spends one of its coins.
    pub is_replaced: bool,
}

pub struct Addressee {
    pub id: String,
    pub payee: Payee,
    pub subtract_fee: bool,
    pub status: Status,
    /// An outside or a forgotten transaction that is not dead is booked as its payment.
    pub has_outside_payment: bool,
    /// A restore gave it a forgotten payment, which may as well have been an equal payout's.
    pub is_matched: bool,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    /// A decision covers the outputs that were unexplained when the payout was last blocked for them.
    pub shown_at: Revision,
    /// A person has ruled out those up to here,
    pub cleared_at: Revision,
    /// or named another output as the payment.
    pub passed_over_at: Revision,
}

/// An unexplained output that may have paid a payout.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct Candidate {
    #[schema(value_type = String)]
    pub txid: Txid,
    pub vout: u32,
    pub amount_sat: Sat,
    /// Less than the amount if other payouts share it.
    pub unexplained_sat: Sat,
    #[schema(value_type = Option<u32>)]
    pub height: Option<Height>,
    pub seen_at: Timestamp,
    /// A transaction in a block has taken one of its coins.
    pub is_beaten: bool,
    /// It is in neither a block nor the mempool, and a later transaction spends one of its coins.
    pub is_replaced: bool,
    /// It was known when the payout was blocked. `--release` covers only those.
    pub is_covered: bool,
    #[serde(skip)]
    pub tx: TxKey,
    #[serde(skip)]
    pub fee_sat: Sat,
}

impl OutsideOutput {
    /// Whether it is known to be later than the payout's arrival, whatever the clocks say.
    pub(super) fn is_read_after(&self, payout: &Addressee) -> bool {
        self.after_payout >= Some(payout.payee.key)
    }

    /// Whether it is less than the payout asks, by no more than its transaction's fee.
    pub(super) fn lacks_only_a_fee(&self, payout: &Addressee) -> bool {
        let asked = payout.payee.asked();
        (asked - self.fee_sat..asked).contains(&self.unexplained_sat)
    }
}

impl Addressee {
    pub fn has_amount(&self, amount: Sat) -> bool {
        [self.payee.amount, self.payee.asked()].contains(&amount)
    }

    pub(super) fn may_have_borne_fee_of(&self, output: &OutsideOutput) -> bool {
        self.subtract_fee && output.lacks_only_a_fee(self)
    }

    pub fn has_ruled_out(&self, output: &OutsideOutput) -> bool {
        output.suspect_since <= self.cleared_at
    }
}

impl Graph {
    /// Versions that conflict are one payment. So an output is none of its own if a rival that is
    /// likelier to be mined has the same, as often. Of equal outputs the explained ones count first,
    /// and `open_after` unexplained ones come after this one.
    fn is_version_of_another<'a>(
        &'a self,
        entry: &'a TxRecord,
        vout: u32,
        open_after: usize,
    ) -> bool {
        let outputs = &entry.transaction.output;
        let Some(output) = outputs.get(vout as usize) else { return false };
        let earlier = outputs.iter().filter(|it| *it == output).count() - 1 - open_after;
        let rank = |it: &TxRecord| {
            (it.is_mined(), self.in_mempool(it), Reverse(self.prospect(it)), it.key)
        };
        let has_it = |it: &&TxRecord| {
            it.transaction.output.iter().filter(|it| *it == output).count() > earlier
        };
        let likelier = |than: &'a TxRecord| {
            self.rivals(than)
                .filter(has_it)
                .max_by_key(|it| rank(it))
                .filter(|it| rank(it) > rank(than))
        };
        // A rival's own rival can be mined beside this one, so a rival that gives way stands for nothing.
        likelier(entry).is_some_and(|rival| likelier(rival).is_none())
    }
}

impl Address {
    /// The graph must have the transactions of the unmined outputs.
    pub fn new(
        mut outputs: Vec<OutsideOutput>,
        mut payouts: Vec<Addressee>,
        graph: &Graph,
    ) -> Self {
        let mut first_seen: HashMap<(TxKey, Sat), Revision> = HashMap::new();
        outputs.sort_by_key(|output| (output.tx, output.vout));
        let mut open: HashMap<(TxKey, Sat), usize> = HashMap::new();
        outputs.iter().for_each(|it| *open.entry((it.tx, it.amount_sat)).or_default() += 1);
        outputs.retain_mut(|output| {
            let unmined = graph.get(output.tx).filter(|entry| entry.height.is_none());
            let Some(entry) = unmined else { return true };
            output.is_beaten = graph.has_lost(entry);
            output.is_replaced =
                !graph.in_mempool(entry) && graph.rivals(entry).any(|rival| rival.key > entry.key);
            let open_after =
                open.entry((output.tx, output.amount_sat)).and_modify(|it| *it -= 1).or_default();
            let is_version = graph.is_version_of_another(entry, output.vout, *open_after);
            for rival in graph.rivals(entry).filter(|_| is_version) {
                let since = first_seen
                    .entry((rival.key, output.amount_sat))
                    .or_insert(output.suspect_since);
                *since = output.suspect_since.min(*since);
            }
            !is_version
        });
        // What a person has seen or said of one version holds for the next.
        for output in &mut outputs {
            if let Some(&since) = first_seen.get(&(output.tx, output.amount_sat)) {
                output.suspect_since = since.min(output.suspect_since);
            }
        }
        payouts.sort_by_key(|payout| payout.payee.key);
        Self { outputs, payouts }
    }

    pub fn script(&self) -> Option<&Script> {
        self.payouts.first().map(|payout| payout.payee.script.as_script())
    }

    pub fn payout(&self, key: PayoutKey) -> Option<&Addressee> {
        self.payouts.iter().find(|payout| payout.payee.key == key)
    }

    /// The unexplained outputs that no person has ruled out for it.
    pub fn suspects<'a>(
        &'a self,
        payout: &'a Addressee,
    ) -> impl Iterator<Item = &'a OutsideOutput> {
        self.outputs.iter().filter(|output| !payout.has_ruled_out(output))
    }

    /// Once a person has named its payment, the other outputs that they saw stop it again only if
    /// something stands in that payment's way, since the payout may then be sent anew.
    pub fn must_block(&self, payout: &Addressee) -> bool {
        let is_stranded = matches!(payout.status, Status::Sent { flight: Flight::Stranded(_), .. });
        let is_named = payout.status.is_in_flight() && !is_stranded && payout.has_outside_payment;
        let is_answered =
            |output: &OutsideOutput| is_named && output.suspect_since <= payout.passed_over_at;
        payout.status.is_unpaid()
            && !payout.status.is_in_doubt()
            && !self.suspects(payout).all(is_answered)
    }

    /// Nothing on the chain tells equal payouts apart, so "that was the other one's" proves nothing.
    /// These are the outputs by which the address has had this payout's amount as often as it was asked
    /// for, and there are none while one more payment is due. It needs all the payouts to the address.
    pub fn counted_against(&self, payout: &Addressee) -> Vec<OutPoint> {
        let is_equal = |other: &&Addressee| {
            other.payee.asked() == payout.payee.asked() && other.status != Status::Cancelled
        };
        let equals: Vec<_> = self.payouts.iter().filter(is_equal).collect();
        let open = equals.iter().filter(|it| it.status.is_in_doubt() && !it.has_outside_payment);
        // Then a part payment that was meant for the other one counts too, unless it is just what a third awaits.
        let may_be_swapped = equals.iter().any(|it| it.is_matched);
        let is_awaited = |output: &OutsideOutput| {
            let fits = |it: &Addressee| {
                it.has_amount(output.unexplained_sat) || it.may_have_borne_fee_of(output)
            };
            self.payouts.iter().any(|it| it.status.is_in_doubt() && fits(it))
                && !payout.may_have_borne_fee_of(output)
        };
        let paid = self.outputs.iter().filter(|it| {
            payout.has_amount(it.unexplained_sat) || may_be_swapped && !is_awaited(it)
        });
        let paid: Vec<_> = paid.map(|it| OutPoint::new(it.txid, it.vout)).collect();
        let is_met = equals.len() > 1 && !payout.has_outside_payment && paid.len() >= open.count();
        if is_met { paid } else { Vec::new() }
    }

    /// Mined ones first, then the newest.
    pub fn candidates(&self, payout: &Addressee) -> Vec<Candidate> {
        let candidate = |output: &OutsideOutput| Candidate {
            txid: output.txid,
            vout: output.vout,
            amount_sat: output.amount_sat,
            unexplained_sat: output.unexplained_sat,
            height: output.height,
            seen_at: output.seen_at,
            is_beaten: output.is_beaten,
            is_replaced: output.is_replaced,
            is_covered: output.suspect_since <= payout.shown_at,
            tx: output.tx,
            fee_sat: output.fee_sat,
        };
        // One that keeps it from being released must be open to being named as its payment.
        let counted =
            if payout.status.is_in_doubt() { self.counted_against(payout) } else { Vec::new() };
        let is_open = |it: &&OutsideOutput| {
            !payout.has_ruled_out(it) || counted.contains(&OutPoint::new(it.txid, it.vout))
        };
        let mut candidates: Vec<_> = self.outputs.iter().filter(is_open).map(candidate).collect();
        candidates.sort_by_key(|it| (it.height.is_none(), Reverse((it.seen_at, it.tx)), it.vout));
        candidates
    }
}
