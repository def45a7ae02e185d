//! Runs the daemon's own planner over files.

mod mempool;
mod outcome;
mod replay;
mod simulate;
mod trace;
mod wallet;

pub use outcome::{Bidding, Replay, Snapshot, Waits};
pub use replay::{MempoolModel, replay, replay_on_market};
use serde::Serialize;
pub use simulate::simulate;
pub use trace::{Arrivals, Blocks, arrivals};

use crate::model::{CoinType, FeeRate, Height, Method, PayoutKey, Priority, Sat, Timestamp};
use crate::plan::{Batch, Request};
use crate::select::{Coin, Output};

/// What the coins that a wallet is left with are costed at, where there is no market.
const CLOSING_RATE: FeeRate = FeeRate::per_vb(10);

/// A transaction that would have been sent.
#[derive(Clone, Debug, Serialize)]
pub struct Sent {
    pub method: Method,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub block: Option<Height>,
    pub inputs_sat: Vec<Sat>,
    pub payouts_sat: Vec<Sat>,
    pub change_sat: Vec<Sat>,
    pub fee_sat: Sat,
}

impl Sent {
    fn new(batch: &Batch, block: Option<Height>) -> Self {
        Self {
            method: batch.method,
            block,
            inputs_sat: batch.inputs.iter().map(|coin| coin.value).collect(),
            payouts_sat: batch.payouts.iter().map(|request| request.output.amount).collect(),
            change_sat: batch.change.clone(),
            fee_sat: batch.fee,
        }
    }
}

/// Makes coins and payouts of one kind, each with its own number.
struct Mint {
    kind: CoinType,
    made: usize,
}

impl Mint {
    fn coin(&mut self, value: Sat) -> Coin {
        self.made += 1;
        Coin { value, kind: self.kind, id: self.made }
    }

    fn request(&mut self, amount: Sat, due_at: Timestamp) -> Request {
        self.made += 1;
        let output = Output { amount, weight: self.kind.output_weight() };
        Request {
            key: PayoutKey(self.made as i64),
            output,
            priority: Priority::Normal,
            due_at,
            may_hold: true,
            deadline: Height::MAX,
            bears_fee: false,
        }
    }

    /// Takes the second transaction from a pair, and gives it the change that it spends.
    fn detach_second(&mut self, first: &mut Batch) -> Option<Batch> {
        let mut second = *first.second.take()?;
        second.inputs.splice(0..0, first.change.iter().map(|&value| self.coin(value)));
        Some(second)
    }
}
