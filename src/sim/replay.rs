//! A wallet's life, block by block. A deposit can be spent in its own block.

use super::outcome::{Replay, Snapshot};
use super::wallet::{Wallet, time_of};
use super::{Arrivals, Blocks, CLOSING_RATE};
use crate::model::{BLOCK_INTERVAL, FeeRate, Height, PerPriority, Priority, Sat};
use crate::plan::{Bidding, Market, PastRates, Policy};

/// The node's lowest relay rate, which is also what a replacement must add.
const RELAY_RATE: FeeRate = FeeRate::per_kvb(100);

struct Run {
    wallet: Wallet,
}

/// A market of which the node knows only its estimate and its floor.
fn market(estimate: FeeRate, mempool_min_fee: FeeRate) -> Market {
    let estimates = PerPriority::from_fn(|_| Some(estimate));
    Market { estimates, next_block: None, mempool_min_fee, incremental_relay_fee: RELAY_RATE }
}

/// Every transaction pays the rate of the block in which it is sent, and confirms there.
pub fn replay(policy: &Policy, trace: &[Arrivals], wait_blocks: u16) -> Replay {
    let mut policy = policy.clone();
    policy.fees.bidding = Bidding::Estimate;
    policy.fees.max_rate = FeeRate::MAX;
    let mut run = Run::new(policy, wait_blocks);
    let mut rates = Vec::new();
    for (place, arrivals) in trace.iter().enumerate() {
        let withdrawals =
            arrivals.withdrawals.iter().map(|&(output, _)| (output, Priority::Normal));
        run.wallet.receive(&Arrivals { withdrawals: withdrawals.collect(), ..arrivals.clone() });
        let next = trace.get(place + 1).map(|next| next.block);
        // A block with no rows keeps the last rate, and matters only while something waits.
        for block in arrivals.block..=next.map_or(Height::MAX, |next| next - 1) {
            for request in &mut run.wallet.queue {
                // The trace ends with a flush, since no later rate is known.
                if next.is_none() {
                    request.due_at = request.due_at.min(time_of(block));
                }
                request.may_hold &= request.due_at > time_of(block);
            }
            let before = &rates[rates.len().saturating_sub(PastRates::BLOCKS)..];
            let is_busy = run.block(
                block,
                market(arrivals.rate, arrivals.rate),
                before,
                Some(FeeRate::default()),
            );
            rates.push(Some(arrivals.rate));
            if !is_busy {
                break;
            }
        }
    }
    run.close(trace, CLOSING_RATE).result
}

/// How much of a mempool a replay has.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum MempoolModel {
    /// It takes every bid, and keeps it.
    Boundless,
    /// Its min fee rises in a spike, and evicts what pays less.
    Evicting,
    /// The planner also sees what the next block needs.
    Visible,
}

/// Whether the planner sees it.
impl From<bool> for MempoolModel {
    fn from(is_visible: bool) -> Self {
        if is_visible { Self::Visible } else { Self::Boundless }
    }
}

/// A transaction is a bid, and is mined in the first block whose clearing rate it pays.
pub fn replay_on_market(
    policy: &Policy,
    trace: &[Arrivals],
    blocks: &Blocks,
    wait_blocks: u16,
    mempool: impl Into<MempoolModel>,
) -> Replay {
    let (mempool, mut min_fee) = (mempool.into(), FeeRate::default());
    let mut run = Run::new(policy.clone(), wait_blocks);
    let (mut pending, mut rate) = (trace.iter().peekable(), FeeRate::default());
    for block in trace.first().map_or(Height::MAX, |first| first.block)..=Height::MAX {
        let Some(mut clearing) = blocks.takes(block) else { break };
        if let Some(arrivals) = pending.next_if(|arrivals| arrivals.block == block) {
            run.wallet.receive(arrivals);
            rate = arrivals.rate;
        }
        let mut seen = market(rate, RELAY_RATE.min(rate));
        if mempool >= MempoolModel::Evicting {
            let next_block;
            (next_block, min_fee) = blocks.mempool(block, min_fee);
            seen.mempool_min_fee = min_fee.max(seen.mempool_min_fee).min(policy.fees.max_rate);
            let next_block = next_block.filter(|_| mempool == MempoolModel::Visible);
            seen.next_block = next_block.map(|rate| rate.max(seen.mempool_min_fee));
            // What the mempool has evicted, the miners have evicted too.
            clearing = clearing.map(|rate| rate.max(seen.mempool_min_fee));
        }
        let is_busy = run.block(block, seen, blocks.before(block, PastRates::BLOCKS), clearing);
        if !is_busy && pending.peek().is_none() {
            break;
        }
    }
    let wallet = run.close(trace, blocks.median(trace).unwrap_or(CLOSING_RATE));
    Replay { bidding: Some(wallet.bidding.summed_up()), ..wallet.result }
}

impl Run {
    fn new(mut policy: Policy, wait_blocks: u16) -> Self {
        policy.urgency.normal.max_wait = BLOCK_INTERVAL * wait_blocks.into();
        // The trace's payouts were all sent, so no cap may keep one back.
        (policy.fees.max_batch_fee, policy.daily_cap) = (Sat::MAX_MONEY, None);
        policy.fees.fixed_rate = None;
        Self { wallet: Wallet::new(policy) }
    }

    /// Plans and mines one block. Says whether another could pay anyone, with no new deposit.
    fn block(
        &mut self,
        block: Height,
        market: Market,
        before: &[Option<FeeRate>],
        clearing: Option<FeeRate>,
    ) -> bool {
        let wallet = &mut self.wallet;
        wallet.act(block, market, &PastRates::new(before.to_vec()));
        let has_new_coins = clearing.is_some_and(|rate| wallet.mine(block, rate));
        let (coins, fee_sat) = (wallet.coins().count(), wallet.result.fee_sat);
        let fee_rate = market.estimates.normal.unwrap_or_default();
        wallet.result.timeline.push(Snapshot { block, fee_rate, coins, fee_sat });
        wallet.is_paying(block) || (has_new_coins && !wallet.queue.is_empty())
    }

    fn close(self, trace: &[Arrivals], closing_rate: FeeRate) -> Wallet {
        let mut wallet = self.wallet;
        let coins_left = wallet.coins().count();
        let closing = closing_rate.fee(wallet.coins().map(|coin| coin.kind.input_weight()).sum());
        let payouts: usize = trace.iter().map(|arrivals| arrivals.withdrawals.len()).sum();
        wallet.result = Replay {
            payouts_left: payouts - wallet.result.payouts_paid,
            coins_left,
            coins: wallet.coins().chain(wallet.transferred.iter().copied()).collect(),
            closing_rate,
            lifetime_cost_sat: wallet.result.fee_sat + closing,
            ..wallet.result
        };
        wallet
    }
}
