//! What it takes to raise a stuck transaction to the going rate.

use bitcoin::Weight;

use super::Policy;
use crate::model::{FeeRate, MAX_WEIGHT, Sat, frame_weight};
use crate::select::{Coin, Output, Pool};

/// A transaction to be built around given inputs and outputs: a replacement, or a child.
pub struct Raise<'a> {
    pub inputs: &'a [Coin],
    /// The outputs that may not shrink.
    pub fixed: &'a [Output],
    /// The fees of what it pushes out of the mempool, descendants included.
    pub displaced: Option<Sat>,
    /// The weight and the fee of the unconfirmed parent that it pays for.
    pub parent: Option<(Weight, Sat)>,
    pub rate: FeeRate,
    pub increment: FeeRate,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bump {
    pub added: Vec<Coin>,
    pub change: Option<Sat>,
    pub fee: Sat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoBump {
    #[error("a higher fee would pass fees.max_rate or fees.max_batch_fee; raise them to bump it")]
    Capped,
    #[error("the wallet has no confirmed coin to pay a higher fee with; top it up")]
    NoCoin,
}

impl Raise<'_> {
    /// Takes the fee from the change, or else adds the coin that costs least to tie up.
    pub fn plan(&self, policy: &Policy, pool: &Pool) -> Result<Bump, NoBump> {
        let terms = policy.terms(self.rate, true);
        let with_change = |added: &[Coin]| -> Result<Option<Bump>, NoBump> {
            let fee = self.fee(policy, added, true)?;
            let change = self.surplus(added) - fee;
            let bump = Bump { added: added.to_vec(), change: Some(change), fee };
            Ok((change >= policy.change_kind.dust_limit()).then_some(bump))
        };
        if let Some(bump) = with_change(&[])? {
            return Ok(bump);
        }
        // The change is too little to keep, but may be enough if all of it goes to the miner.
        let all = self.surplus(&[]);
        if !self.fixed.is_empty()
            && (self.fee(policy, &[], false)?..=policy.fees.max_batch_fee).contains(&all)
        {
            return Ok(Bump { added: Vec::new(), change: None, fee: all });
        }
        let lacking = self.fee(policy, &[], true)? - all + terms.dust;
        if let Some(coin) = pool.at_least(lacking, &terms)
            && let Some(bump) = with_change(&[coin])?
        {
            return Ok(bump);
        }
        let mut added = Vec::new();
        for coin in pool.descending(&terms) {
            added.push(coin);
            if let Some(bump) = with_change(&added)? {
                return Ok(bump);
            }
        }
        Err(NoBump::NoCoin)
    }

    /// The going rate's fee, or as much of it as the caps allow if that is still a valid raise.
    fn fee(&self, policy: &Policy, added: &[Coin], change: bool) -> Result<Sat, NoBump> {
        let inputs = || self.inputs.iter().chain(added);
        let segwit = inputs().any(|coin| coin.kind.is_segwit());
        let weight = frame_weight(inputs().count(), self.fixed.len() + usize::from(change), segwit)
            + inputs().map(|coin| coin.kind.input_weight()).sum()
            + self.fixed.iter().map(|output| output.weight).sum()
            + policy.change_kind.output_weight() * u64::from(change);
        let (parent_weight, parent_fee) = self.parent.unwrap_or((Weight::ZERO, Sat::ZERO));
        let at =
            |rate: FeeRate| rate.whole_fee(weight) + rate.whole_fee(parent_weight) - parent_fee;
        let least = match self.displaced {
            Some(displaced) => displaced + self.increment.whole_fee(weight),
            None => self.rate.whole_fee(weight),
        };
        let most = at(policy.fees.max_rate).min(policy.fees.max_batch_fee - parent_fee);
        if least > most || weight > MAX_WEIGHT {
            return Err(NoBump::Capped);
        }
        Ok(at(self.rate).clamp(least, most))
    }

    fn surplus(&self, added: &[Coin]) -> Sat {
        self.inputs.iter().chain(added).map(|coin| coin.value).sum::<Sat>()
            - self.fixed.iter().map(|output| output.amount).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::CoinType;

    fn coin(value: i64) -> Coin {
        Coin { value: Sat(value), kind: CoinType::P2PKH, id: value as usize }
    }

    fn bump(input: i64, rate: i64, policy: &Policy, spare: &[i64]) -> Result<Bump, NoBump> {
        let raise = Raise {
            inputs: &[coin(input)],
            fixed: &[Output { amount: Sat(100_000), weight: CoinType::P2PKH.output_weight() }],
            displaced: Some(Sat(1920)),
            parent: None,
            rate: FeeRate::per_vb(rate),
            increment: FeeRate::per_vb(1),
        };
        raise.plan(policy, &spare.iter().copied().map(coin).collect())
    }

    #[test]
    fn the_fee_comes_from_change_and_then_from_the_smallest_coin_that_covers_it() {
        let policy = Policy::default();
        let from_change = Bump { added: vec![], change: Some(Sat(95_480)), fee: Sat(226 * 20) };
        assert_eq!(bump(200_000, 20, &policy, &[50_000]), Ok(from_change));
        let from_coin =
            Bump { added: vec![coin(50_000)], change: Some(Sat(44_440)), fee: Sat(374 * 20) };
        assert_eq!(bump(101_920, 20, &policy, &[4000, 50_000, 900_000]), Ok(from_coin));
        assert_eq!(bump(101_920, 20, &policy, &[]), Err(NoBump::NoCoin));
        assert_eq!(bump(104_000, 20, &policy, &[50_000]).unwrap().change, None);
    }

    #[test]
    fn the_cap_limits_a_bump_and_then_refuses_it() {
        let mut policy = Policy::default();
        policy.fees.max_batch_fee = Sat(3000);
        assert_eq!(bump(200_000, 20, &policy, &[]).unwrap().fee, Sat(3000));
        policy.fees.max_batch_fee = Sat(2000);
        assert_eq!(bump(200_000, 20, &policy, &[]), Err(NoBump::Capped));
    }
}
