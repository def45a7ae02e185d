//! Finds the one or two payouts whose cost comes nearest to an amount, in one pass.

use crate::model::Sat;

/// A payout's cost, and its place in the order of urgency.
pub(super) type Candidate = (Sat, usize);

pub(super) struct Nearest {
    /// The costliest picks that the amount covers: their cost, and their indices in the sorted list.
    pub within: Option<(Sat, [usize; 2])>,
    /// The cost of the cheapest picks that it does not.
    pub beyond: Option<Sat>,
}

/// `picks` is 1 or 2, and `sorted` has at least that many.
pub(super) fn nearest(sorted: &[Candidate], picks: usize, amount: Sat) -> Nearest {
    let end = sorted.partition_point(|&(cost, _)| cost <= amount);
    if picks == 1 {
        let within = end.checked_sub(1).map(|last| (sorted[last].0, [last; 2]));
        return Nearest { within, beyond: sorted.get(end).map(|&(cost, _)| cost) };
    }
    let (mut low, mut high) = (0, end.clamp(1, sorted.len() - 1));
    let (mut within, mut beyond) = ((Sat::ZERO, [0; 2]), Sat::UNLIMITED);
    while low < high {
        let cost = sorted[low].0 + sorted[high].0;
        if cost <= amount {
            within = if cost > within.0 { (cost, [low, high]) } else { within };
            low += 1;
        } else {
            beyond = beyond.min(cost);
            high -= 1;
        }
    }
    Nearest {
        within: Some(within).filter(|within| within.0 > Sat::ZERO),
        beyond: Some(beyond).filter(|&beyond| beyond < Sat::UNLIMITED),
    }
}

/// The places of the most urgent payouts that cost the same as those at these indices.
pub(super) fn most_urgent(sorted: &[Candidate], indices: &[usize]) -> Vec<usize> {
    let mut next_free = 0;
    let place = |&index: &usize| {
        let first_equal = sorted.partition_point(|&(cost, _)| cost < sorted[index].0);
        next_free = first_equal.max(next_free) + 1;
        sorted[next_free - 1].1
    };
    indices.iter().map(place).collect()
}
