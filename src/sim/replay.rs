//! A wallet's life, block by block.
//!
//! A deposit can be spent in its own block and change in the next. A transaction pays at least the
//! rate of the block in which it is sent, and confirms there.

use std::collections::{HashSet, VecDeque};

use serde::Serialize;

use super::{CLOSING_RATE, Mint, Sent};
use crate::files::TraceRow;
use crate::model::{BLOCK_INTERVAL, FeeRate, Height, Moment, PerPriority, Sat};
use crate::plan::{
    Batch, DAY, FeeHistory, Planner, Policy, Recent, Request, Situation, suits_market,
};
use crate::select::{Coin, Pool};

#[derive(Debug, Default, Serialize)]
pub struct Replay {
    pub payouts_paid: usize,
    pub payouts_left: usize,
    pub fee_sat: Sat,
    pub sweep_fee_sat: Sat,
    pub coins_left: usize,
    /// The fees, plus the cost of spending the coins that are left.
    pub lifetime_cost_sat: Sat,
    /// How many payouts waited no block, one block, and so on.
    pub waited_blocks: Vec<usize>,
    pub pairs: Pairs,
    pub timeline: Vec<Snapshot>,
    pub transactions: Vec<Sent>,
}

/// What became of the second transactions of leverage pairs.
#[derive(Debug, Default, Serialize)]
pub struct Pairs {
    pub planned: usize,
    pub released: usize,
    pub refitted: usize,
}

/// The wallet after a block.
#[derive(Debug, Serialize)]
pub struct Snapshot {
    pub block: Height,
    pub fee_rate: FeeRate,
    pub coins: usize,
    pub fee_sat: Sat,
}

struct Wallet {
    policy: Policy,
    mint: Mint,
    pool: Pool,
    queue: Vec<Request>,
    held: Vec<Batch>,
    history: FeeHistory,
    /// When each recent transaction was sent, what it paid out and what it spent on sweeping.
    sent: VecDeque<(Moment, Sat, Sat)>,
    result: Replay,
}

fn time_of(block: Height) -> Moment {
    Moment::default() + BLOCK_INTERVAL * block
}

/// The rows must be in order of their blocks.
pub fn replay(policy: &Policy, trace: &[TraceRow], wait_blocks: u16) -> Replay {
    let mut policy = policy.clone();
    policy.urgency.normal.max_wait = BLOCK_INTERVAL * wait_blocks.into();
    // The trace's payouts were all sent, so no cap may keep one back.
    (policy.fees.max_batch_fee, policy.daily_cap) = (Sat::UNLIMITED, Sat::UNLIMITED);
    let mut wallet = Wallet::new(policy);
    let mut blocks = trace.chunk_by(|a, b| a.block == b.block).peekable();
    while let Some(rows) = blocks.next() {
        let (first, next) = (rows[0].block, blocks.peek().map(|rows| rows[0].block));
        let rate = rows.iter().map(|row| row.rate).max().unwrap_or_default();
        // A block with no rows keeps the last rate, and matters only while something waits.
        let last = next.map_or(first, |next| {
            (next - 1).min(first.saturating_add(Height::from(wait_blocks) + 1))
        });
        wallet.receive(rows);
        for block in first..=last {
            if block == first || !wallet.queue.is_empty() || !wallet.held.is_empty() {
                wallet.run_block(block, rate, next.is_none());
            }
        }
    }
    wallet.close()
}

impl Wallet {
    fn new(policy: Policy) -> Self {
        let mint = Mint { kind: policy.change_kind, made: 0 };
        let (pool, queue, held, history, sent, result) = Default::default();
        Self { policy, mint, pool, queue, held, history, sent, result }
    }

    fn receive(&mut self, rows: &[TraceRow]) {
        for row in rows {
            if row.amount > Sat::ZERO {
                self.pool.insert(self.mint.coin(row.amount));
            } else if row.amount < Sat::ZERO {
                let due_at = time_of(row.block) + self.policy.urgency.normal.max_wait;
                self.queue.push(self.mint.request(Sat::ZERO - row.amount, due_at));
            }
        }
    }

    fn run_block(&mut self, block: Height, rate: FeeRate, is_last: bool) {
        let now = time_of(block);
        self.history.push(rate);
        let loose = self.release(block, rate);
        self.sent.retain(|&(at, ..)| at > now - DAY);
        let recent = Recent {
            outflow: self.sent.iter().map(|sent| sent.1).sum(),
            sweep_fees: self.sent.iter().map(|sent| sent.2).sum(),
            ..Recent::default()
        };
        // The trace ends with a flush, since no later rate is known.
        let deadline = if is_last { now } else { Moment(i64::MAX) };
        let as_of_now = |request: &Request| {
            let due_at = request.due_at.min(deadline);
            Request { due_at, may_hold: due_at > now, ..*request }
        };
        let queue = self.queue.iter().map(as_of_now).collect();
        let situation = Situation::new(now, PerPriority::from_fn(|_| rate), &self.history, recent);
        let mut planner = Planner::new(&self.policy, situation, queue, &mut self.pool);
        let mut batches: Vec<Batch> =
            loose.iter().filter_map(|coins| planner.refit(coins)).collect();
        self.result.pairs.refitted += batches.len();
        batches.extend(planner.finish().batches);

        for mut batch in batches {
            match self.mint.detach_second(&mut batch) {
                Some(second) => {
                    self.dequeue(&second);
                    self.held.push(second);
                    self.result.pairs.planned += 1;
                }
                None => {
                    batch.change.iter().for_each(|&value| self.pool.insert(self.mint.coin(value)))
                }
            }
            self.send(&batch, block);
        }
        let (coins, fee_sat) = (self.pool.len(), self.result.fee_sat);
        self.result.timeline.push(Snapshot { block, fee_rate: rate, coins, fee_sat });
    }

    /// Sends the held transactions that suit the rate, and returns the coins of the others.
    fn release(&mut self, block: Height, rate: FeeRate) -> Vec<Vec<Coin>> {
        let mut loose = Vec::new();
        for batch in std::mem::take(&mut self.held) {
            let outputs: Vec<_> = batch.payouts.iter().map(|request| request.output).collect();
            self.queue.extend(&batch.payouts);
            if suits_market(&self.policy, rate, &batch.inputs, &outputs) {
                self.result.pairs.released += 1;
                self.send(&batch, block);
            } else {
                batch.inputs.iter().for_each(|&coin| self.pool.insert(coin));
                loose.push(batch.inputs);
            }
        }
        loose
    }

    fn send(&mut self, batch: &Batch, block: Height) {
        let (now, max_wait) = (time_of(block), self.policy.urgency.normal.max_wait);
        for request in self.dequeue(batch) {
            let waited = now.since(request.due_at - max_wait).as_secs() / BLOCK_INTERVAL.as_secs();
            let counts = &mut self.result.waited_blocks;
            let waited = (waited as usize).min(FeeHistory::BLOCKS);
            counts.resize(counts.len().max(waited + 1), 0);
            counts[waited] += 1;
        }
        self.sent.push_back((now, batch.amount(), batch.sweep_fee));
        self.result.payouts_paid += batch.payouts.len();
        self.result.fee_sat += batch.fee;
        self.result.sweep_fee_sat += batch.sweep_fee;
        self.result.transactions.push(Sent::new(batch, Some(block)));
    }

    fn dequeue(&mut self, batch: &Batch) -> Vec<Request> {
        let keys: HashSet<_> = batch.payouts.iter().map(|request| request.key).collect();
        self.queue.extract_if(.., |request| keys.contains(&request.key)).collect()
    }

    fn close(mut self) -> Replay {
        // What lacked only unconfirmed change goes in the blocks after the trace, at its last rate.
        while let Some(&Snapshot { block, fee_rate, .. }) = self.result.timeline.last()
            && !self.queue.is_empty()
            && self.result.transactions.last().is_some_and(|sent| sent.block == Some(block))
            && let Some(next) = block.checked_add(1)
        {
            self.run_block(next, fee_rate, true);
        }
        let coins_left = self.pool.len();
        let closing = CLOSING_RATE.fee(self.mint.kind.input_weight()) * coins_left;
        let lifetime_cost_sat = self.result.fee_sat + closing;
        Replay { payouts_left: self.queue.len(), coins_left, lifetime_cost_sat, ..self.result }
    }
}
