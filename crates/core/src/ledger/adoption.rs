//! Which output a person means by "it was paid", and what is then booked.

use bitcoin::{OutPoint, Txid};

use super::decisions::{Case, Objection, Ruling};
use super::{Candidate, Finality, Graph, TxKey};
use crate::model::{Height, Sat};

/// An adopted or forgotten payment that is not mined within so many blocks is late.
pub const ADOPTED_TARGET_BLOCKS: Height = 6;

/// What the records hold of payments to a payout's address.
pub struct Evidence {
    pub candidates: Vec<Candidate>,
    /// The outputs by which its address has had its amount as often as that was asked for.
    pub counted: Vec<OutPoint>,
    /// The outside transactions that are booked to it, and not dead.
    pub carriers: Vec<TxKey>,
    /// Has those, the unmined candidates, and all that decides their fate.
    pub graph: Graph,
    /// The amounts of the payouts to the address that a person is being asked about.
    pub amounts_in_doubt: Vec<Sat>,
    /// The transactions whose output of its very amount is booked to an equal payout, with that one's id.
    pub booked_to_equals: Vec<(Txid, String)>,
}

/// An outside output that becomes a payout's payment.
#[derive(Debug)]
pub struct Adoption {
    pub output: Candidate,
    /// What the output gives this payout. It is less than was asked after a part payment.
    pub booked: Sat,
    /// Whether the rest is the recipient's share of the fee.
    pub has_borne_fee: bool,
    pub deadline: Option<Height>,
    /// Earlier carriers that are no versions of this one. Their outputs are unexplained again, since
    /// they may be an equal payout's.
    pub given_up: Vec<TxKey>,
}

impl Case {
    pub(super) fn mark_paid(
        &self,
        named: Option<Txid>,
        vout: Option<u32>,
    ) -> Result<Ruling, Objection> {
        let Evidence { candidates, carriers, graph, .. } = &self.evidence;
        // It keeps an output that is its own already, and was blocked over some other one.
        let carriers = carriers.iter().filter_map(|&tx| graph.get(tx));
        let paying: Vec<Txid> = carriers
            .filter(|it| it.finality == Finality::Open)
            .filter_map(|it| it.txid())
            .collect();
        let mut found: Vec<_> = candidates.iter().filter(|it| !paying.contains(&it.txid)).collect();
        if named.map_or(found.is_empty() && !paying.is_empty(), |txid| paying.contains(&txid)) {
            return Ok(Ruling::KeepPayment);
        }
        found.retain(|one| {
            !one.is_beaten
                && vout.is_none_or(|vout| one.vout == vout)
                && named.map_or(one.is_covered && !one.is_replaced, |txid| one.txid == txid)
        });
        let output = self.choose(found, named, vout.is_some())?;
        Ok(Ruling::Adopt(self.adoption(output)))
    }

    fn choose<'a>(
        &self,
        mut found: Vec<&'a Candidate>,
        named: Option<Txid>,
        is_output_named: bool,
    ) -> Result<&'a Candidate, Objection> {
        // Who pays by hand may not know of the share of a fee that our own version took off.
        let amounts = [self.payee.amount, self.payee.asked()];
        let is_exact = |one: &&Candidate| amounts.contains(&one.unexplained_sat);
        if found.iter().any(is_exact) {
            found.retain(is_exact);
        } else if !is_output_named {
            // To guess an output that has another blocked payout's very amount would get that one paid again.
            found.retain(|one| !self.evidence.amounts_in_doubt.contains(&one.unexplained_sat));
        }
        let mut txids: Vec<Txid> = found.iter().map(|one| one.txid).collect();
        txids.dedup();
        if txids.len() > 1 {
            return Err(Objection::SeveralPayments(txids));
        }
        // Within one transaction, the output that is off by the smallest factor.
        let owed = i128::from(self.payee.amount.0.max(1));
        let factor = |left: i128| 1000 * left.max(owed) / left.min(owed).max(1);
        let nearest =
            found.into_iter().min_by_key(|one| (factor(one.unexplained_sat.0.into()), one.vout));
        // The person may mean an output that is taken, and then no other must be guessed in its place.
        let is_certain = nearest.is_some_and(|output| is_output_named || is_exact(&output));
        let meant = named.or(txids.pop()).filter(|_| !is_certain);
        match self.evidence.booked_to_equals.iter().find(|(txid, _)| Some(*txid) == meant) {
            Some((_, id)) => Err(Objection::BookedToEqual(id.clone())),
            None => nearest.ok_or(Objection::NoPayment),
        }
    }

    fn adoption(&self, output: &Candidate) -> Adoption {
        let (asked, left) = (self.payee.asked(), output.unexplained_sat);
        let booked = if left <= asked { left } else { self.payee.amount };
        let Evidence { carriers, graph, .. } = &self.evidence;
        let is_version_of_it = |tx: TxKey| {
            tx == output.tx || graph.rivals(graph.entry(tx)).any(|rival| rival.key == output.tx)
        };
        let tip = self.reading.tip_height.unwrap_or(0);
        Adoption {
            output: output.clone(),
            booked,
            has_borne_fee: self.subtract_fee && asked - booked <= output.fee_sat,
            deadline: output.height.is_none().then_some(tip + ADOPTED_TARGET_BLOCKS),
            given_up: carriers.iter().copied().filter(|&tx| !is_version_of_it(tx)).collect(),
        }
    }
}
