//! Which outputs may have paid a payout that was already paid, or cancelled.

use std::time::Duration;

use bitcoin::Txid;

use super::unexplained::{Address, Addressee, OutsideOutput};
use super::{Graph, TxKey};
use crate::model::{Height, PayoutKey, PayoutState};

/// A block's time may be this far off.
pub(super) const BLOCK_TIME_SLACK: Duration = Duration::from_hours(2);
/// After about a day, a payment of another amount to a payout's address is other business.
const LONG_FINAL_BLOCKS: Height = 144;
const LONG_CANCELLED: Duration = Duration::from_hours(24);

/// An output that is booked to a payout which another transaction has paid, or which was cancelled.
pub struct SurplusCarrier {
    pub tx: TxKey,
    pub txid: Txid,
    pub vout: u32,
    pub payout: PayoutKey,
    pub is_mined: bool,
}

impl SurplusCarrier {
    /// One that is mined always counts. An outside one counts before that, unless it has lost a coin,
    /// since payoutd cannot cancel it. The graph must have the unmined ones.
    pub fn is_finding(&self, graph: &Graph) -> bool {
        self.is_mined
            || graph.get(self.tx).is_some_and(|it| it.batch.is_none() && !graph.has_lost(it))
    }
}

impl Address {
    /// Each unexplained output with the payout that it most likely paid wrongly, if there is one.
    pub fn findings(&self, tip: Height) -> impl Iterator<Item = (&OutsideOutput, &Addressee)> {
        self.unexplained().filter_map(move |output| Some((output, self.doubled_by(output, tip)?)))
    }

    /// The newest payout of its amount, or else of those that ended shortly before it. None counts
    /// while a person is being asked about a payout that it fits as well.
    fn doubled_by(&self, output: &OutsideOutput, tip: Height) -> Option<&Addressee> {
        let open = self.payouts.iter().rev().filter(|payout| !self.is_cleared(payout, output));
        let mut in_doubt = open.clone().filter(|payout| payout.is_in_doubt());
        let mut ended = open.filter(|payout| {
            matches!(payout.standing.state, PayoutState::Confirmed | PayoutState::Cancelled)
        });
        let has_its_amount = |payout: &&Addressee| payout.has_amount(output.amount_sat);
        if in_doubt.clone().any(|payout| has_its_amount(&payout)) {
            return None;
        }
        let exact = ended.clone().find(has_its_amount);
        if exact.is_some() || in_doubt.next().is_some() {
            return exact;
        }
        ended.find(|payout| is_close_behind(output, payout, tip))
    }
}

/// Whether it came after the payout was asked for, and not long after that ended.
fn is_close_behind(output: &OutsideOutput, payout: &Addressee, tip: Height) -> bool {
    let is_after_arrival =
        payout.created_at <= output.seen_at + BLOCK_TIME_SLACK || output.is_read_after(payout);
    let mined_at = output.height.unwrap_or(tip);
    match payout.standing.height {
        Some(paid_at) => {
            (paid_at <= mined_at || is_after_arrival) && mined_at <= paid_at + LONG_FINAL_BLOCKS
        }
        None => is_after_arrival && output.seen_at <= payout.updated_at + LONG_CANCELLED,
    }
}
