//! Walks through groups of payouts, most urgent first, asking the coins for a match.

use super::Progress;
use super::coins::CoinSearch;
use super::last_picks::{self, Candidate};
use crate::model::Sat;
use crate::select::problem::{Answer, Problem, running_sums};

/// With fewer payouts than this to choose from, the search needs no steering.
const STEER_FROM: usize = 24;
/// Scanning this many payouts takes as long as one look-up of a coin.
const PAYOUTS_PER_STEP: usize = 32;

struct PayoutSearch<'a> {
    problem: &'a Problem<'a>,
    coins: CoinSearch<'a>,
    progress: &'a mut Progress,
    /// Each cost with its place, cheapest first.
    sorted: Vec<Candidate>,
    /// `reach[n]` is the range in which the sum of `n` more picks is looked for.
    reach: Vec<(Sat, Sat)>,
    path: Vec<usize>,
    on_path: Vec<bool>,
}

pub(super) fn search<'a>(problem: &'a Problem, coins: CoinSearch<'a>, progress: &'a mut Progress) {
    let mut sorted: Vec<Candidate> = problem.costs.iter().copied().zip(0..).collect();
    sorted.sort_unstable();
    let least = running_sums(sorted.iter().take(problem.picks).map(|&(cost, _)| cost));
    let most = running_sums(sorted.iter().rev().take(problem.picks).map(|&(cost, _)| cost));
    let possible: Vec<(Sat, Sat)> = least.into_iter().zip(most).collect();

    // Few groups lie near the extremes, so a far coin is first approached with ordinary payouts.
    let mut passes = Vec::new();
    if problem.picks > 2 && sorted.len() >= STEER_FROM {
        let (low, high) = (sorted[sorted.len() / 5].0, sorted[sorted.len() * 4 / 5].0);
        let ordinary = |(n, &(least, most)): (usize, &(Sat, Sat))| {
            if n == 1 { (least, most) } else { (least.max(low * n), most.min(high * n)) }
        };
        passes.push(possible.iter().enumerate().map(ordinary).collect());
    }
    passes.push(possible);

    let (path, on_path) = (Vec::new(), vec![false; sorted.len()]);
    let mut search =
        PayoutSearch { problem, coins, progress, sorted, reach: Vec::new(), path, on_path };
    for reach in passes {
        search.reach = reach;
        search.extend(Sat::ZERO);
    }
}

impl PayoutSearch<'_> {
    fn extend(&mut self, picked: Sat) {
        let Problem { costs, picks, base, min_picked, .. } = *self.problem;
        let left = picks - self.path.len();
        let (least, most) = self.reach[left];
        if !self.progress.step() || picked + most < min_picked {
            return;
        }
        let target = base + (picked + least).max(min_picked);
        let Some(effective_value) = self.coins.at_least(target, self.progress) else { return };
        if effective_value > base + picked + most + self.progress.window {
            return;
        }
        match left {
            0 => self.record(&[], effective_value - base),
            1 | 2 => self.finish(picked, effective_value),
            _ => {
                let start = self.path.last().map_or(0, |last| last + 1);
                for (place, &cost) in costs[..=costs.len() - left].iter().enumerate().skip(start) {
                    if self.progress.is_over() {
                        return;
                    }
                    self.path.push(place);
                    self.on_path[place] = true;
                    self.extend(picked + cost);
                    self.on_path[place] = false;
                    self.path.pop();
                }
            }
        }
    }

    /// Finds the last one or two payouts. Coins and payouts are both sorted, so each look-up in one
    /// skips ahead in the other. `effective_value` is that of the first coins in reach.
    fn finish(&mut self, picked: Sat, mut effective_value: Sat) {
        let Problem { base, min_picked, picks, .. } = *self.problem;
        let left = picks - self.path.len();
        let free: Vec<Candidate> =
            self.sorted.iter().copied().filter(|&(_, place)| !self.on_path[place]).collect();
        loop {
            let available = effective_value - base - picked;
            let nearest = last_picks::nearest(&free, left, available);
            if let Some((cost, last)) = nearest.within
                && picked + cost >= min_picked
                && available - cost <= self.progress.window
            {
                self.record(&last_picks::most_urgent(&free, &last[..left]), available - cost);
            }
            self.progress.steps += ((left - 1) * free.len() / PAYOUTS_PER_STEP) as u32;
            let next =
                nearest.beyond.filter(|&next| next <= self.reach[left].1 && self.progress.step());
            match next.and_then(|next| self.coins.at_least(base + picked + next, self.progress)) {
                Some(next_value) => effective_value = next_value,
                None => return,
            }
        }
    }

    fn record(&mut self, last: &[usize], overpayment: Sat) {
        let mut picked = [&self.path, last].concat();
        picked.sort_unstable();
        self.progress.improve(Answer { coins: self.coins.found.clone(), picked }, overpayment);
    }
}
