//! Which outputs may have paid a payout that was already paid, or cancelled.

use std::collections::HashMap;
use std::time::Duration;

use bitcoin::Txid;

use super::unexplained::{Address, Addressee, OutsideOutput};
use super::{Graph, TxKey};
use crate::model::{Height, PayoutKey, PayoutState, Sat};

/// A block's time may be this far off.
pub const BLOCK_TIME_SLACK: Duration = Duration::from_hours(2);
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
        self.is_mined || graph.get(self.tx).is_some_and(|it| it.is_outside() && !graph.has_lost(it))
    }
}

/// Payouts to one address, newest first, so that no output is held against all of them.
#[derive(Default)]
struct Index<'a> {
    all: Vec<&'a Addressee>,
    by_amount: HashMap<Sat, Vec<&'a Addressee>>,
}

impl<'a> Index<'a> {
    fn of(payouts: impl DoubleEndedIterator<Item = &'a Addressee>) -> Self {
        let mut index = Self { all: payouts.rev().collect(), ..Self::default() };
        for &payout in &index.all {
            index.by_amount.entry(payout.payee.asked()).or_default().push(payout);
            if payout.payee.fee_borne.is_some() {
                index.by_amount.entry(payout.payee.amount).or_default().push(payout);
            }
        }
        index
    }

    fn with_amount_of(&self, output: &OutsideOutput) -> Option<&'a Addressee> {
        self.by_amount.get(&output.amount_sat)?.iter().copied().find(|it| !it.has_ruled_out(output))
    }

    fn open_to(&self, output: &OutsideOutput) -> impl Iterator<Item = &'a Addressee> {
        self.all.iter().copied().filter(|payout| !payout.has_ruled_out(output))
    }
}

impl Address {
    /// Each unexplained output with the payout that it most likely paid wrongly: the newest of its
    /// amount, or else of those that ended shortly before it. None counts while a person is being
    /// asked about a payout that it fits as well.
    pub fn findings(&self, tip: Height) -> impl Iterator<Item = (&OutsideOutput, &Addressee)> {
        let in_doubt = Index::of(self.payouts.iter().filter(|it| it.status.is_in_doubt()));
        let ended = Index::of(self.payouts.iter().filter(|payout| {
            matches!(payout.status.state(), PayoutState::Confirmed | PayoutState::Cancelled)
        }));
        let least_cleared = ended.all.iter().map(|payout| payout.cleared_at).min();
        self.outputs.iter().filter_map(move |output| {
            if output.is_beaten
                || output.suspect_since <= least_cleared?
                || in_doubt.with_amount_of(output).is_some()
            {
                return None;
            }
            let close = || match in_doubt.open_to(output).next() {
                Some(_) => None,
                None => ended.open_to(output).find(|payout| is_close_behind(output, payout, tip)),
            };
            Some((output, ended.with_amount_of(output).or_else(close)?))
        })
    }
}

/// Whether it came after the payout was asked for, and not long after that ended.
fn is_close_behind(output: &OutsideOutput, payout: &Addressee, tip: Height) -> bool {
    let is_after_arrival =
        payout.created_at <= output.seen_at + BLOCK_TIME_SLACK || output.is_read_after(payout);
    let mined_at = output.height.unwrap_or(tip);
    match payout.status.height() {
        Some(paid_at) => {
            (paid_at <= mined_at || is_after_arrival) && mined_at <= paid_at + LONG_FINAL_BLOCKS
        }
        None => is_after_arrival && output.seen_at <= payout.updated_at + LONG_CANCELLED,
    }
}
