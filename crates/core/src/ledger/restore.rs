//! Rule 14: a database that has lost facts knows it, and takes back what it has forgotten.
//!
//! The leader keeps a mark in the node's wallet, and numbers it anew whenever something has happened.
//! A database that finds a mark which it never made is a copy, or one of two.

use std::collections::{BTreeSet, HashMap};

use bitcoin::hashes::{Hash, sha256};
use bitcoin::{OutPoint, Script};
use serde::{Deserialize, Serialize};

use super::{Address, Addressee, Ledger, OutsideOutput};
use crate::model::{Height, PayoutKey, Sat, Timestamp};

/// The node takes labels of some 200 kB.
const MAX_LABEL_BYTES: usize = 180_000;
const PREFIX: &str = "payoutd ";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WalletMark {
    pub stamp: Stamp,
    /// In milliseconds since 1970.
    pub at: i64,
    pub last_event: i64,
    /// `None` if they are too many for a label.
    pub stops: Option<Stops>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub number: i64,
    /// Two copies of a database count alike, and draw this apart.
    pub nonce: u32,
}

/// The decisions that stop money. Whoever can read the wallet can read these, so they hold no name,
/// id or note.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stops {
    pub is_paused: bool,
    /// Digests of the payouts that are blocked by hand or recalled,
    pub payouts: Vec<String>,
    /// and of the last that were cancelled.
    #[serde(default)]
    pub cancelled: BTreeSet<String>,
    /// Digests of the revoked tokens' hashes.
    pub tokens: Vec<String>,
    /// As `TXID` or `TXID:VOUT`.
    pub frozen: Vec<String>,
    /// The locks that are not payoutd's.
    pub their_locks: Vec<OutPoint>,
}

/// What the wallet's mark says of a database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Witness {
    Current,
    /// The database's last mark never reached the wallet.
    Pending,
    /// The wallet is another node's, or was made anew, and so cannot tell.
    Unaware,
    /// Another database has marked it since.
    Overtaken,
}

/// A restore that has yet to be ended by `resume`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Restore {
    /// The time of the copy's last event, in milliseconds since 1970. A database that is no copy of
    /// the one that marked the wallet has none, and nothing is matched for it.
    pub copied_at: Option<i64>,
    /// The copy's last transaction. Later ones may be its own, forgotten.
    pub last_tx: i64,
    /// Up to where the copy had read the wallet, if it ever had.
    pub last_height: Option<Height>,
    /// The first event that a client with an old cursor must not miss.
    pub first_event: i64,
    pub memory: Memory,
    /// As in [`Stops`]. Nothing could pay these when they were cancelled, so no forgotten output is theirs.
    #[serde(default)]
    pub cancelled: BTreeSet<String>,
}

/// What the wallet remembers of the lost database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Memory {
    Unread,
    /// Its stops have been taken in.
    Kept {
        stamp: Stamp,
        is_paused: bool,
    },
    /// So it may also be a wallet that has not seen every payment.
    Lost {
        number: i64,
    },
}

/// Eight bytes tell a wallet's payouts apart, and give nothing away without the address.
pub fn digest(name: &[u8], salt: &Script) -> String {
    sha256::Hash::hash(&[name, salt.as_bytes()].concat()).to_string()[..16].to_owned()
}

impl Stops {
    pub fn has_revoked(&self, token_hash: &[u8]) -> bool {
        self.tokens.contains(&digest(token_hash, Script::new()))
    }
}

impl Restore {
    pub fn was_cancelled(&self, payout: &Addressee) -> bool {
        !self.cancelled.is_empty()
            && self.cancelled.contains(&digest(payout.id.as_bytes(), &payout.payee.script))
    }
}

impl WalletMark {
    /// `None` for a label that is no mark.
    pub fn from_label(label: &str) -> Option<Self> {
        serde_json::from_str(label.strip_prefix(PREFIX)?).ok()
    }

    pub fn into_label(self) -> String {
        let label = format!("{PREFIX}{}", serde_json::to_string(&self).unwrap_or_default());
        match label.len() > MAX_LABEL_BYTES {
            true => Self { stops: None, ..self }.into_label(),
            false => label,
        }
    }
}

impl Stamp {
    pub fn witnessed_by(self, mark: Option<&WalletMark>) -> Witness {
        match mark.map(|mark| mark.stamp) {
            Some(found) if found == self => Witness::Current,
            Some(found) if found.number >= self.number => Witness::Overtaken,
            Some(found) if found.number + 1 == self.number => Witness::Pending,
            _ => Witness::Unaware,
        }
    }
}

impl Memory {
    /// The number from which the restored database marks on. It is far ahead of the lost one, so that
    /// no mark which that left on another node, or still makes, is taken for a newer one.
    pub fn number_to_resume_with(self, own: Stamp) -> i64 {
        const LEAP: i64 = 1 << 32;
        let found = match self {
            Self::Kept { stamp: Stamp { number, .. }, .. } | Self::Lost { number } => number,
            Self::Unread => 0,
        };
        found.max(own.number).saturating_add(LEAP)
    }
}

impl Ledger {
    /// Whether nothing on record can pay it, short of a reorg.
    pub fn lacks_a_payment(&self, payout: PayoutKey) -> bool {
        self.live_carriers(payout).all(|(carrier, _)| self.graph.has_lost(carrier))
    }
}

impl Address {
    /// Gives each of these payouts, in their order, a forgotten output of its amount. Equal ones are
    /// thereby matched by count. One that bears its fee then takes an output that lacks no more than that.
    pub fn matches<'a>(
        &'a self,
        payouts: &[&'a Addressee],
    ) -> Vec<(&'a Addressee, &'a OutsideOutput)> {
        let whole =
            self.outputs.iter().filter(|it| it.is_forgotten && it.unexplained_sat == it.amount_sat);
        let mut whole: Vec<&OutsideOutput> = whole.collect();
        // Those that stand are given out first, from the back.
        whole.sort_by_key(|it| {
            std::cmp::Reverse((it.is_beaten, it.is_replaced, it.height.is_none(), it.tx, it.vout))
        });
        let mut free: HashMap<Sat, Vec<&OutsideOutput>> = HashMap::new();
        whole
            .into_iter()
            .for_each(|output| free.entry(output.amount_sat).or_default().push(output));

        let (mut matched, mut unmatched) = (Vec::new(), Vec::new());
        let mut take = |payout: &Addressee, amount: Sat| {
            let outputs = free.get_mut(&amount)?;
            Some(outputs.remove(outputs.iter().rposition(|it| {
                !(payout.has_ruled_out(it) || it.is_beaten && payout.is_matched)
            })?))
        };
        for &payout in payouts {
            match take(payout, payout.payee.amount).or_else(|| take(payout, payout.payee.asked())) {
                Some(output) => matched.push((payout, output)),
                None => unmatched.extend(payout.subtract_fee.then_some(payout)),
            }
        }
        let mut rest: Vec<&OutsideOutput> = free.into_values().flatten().collect();
        rest.sort_by_key(|it| (it.is_beaten, it.tx, it.vout));
        for payout in unmatched {
            let fits = |output: &&OutsideOutput| {
                payout.may_have_borne_fee_of(output)
                    && !payout.has_ruled_out(output)
                    && self.payouts.iter().all(|other| other.payee.asked() != output.amount_sat)
            };
            matched.extend(rest.iter().position(fits).map(|place| (payout, rest.remove(place))));
        }
        matched
    }

    /// The signed payouts that an output which no payout has claimed may pay again. That is a forgotten one,
    /// an older one that could be the payout's own, or one that the copy had it blocked for. Even one that is
    /// replaced or beaten can yet be mined, unless the payout's own payment rules it out.
    pub fn may_be_paid_twice<'a>(
        &'a self,
        ledger: &'a Ledger,
        copied_at: Timestamp,
    ) -> impl Iterator<Item = PayoutKey> {
        let could_pay = move |output: &OutsideOutput, payout: &Addressee| {
            let is_ruled_out = |entry| {
                ledger
                    .live_carriers(payout.payee.key)
                    .all(|(it, _)| ledger.graph.excludes(it, entry))
            };
            (output.is_forgotten
                || payout.has_amount(output.amount_sat)
                || payout.subtract_fee
                || payout.created_at <= copied_at)
                && !((output.is_beaten || output.is_replaced)
                    && ledger.graph.get(output.tx).is_some_and(is_ruled_out))
        };
        // One that is mined is blocked only if a reorg undoes that.
        let signed = self.payouts.iter().filter(|payout| ledger.is_signed(payout.payee.key));
        signed
            .filter(move |payout| self.suspects(payout).any(|it| could_pay(it, payout)))
            .map(|it| it.payee.key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mark(number: i64, nonce: u32) -> WalletMark {
        WalletMark {
            stamp: Stamp { number, nonce },
            at: 0,
            last_event: 0,
            stops: Some(Stops::default()),
        }
    }

    #[test]
    fn only_a_mark_that_this_database_never_made_stops_it() {
        use Witness::*;
        let own = Stamp { number: 5, nonce: 1 };
        for (found, expected) in [
            (Some(mark(5, 1)), Current),
            (Some(mark(4, 7)), Pending),
            (Some(mark(3, 7)), Unaware),
            (None, Unaware),
            (Some(mark(5, 2)), Overtaken),
            (Some(mark(6, 1)), Overtaken),
        ] {
            assert_eq!(own.witnessed_by(found.as_ref()), expected, "{found:?}");
        }
        assert_eq!(Stamp::default().witnessed_by(Some(&mark(1, 9))), Overtaken, "a new database");
    }

    #[test]
    fn a_mark_with_too_many_stops_says_that_it_has_none() {
        let stops = Some(Stops { payouts: vec!["0".repeat(16); 20_000], ..Stops::default() });
        let read = |mark: WalletMark| WalletMark::from_label(&mark.into_label()).unwrap();
        assert_eq!(read(mark(1, 1)), mark(1, 1));
        assert_eq!(read(WalletMark { stops, ..mark(1, 1) }).stops, None);
    }
}
