//! A model of the node's `sendmany` on P2PKH coins, for traces too many to run on a real node.
//!
//! Like Bitcoin Core it tries four selections and takes the one that wastes least: branch and bound,
//! the stochastic knapsack, a random draw, and at high rates the fewest coins.

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::data::{Row, split};

const INPUT: f64 = 148.0;
const OUTPUT: f64 = 34.0;
const FRAME: f64 = 10.0;
/// The node's `-consolidatefeerate` and `-discardfee`.
const LONG_TERM_RATE: f64 = 10.0;
const MIN_CHANGE: i64 = 50_000;
const SEARCH_STEPS: usize = 100_000;
/// The node makes 1,000 passes. Fewer miss the best subset by a little, which costs no fee.
const KNAPSACK_PASSES: usize = 50;
/// The node prefers deposits that are this deep.
const TRUSTED_DEPTH: u32 = 6;

#[derive(Clone, Copy)]
struct Coin {
    value: i64,
    trusted_from: u32,
}

/// The fees of paying each block's withdrawals at its `fee_rate`, plus spending the coins left.
pub fn lifetime_cost(trace: &[Row], closing_rate: f64) -> f64 {
    let mut rng = StdRng::seed_from_u64(31);
    let (mut coins, mut queue, mut fees) = (Vec::new(), Vec::new(), 0);
    for rows in trace.chunk_by(|a, b| a.block == b.block) {
        let (Row { block, fee_rate, .. }, (deposits, withdrawals)) = (rows[0], split(rows));
        let trusted_from = block + TRUSTED_DEPTH - 1;
        coins.extend(deposits.iter().map(|&value| Coin { value: value as i64, trusted_from }));
        queue.extend(withdrawals);
        if !queue.is_empty()
            && let Some(fee) = pay(&mut coins, &queue, (block, fee_rate), &mut rng)
        {
            fees += fee;
            queue.clear();
        }
    }
    fees as f64 + coins.len() as f64 * INPUT * closing_rate
}

fn pay(
    coins: &mut Vec<Coin>,
    payouts: &[i64],
    (block, rate): (u32, f64),
    rng: &mut StdRng,
) -> Option<i64> {
    let fee = |vbytes: f64| (vbytes * rate).ceil() as i64;
    let amount: i64 = payouts.iter().sum();
    let target = amount + fee(FRAME + OUTPUT * payouts.len() as f64);
    let cost_of_change = fee(OUTPUT) + (INPUT * LONG_TERM_RATE) as i64;
    let most_change = (2 * amount / payouts.len() as i64).clamp(MIN_CHANGE, 1_000_000);
    let with_change = target + fee(OUTPUT) + rng.random_range(MIN_CHANGE..=most_change);
    let input_waste = (INPUT * (rate - LONG_TERM_RATE)) as i64;

    coins.sort_by_key(|coin| -coin.value);
    let mut select = |depth: u32| {
        let places: Vec<usize> = (0..coins.len())
            .filter(|&at| coins[at].trusted_from <= block + depth && coins[at].value > fee(INPUT))
            .collect();
        let worth: Vec<i64> = places.iter().map(|&at| coins[at].value - fee(INPUT)).collect();
        let excess = |set: &[usize]| set.iter().map(|&at| worth[at]).sum::<i64>() - target;
        let waste =
            |set: &[usize]| input_waste * set.len() as i64 + excess(set).min(cost_of_change);
        let candidates = [
            changeless(&worth, target, cost_of_change, input_waste),
            knapsack(&worth, with_change, rng).or_else(|| fewest(&worth, target)),
            random_draw(&worth, target + fee(OUTPUT) + MIN_CHANGE, rng),
            fewest(&worth, with_change).filter(|_| rate > 3.0 * LONG_TERM_RATE),
        ];
        let best = candidates.into_iter().flatten().min_by_key(|set| waste(set))?;
        Some((excess(&best), best.iter().map(|&at| places[at]).collect::<Vec<_>>()))
    };
    let (excess, mut spent) = select(0).or_else(|| select(TRUSTED_DEPTH))?;
    spent.sort_unstable();
    let change = if excess > cost_of_change { excess - fee(OUTPUT) } else { 0 };
    let value: i64 = spent.iter().rev().map(|&at| coins.remove(at).value).sum();
    coins.extend((change > 0).then_some(Coin { value: change, trusted_from: block + 1 }));
    Some(value - amount - change)
}

/// Depth first from the largest coin, for the least wasteful set that needs no change.
fn changeless(worth: &[i64], target: i64, window: i64, input_waste: i64) -> Option<Vec<usize>> {
    let mut from_here = vec![0; worth.len() + 1];
    (0..worth.len()).rev().for_each(|at| from_here[at] = from_here[at + 1] + worth[at]);
    let (mut best, mut least_waste) = (None, i64::MAX);
    let (mut path, mut sum, mut next) = (Vec::new(), 0, 0);
    for _ in 0..SEARCH_STEPS {
        let waste = input_waste * path.len() as i64;
        let is_hopeless = sum + from_here[next] < target
            || sum > target + window
            || (input_waste > 0 && waste > least_waste);
        if !is_hopeless && sum < target {
            let repeats_a_skip =
                next > 0 && path.last() != Some(&(next - 1)) && worth[next] == worth[next - 1];
            if !repeats_a_skip {
                path.push(next);
                sum += worth[next];
            }
            next += 1;
            continue;
        }
        if !is_hopeless && waste + sum - target <= least_waste {
            (best, least_waste) = (Some(path.clone()), waste + sum - target);
        }
        let Some(last) = path.pop() else { break };
        (sum, next) = (sum - worth[last], last + 1);
    }
    best
}

/// The smallest coin that is enough, unless random subsets of the smaller ones come nearer.
fn knapsack(worth: &[i64], target: i64, rng: &mut StdRng) -> Option<Vec<usize>> {
    let smaller = worth.partition_point(|&worth| worth >= target);
    let mut best = smaller.checked_sub(1).map(|at| (worth[at], vec![at]));
    for _ in 0..KNAPSACK_PASSES {
        let (first, second): (Vec<usize>, Vec<usize>) =
            (smaller..worth.len()).partition(|_| rng.random());
        let (mut set, mut sum) = (Vec::new(), 0);
        let mut nearest: Option<(i64, usize, usize)> = None;
        for part in [first, second] {
            for at in part {
                if sum + worth[at] < target {
                    set.push(at);
                    sum += worth[at];
                } else if nearest.is_none_or(|(least, ..)| sum + worth[at] < least) {
                    nearest = Some((sum + worth[at], set.len(), at));
                }
            }
            if nearest.is_some() {
                break;
            }
        }
        if let Some((sum, length, last)) = nearest
            && best.as_ref().is_none_or(|best| sum < best.0)
        {
            best = Some((sum, [&set[..length], &[last]].concat()));
        }
    }
    best.map(|(_, set)| set)
}

fn random_draw(worth: &[i64], target: i64, rng: &mut StdRng) -> Option<Vec<usize>> {
    let mut places: Vec<usize> = (0..worth.len()).collect();
    places.shuffle(rng);
    let count = enough(places.iter().map(|&at| worth[at]), target)?;
    Some(places[..count].to_vec())
}

/// As few coins as will do, the last of them as small as may be.
fn fewest(worth: &[i64], target: i64) -> Option<Vec<usize>> {
    let count = enough(worth.iter().copied(), target)?;
    let lacking = target - worth[..count - 1].iter().sum::<i64>();
    let last = worth.partition_point(|&worth| worth >= lacking) - 1;
    Some((0..count - 1).chain([last]).collect())
}

fn enough(mut worth: impl Iterator<Item = i64>, target: i64) -> Option<usize> {
    let mut sum = 0;
    let place = worth.position(|worth| {
        sum += worth;
        sum >= target
    });
    place.map(|place| place + 1)
}
