//! Whether an address has had more than its payouts asked for. It counts, and never asks what a
//! payment was meant for.

use std::collections::HashMap;
use std::time::Duration;

use bitcoin::Txid;

use crate::ledger::Revision;
use crate::model::{Height, PayoutState, Sat, Timestamp};
use crate::store::Account;

/// A block's time may be this far off.
const BLOCK_TIME_SLACK: Duration = Duration::from_hours(2);
const DAY: Duration = Duration::from_hours(24);
const BLOCKS_A_DAY: Height = 144;

/// An output that stands, and that no payout accounts for.
pub struct Stray {
    pub output: (Txid, u32),
    pub amount: Sat,
    pub height: Height,
    pub seen_at: Timestamp,
    pub recorded_at: Option<Revision>,
}

impl Stray {
    fn is_ruled_out_for(&self, payout: &Account) -> bool {
        self.recorded_at.is_some_and(|at| at <= payout.cleared_at)
    }

    /// Whether it came while the payout was open, or within a day of its end.
    fn is_near(&self, payout: &Account) -> bool {
        let had_arrived = payout.created_at <= self.seen_at + BLOCK_TIME_SLACK;
        match payout.height {
            Some(paid) => {
                (paid <= self.height || had_arrived) && self.height <= paid + BLOCKS_A_DAY
            }
            None => had_arrived && self.seen_at <= payout.updated_at + DAY,
        }
    }
}

/// The outputs to one address that are too many, each with a payout that has ended. Each blocked
/// payout may yet take one output of its amount, or any outputs of amounts that nobody asked for.
pub fn surplus<'a>(strays: &'a [Stray], payouts: &'a [Account]) -> Vec<(&'a Stray, &'a Account)> {
    let has_ended =
        |it: &&Account| matches!(it.state, PayoutState::Confirmed | PayoutState::Cancelled);
    let ended: Vec<&Account> = payouts.iter().rev().filter(has_ended).collect();
    let (mut open, mut ended_with) = (HashMap::new(), HashMap::<_, Vec<_>>::new());
    for payout in payouts.iter().filter(|it| it.state == PayoutState::Blocked) {
        *open.entry(payout.amount_sat).or_insert(0) += 1;
    }
    for &payout in &ended {
        ended_with.entry(payout.amount_sat).or_default().push(payout);
        ended_with.entry(payout.received_sat).or_default().push(payout);
    }
    let is_any_open = !open.is_empty();
    let blame = |stray: &'a Stray| {
        if let Some(left @ 1..) = open.get_mut(&stray.amount) {
            *left -= 1;
            return None;
        }
        let may_be_its = |payout: &&&Account| !stray.is_ruled_out_for(payout);
        let equal = ended_with.get(&stray.amount).and_then(|all| all.iter().find(may_be_its));
        let near = || ended.iter().filter(may_be_its).find(|it| stray.is_near(it));
        Some((stray, *equal.or_else(|| if is_any_open { None } else { near() })?))
    };
    strays.iter().filter_map(blame).collect()
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;

    use super::*;

    #[test]
    fn equal_payouts_are_counted_against_their_payments() {
        use PayoutState::{Blocked, Cancelled, Confirmed};
        let payout = |&state| Account {
            id: String::new(),
            state,
            amount_sat: Sat(700),
            received_sat: Sat(700),
            created_at: Timestamp(0),
            updated_at: Timestamp(0),
            height: (state == Confirmed).then_some(1),
            cleared_at: Revision(0),
        };
        let stray = |vout| Stray {
            output: (Txid::all_zeros(), vout),
            amount: Sat(700),
            height: 1000,
            seen_at: Timestamp(0),
            recorded_at: None,
        };
        for (states, strays, too_many) in [
            (&[Confirmed][..], 1, 1),
            (&[Cancelled], 1, 1),
            (&[Confirmed, Blocked], 1, 0),
            (&[Confirmed, Blocked], 2, 1),
            (&[Blocked], 2, 0),
        ] {
            let (strays, payouts) =
                (Vec::from_iter((0..strays).map(stray)), Vec::from_iter(states.iter().map(payout)));
            assert_eq!(surplus(&strays, &payouts).len(), too_many, "{states:?}");
        }
    }
}
