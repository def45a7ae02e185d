//! Rule 9: an output that left the wallet and is no payout's blocks the payouts to its address,
//! whatever its amount, until a person has decided.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use bitcoin::Txid;
use serde::Serialize;

use super::{BlockReason, Graph, Standing, TxKey};
use crate::model::{Height, Payee, PayoutKey, PayoutState, Sat, Timestamp};

/// A reason names at most this many transactions.
const NAMED: usize = 8;
const COUNT_THE_PAYMENTS: &str = ". An equal payout was paid outside, and that payment may have been meant for this \
                                  one, so count the payments against the payouts before you release it";

/// The outside outputs to one address, with payouts to it.
#[derive(Default)]
pub struct Address {
    /// Of the transactions that are neither dead nor dismissed.
    pub outputs: Vec<OutsideOutput>,
    /// In order of arrival.
    pub payouts: Vec<Addressee>,
    pub suspicions: HashMap<(PayoutKey, TxKey, u32), Suspicion>,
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
}

pub struct Addressee {
    pub id: String,
    pub payee: Payee,
    pub subtract_fee: bool,
    pub standing: Standing,
    /// An outside transaction that is not dead is booked as its payment.
    pub has_outside_payment: bool,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

/// An output that a person was shown for a payout, and what they made of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suspicion {
    Shown,
    /// They named another output as the payment.
    PassedOver,
    /// They ruled it out.
    Cleared,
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
    /// It is in no block, and a later transaction spends one of its coins.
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
}

impl Addressee {
    /// Whether a person is being asked which output paid it.
    pub fn is_in_doubt(&self) -> bool {
        self.standing.blocked_for == Some(BlockReason::Duplicate)
    }

    pub fn has_amount(&self, amount: Sat) -> bool {
        [self.payee.amount, self.payee.asked()].contains(&amount)
    }
}

impl Address {
    pub(super) fn unexplained(&self) -> impl Iterator<Item = &OutsideOutput> {
        self.outputs.iter().filter(|output| output.unexplained_sat > Sat::ZERO)
    }

    fn suspicion(&self, payout: &Addressee, output: &OutsideOutput) -> Option<Suspicion> {
        self.suspicions.get(&(payout.payee.key, output.tx, output.vout)).copied()
    }

    pub(super) fn is_cleared(&self, payout: &Addressee, output: &OutsideOutput) -> bool {
        self.suspicion(payout, output) == Some(Suspicion::Cleared)
    }

    /// The unexplained outputs that no person has ruled out for it.
    pub fn suspects<'a>(
        &'a self,
        payout: &'a Addressee,
    ) -> impl Iterator<Item = &'a OutsideOutput> {
        self.unexplained().filter(|output| !self.is_cleared(payout, output))
    }

    /// Once a person has named its payment, the other outputs that they saw stop it again only if
    /// that payment dies.
    pub fn must_block(&self, payout: &Addressee) -> bool {
        let is_named = payout.standing.state == PayoutState::Sent && payout.has_outside_payment;
        let is_answered = |output: &OutsideOutput| {
            is_named && self.suspicion(payout, output) == Some(Suspicion::PassedOver)
        };
        payout.standing.is_unpaid()
            && !payout.is_in_doubt()
            && !self.suspects(payout).all(is_answered)
    }

    /// Mined ones first, then the newest. The graph must have the unmined ones.
    pub fn candidates(&self, payout: &Addressee, graph: &Graph) -> Vec<Candidate> {
        let candidate = |output: &OutsideOutput| {
            let OutsideOutput { tx, txid, vout, amount_sat, height, seen_at, .. } = *output;
            let unmined = graph.get(tx).filter(|entry| entry.height.is_none());
            let mut rivals = unmined.into_iter().flat_map(|entry| graph.rivals(entry));
            Candidate {
                txid,
                vout,
                amount_sat,
                unexplained_sat: output.unexplained_sat,
                height,
                seen_at,
                is_beaten: unmined.is_some_and(|entry| graph.has_lost(entry)),
                is_replaced: rivals.any(|rival| rival.key > tx && rival.batch.is_none()),
                is_covered: self.suspicion(payout, output).is_some(),
                tx,
                fee_sat: output.fee_sat,
            }
        };
        let mut candidates: Vec<_> = self.suspects(payout).map(candidate).collect();
        candidates.sort_by_key(|it| (it.height.is_none(), Reverse((it.seen_at, it.tx)), it.vout));
        candidates
    }

    /// Suspects die, or turn out to be other payouts', so this is asked again as they change.
    pub fn reason(&self, payout: &Addressee) -> String {
        let mut by_transaction: BTreeMap<TxKey, (Txid, Sat)> = BTreeMap::new();
        for output in self.suspects(payout) {
            by_transaction.entry(output.tx).or_insert((output.txid, Sat::ZERO)).1 +=
                output.amount_sat;
        }
        if by_transaction.is_empty() {
            return "what might have paid it is now accounted for; run `payoutd resolve --release` to pay it".to_owned();
        }
        let newest = by_transaction.values().rev().take(NAMED);
        let named: Vec<_> = newest.map(|(txid, amount)| format!("{txid} ({amount})")).collect();
        let more = match by_transaction.len().saturating_sub(NAMED) {
            0 => String::new(),
            more => format!(" and the {more} more that `payoutd show` lists"),
        };
        let caution = if self.is_equal_paid_outside(payout) { COUNT_THE_PAYMENTS } else { "" };
        let reason = BlockReason::Duplicate.reason();
        format!("{reason} after looking at {}{more}{caution}", named.join(", "))
    }

    /// Then its own payment may be booked to the equal payout, and that one's be among its suspects.
    fn is_equal_paid_outside(&self, payout: &Addressee) -> bool {
        let booked = (self.outputs.iter())
            .filter(|it| it.unexplained_sat == Sat::ZERO && payout.has_amount(it.amount_sat));
        booked.count() > usize::from(payout.has_outside_payment)
    }
}
