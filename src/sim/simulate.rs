//! The paper's experiment: one pool, one queue, one fee rate.

use std::time::Instant;

use serde::Serialize;

use super::{Mint, Sent};
use crate::model::{FeeRate, Method, Sat, Timestamp};
use crate::plan::{PastRates, Planner, Policy, Situation};
use crate::select::UtxoPool;

#[derive(Debug, Default, Serialize)]
pub struct Simulation {
    pub payouts_paid: usize,
    pub payouts_left: usize,
    pub cost_sat: Sat,
    pub planning_micros: u128,
    pub rounds: Rounds,
    pub transactions: Vec<Sent>,
}

#[derive(Debug, Default, Serialize)]
pub struct Rounds {
    pub knapsack: usize,
    pub leverage: usize,
    pub fallback: usize,
}

/// Runs `rounds` rounds, or drains the queue. Change rejoins the pool after its round.
pub fn simulate(
    policy: &Policy,
    coins: &[Sat],
    payouts: &[Sat],
    rate: FeeRate,
    rounds: Option<usize>,
) -> Simulation {
    let started = Instant::now();
    let mut policy = policy.clone();
    policy.fees.max_batch_fee = Sat::MAX_MONEY;
    // The paper counts no cost for spending a coin later.
    policy.consolidation.long_term_rate = FeeRate::default();
    let mut mint = Mint { kind: policy.change_kind, made: 0 };
    let mut pool: UtxoPool = coins.iter().map(|&value| mint.coin(value)).collect();
    let now = Timestamp::default();
    let queue = payouts.iter().map(|&amount| mint.request(amount, now)).collect();
    let past = PastRates::default();
    let situation = Situation::at_rate(now, rate, &past);
    let mut planner = Planner::new(&policy, situation, queue, &mut pool);

    let mut result = Simulation::default();
    for _ in 0..rounds.unwrap_or(usize::MAX) {
        let Some(mut batch) = planner.next_batch() else { break };
        let second = mint.detach_second(&mut batch);
        if second.is_none() {
            batch.change.iter().for_each(|&value| planner.pool.insert(mint.coin(value)));
        }
        *match batch.method {
            Method::Knapsack => &mut result.rounds.knapsack,
            Method::LeverageFirst => &mut result.rounds.leverage,
            _ => &mut result.rounds.fallback,
        } += 1;
        for batch in std::iter::once(batch).chain(second) {
            result.payouts_paid += batch.payouts.len();
            result.cost_sat += batch.fee;
            result.transactions.push(Sent::new(&batch, None));
        }
    }
    result.payouts_left = payouts.len() - result.payouts_paid;
    result.planning_micros = started.elapsed().as_micros();
    result
}
