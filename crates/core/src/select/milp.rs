//! The paper's binary programs, stated in `good_lp`.
//!
//! With nothing to pick and no second transaction, this is its knapsack program. With both, it is
//! its leverage program for one number of extra inputs. The solver works in floating point, so an
//! answer counts only once it has been checked in integers.

use std::time::{Duration, Instant};

use good_lp::{Expression, ProblemVariables, Solution, SolverModel, Variable};
use good_lp::{WithTimeLimit, constraint, microlp, variable};

use super::Coin;
use super::pool::rank;
use super::problem::{Answer, Problem};
use crate::model::Sat;

/// Branch and bound gets lost among hundreds of payouts. So at first only this many more than it
/// must pick are on offer, and then twice as many each time that it finds nothing.
const FIRST_SPARE_PAYOUTS: usize = 16;

pub(super) fn solve(problem: &Problem, time_limit: Duration) -> Option<Answer> {
    let (started, mut spare) = (Instant::now(), FIRST_SPARE_PAYOUTS);
    while let Some(costs) = problem.costs.get(..problem.picks + spare) {
        let half_of_the_rest = time_limit.checked_sub(started.elapsed())? / 2;
        if let Some(answer) = solve_checked(&Problem { costs, ..*problem }, half_of_the_rest) {
            return Some(answer);
        }
        spare *= 2;
    }
    solve_checked(problem, time_limit.checked_sub(started.elapsed())?)
}

fn solve_checked(problem: &Problem, time_limit: Duration) -> Option<Answer> {
    let started = Instant::now();
    let coins = candidates(problem)?;
    let mut wrong = Vec::new();
    loop {
        let answer =
            solve_once(problem, &coins, &wrong, time_limit.checked_sub(started.elapsed())?)?;
        if problem.accepts(&answer) {
            return Some(answer);
        }
        wrong.push(answer);
    }
}

/// Leaves out the coins that are too large or too small to be in any answer.
fn candidates(problem: &Problem) -> Option<Vec<Coin>> {
    let mut costs = problem.costs.to_vec();
    costs.sort_unstable();
    let least = problem.min_picked.max(costs.iter().copied().take(problem.picks).sum());
    let most: Sat = costs.iter().copied().rev().take(problem.picks).sum();
    let others = *problem.top_sums().get(problem.inputs - 1)?;
    let range = problem.base + least - others..=problem.base + most + problem.window;
    let useful = |coin: &Coin| range.contains(&problem.terms.effective_value(coin));
    let coins: Vec<Coin> = problem.pool.descending(problem.terms).filter(useful).collect();
    (least <= most && coins.len() >= problem.inputs).then_some(coins)
}

fn solve_once(
    problem: &Problem,
    coins: &[Coin],
    wrong: &[Answer],
    time_limit: Duration,
) -> Option<Answer> {
    let first_inputs = problem.first.map_or(problem.inputs, |first| first.inputs);
    let extra_inputs = problem.inputs - first_inputs;
    let effective_values: Vec<Sat> =
        coins.iter().map(|coin| problem.terms.effective_value(coin)).collect();

    // x: the coin is in I1. z: it is in I2. y: the payout is in J2.
    let mut variables = ProblemVariables::new();
    let x = variables.add_vector(variable().binary(), coins.len());
    let z =
        variables.add_vector(variable().binary(), if extra_inputs > 0 { coins.len() } else { 0 });
    let y = variables.add_vector(variable().binary(), problem.costs.len());
    let picked = weighted(&y, problem.costs);
    let r = weighted(&x, &effective_values) + weighted(&z, &effective_values)
        - picked.clone()
        - float(problem.base);

    let mut model = (variables.minimise(r.clone()).using(microlp))
        .with_time_limit(time_limit.as_secs_f64())
        .with(constraint!(count(&x) == first_inputs as f64))
        .with(constraint!(r.clone() >= 0))
        .with(constraint!(r <= float(problem.window)));
    if let Some(first) = problem.first {
        model.add_constraint(constraint!(
            weighted(&x, &effective_values) >= float(first.min_effective_value)
        ));
    }
    if !y.is_empty() {
        model.add_constraint(constraint!(count(&y) == problem.picks as f64));
        model.add_constraint(constraint!(picked >= float(problem.min_picked)));
    }
    if !z.is_empty() {
        model.add_constraint(constraint!(count(&z) == extra_inputs as f64));
        for (&in_first, &in_second) in x.iter().zip(&z) {
            model.add_constraint(constraint!(in_first + in_second <= 1));
        }
    }
    for answer in wrong {
        let in_answer = |(_, coin): &(&Variable, &Coin)| answer.coins.contains(coin);
        let inputs = x.iter().zip(coins).chain(z.iter().zip(coins)).filter(in_answer);
        let again: Vec<Variable> =
            inputs.map(|(&v, _)| v).chain(answer.picked.iter().map(|&place| y[place])).collect();
        model.add_constraint(constraint!(
            count(&again) <= (problem.inputs + problem.picks - 1) as f64
        ));
    }

    let solution = model.solve().ok()?;
    let chosen = |variables: &[Variable]| -> Vec<usize> {
        (0..variables.len()).filter(|&place| solution.value(variables[place]) > 0.5).collect()
    };
    let mut coins: Vec<Coin> =
        [chosen(&x), chosen(&z)].concat().iter().map(|&i| coins[i]).collect();
    coins.sort_unstable_by_key(|coin| std::cmp::Reverse(rank(coin, problem.terms)));
    Some(Answer { coins, picked: chosen(&y) })
}

fn float(amount: Sat) -> f64 {
    amount.0 as f64
}

fn count(variables: &[Variable]) -> Expression {
    variables.iter().sum()
}

fn weighted(variables: &[Variable], amounts: &[Sat]) -> Expression {
    variables.iter().zip(amounts).map(|(&variable, &amount)| variable * float(amount)).sum()
}
