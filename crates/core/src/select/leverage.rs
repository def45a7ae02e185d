//! The leverage solution: make change that is just what a second transaction will need.

use std::ops::RangeInclusive;
use std::str::FromStr;

use super::problem::{Problem, Share};
use super::{Coin, Funding, Output, Selector, Terms, pick};
use crate::model::{Sat, parse_scaled};

/// The most coins that a second transaction may add to the change.
pub(super) const MAX_EXTRA_INPUTS: usize = 3;

/// β, in thousandths: the share of h by which a second transaction may overpay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Boost(i64);

/// What a second transaction may be made of.
pub struct Second<'a> {
    /// The other payouts, most urgent first.
    pub candidates: &'a [Output],
    /// M1 to M2.
    pub sizes: RangeInclusive<usize>,
    pub boost: Boost,
    pub terms: Terms,
}

#[derive(Debug)]
pub struct Pair {
    pub first: Funding,
    /// Its inputs are the extra ones, I2. It also spends the change of `first`.
    pub second: Funding,
    /// J2, as places among the candidates.
    pub picked: Vec<usize>,
}

impl Selector<'_> {
    /// The pair with the fewest extra inputs, and then the smallest overpayment r2.
    pub fn leverage(&self, batch: &[Output], second: &Second) -> Option<Pair> {
        let opt = self.opt(batch)?;
        let costs: Vec<Sat> = second.candidates.iter().map(|o| second.terms.cost(o)).collect();
        // The search prices all coins at one rate, so extra inputs need the two rates to agree.
        let most_extra = if second.terms.rate == self.terms.rate { MAX_EXTRA_INPUTS } else { 0 };
        let pairs_with = |extra| {
            let sizes = second.sizes.clone().rev();
            sizes.filter_map(|size| self.pair(batch, second, &costs, (opt, extra, size))).collect()
        };
        (0..=most_extra).map(pairs_with).find_map(|pairs: Vec<Pair>| {
            pairs.into_iter().min_by_key(|pair| pair.second.overpayment)
        })
    }

    /// The best pair of one shape.
    fn pair(
        &self,
        batch: &[Output],
        second: &Second,
        costs: &[Sat],
        (opt, extra, size): (usize, usize, usize),
    ) -> Option<Pair> {
        let first_need = self.terms.need_with_change(batch, opt);
        let second_frame = second.terms.frame_fee(1 + extra, size);
        let top = self.pool.descending(&self.terms).take(extra);
        let problem = Problem {
            first: Some(Share { inputs: opt, min_effective_value: first_need + self.terms.dust }),
            costs,
            picks: size,
            // An input costs more than the change that it saves, so the second transaction may
            // have at most opt(J2) of them: the `extra` largest coins must not be enough for J2.
            min_picked: top.map(|coin| self.terms.effective_value(&coin)).sum::<Sat>() + Sat(1)
                - second_frame,
            window: second.boost.of(second.terms.make_change),
            ..Problem::new(
                self.pool,
                &self.terms,
                opt + extra,
                first_need + second.terms.input_fee(self.terms.change_kind) + second_frame,
            )
        };
        let mut answer = problem.solve(self.solver)?;
        let mut inputs = answer.coins.split_off(opt);
        let first = self.terms.with_change(answer.coins, batch)?;
        inputs.push(Coin { value: first.change?, kind: self.terms.change_kind, id: usize::MAX });
        let outputs = pick(second.candidates, &answer.picked);
        if !self.terms.fits(&first.inputs, batch) || !second.terms.fits(&inputs, &outputs) {
            return None;
        }
        let mut funding = second.terms.without_change(inputs, &outputs);
        funding.inputs.pop();
        Some(Pair { first, second: funding, picked: answer.picked })
    }
}

impl Boost {
    pub const FULL: Self = Self(1000);

    /// The terms of a second transaction.
    pub fn on(self, terms: Terms) -> Terms {
        Terms { make_change: self.of(terms.make_change), ..terms }
    }

    pub(super) fn of(self, threshold: Sat) -> Sat {
        Sat(threshold.0.saturating_mul(self.0) / 1000)
    }
}

impl FromStr for Boost {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match parse_scaled(text.trim(), 3) {
            Ok(thousandths @ 0..=1000) => Ok(Self(thousandths)),
            _ => Err("boost must be a number from 0 to 1, with up to three decimals"),
        }
    }
}
