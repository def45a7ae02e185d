//! Holds both solvers against trying every subset.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::leverage::MAX_EXTRA_INPUTS;
use super::*;
use crate::model::{CoinType, FeeRate, ScriptKind};

const SOLVERS: [Solver; 2] = [Solver::Native, Solver::Milp { time_limit: Duration::from_secs(60) }];

#[derive(Debug)]
struct Case {
    coins: Vec<Coin>,
    batch: Vec<Output>,
    others: Vec<Output>,
    terms: Terms,
}

/// Amounts on a coarse grid make ties and equal coins common; the fine ones make near misses.
fn amount(most: i64) -> impl Strategy<Value = Sat> {
    prop_oneof![(1..most / 1000).prop_map(|n| Sat(n * 1000)), (600..most).prop_map(Sat)]
}

fn outputs(count: std::ops::Range<usize>) -> impl Strategy<Value = Vec<Output>> {
    let output = |amount| Output { amount, weight: CoinType::P2PKH.output_weight() };
    prop::collection::vec(amount(12_000).prop_map(output), count)
}

fn case() -> impl Strategy<Value = Case> {
    let coins = prop::collection::vec((amount(20_000), 0..4_usize), 0..8);
    (coins, outputs(1..3), outputs(0..6), 1000..15_000_i64, any::<bool>()).prop_map(
        |(coins, batch, others, rate, mixed)| {
            let kind = |index: usize| ScriptKind::ALL[if mixed { index } else { 0 }].into();
            let coin = |(id, (value, index))| Coin { value, kind: kind(index), id };
            let terms = Terms::new(FeeRate::per_kvb(rate), CoinType::P2PKH, mixed);
            Case { coins: coins.into_iter().enumerate().map(coin).collect(), batch, others, terms }
        },
    )
}

fn subsets<T: Copy>(items: &[T], size: usize) -> Vec<Vec<T>> {
    let subset =
        |mask: u32| (0..items.len()).filter(|i| mask >> i & 1 == 1).map(|i| items[i]).collect();
    (0..1_u32 << items.len())
        .filter(|mask| mask.count_ones() as usize == size)
        .map(subset)
        .collect()
}

impl Case {
    fn inputs(&self, size: usize) -> Vec<Vec<Coin>> {
        let useful =
            self.coins.iter().copied().filter(|coin| self.terms.effective_value(coin) > Sat::ZERO);
        subsets(&useful.collect::<Vec<_>>(), size)
    }

    fn excess(&self, inputs: &[Coin], batch: &[Output]) -> Sat {
        self.terms.total_effective_value(inputs) - self.terms.need(batch, inputs.len())
    }

    fn opt(&self, batch: &[Output]) -> Option<usize> {
        (1..=self.coins.len())
            .find(|&n| self.inputs(n).iter().any(|i| self.excess(i, batch) >= Sat::ZERO))
    }

    fn knapsack(&self, batch: &[Output]) -> Option<Sat> {
        let excesses = self.inputs(self.opt(batch)?).into_iter().map(|i| self.excess(&i, batch));
        excesses.filter(|r| (Sat::ZERO..=self.terms.make_change).contains(r)).min()
    }

    /// The fewest extra inputs, then the least overpayment.
    fn leverage(&self, second: &Second) -> Option<(usize, Sat)> {
        let mut found = Vec::new();
        let firsts = self.inputs(self.opt(&self.batch)?);
        for j2 in second.sizes.clone().flat_map(|size| subsets(&self.others, size)) {
            let most_extra = self.opt(&j2).map_or(usize::MAX, |opt| opt - 1).min(MAX_EXTRA_INPUTS);
            for i2 in (0..=most_extra).flat_map(|extra| self.inputs(extra)) {
                for i1 in firsts.iter().filter(|i1| i1.iter().all(|coin| !i2.contains(coin))) {
                    let change = self.excess(i1, &self.batch) - self.terms.change_fee();
                    let coin = Coin { value: change, kind: CoinType::P2PKH, id: 99 };
                    let r2 = self.excess(&[&i2[..], &[coin]].concat(), &j2);
                    let window = Sat::ZERO..=second.boost.of(self.terms.make_change);
                    if change >= self.terms.dust && window.contains(&r2) {
                        found.push((i2.len(), r2));
                    }
                }
            }
        }
        found.into_iter().min()
    }

    fn selectors(&self, check: impl Fn(Selector)) {
        let pool: UtxoPool = self.coins.iter().copied().collect();
        SOLVERS
            .into_iter()
            .for_each(|solver| check(Selector { pool: &pool, terms: self.terms, solver }));
    }
}

fn assert_balances(funding: &Funding, also_spent: Sat, batch: &[Output]) {
    let inputs: Sat = funding.inputs.iter().map(|coin| coin.value).sum();
    let outputs: Sat = batch.iter().map(|output| output.amount).sum();
    assert_eq!(inputs + also_spent, outputs + funding.change.unwrap_or_default() + funding.fee);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 600,
        rng_seed: RngSeed::Fixed(1911),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn knapsack_overpays_as_little_as_brute_force(case in case()) {
        case.selectors(|selector| {
            assert_eq!(selector.opt(&case.batch), case.opt(&case.batch));
            let funding = selector.knapsack(&case.batch);
            assert_eq!(funding.as_ref().map(|f| f.overpayment), case.knapsack(&case.batch));
            funding.inspect(|funding| assert_balances(funding, Sat::ZERO, &case.batch));
        });
    }

    #[test]
    fn leverage_finds_the_pair_that_brute_force_does(case in case(), least in 1..3_usize, boost in 0..11) {
        let boost = format!("{boost}e-1").parse().unwrap();
        let second = Second { candidates: &case.others, sizes: least..=3, boost, terms: case.terms };
        let expected = case.leverage(&second);
        case.selectors(|selector| {
            let pair = selector.leverage(&case.batch, &second);
            let found = pair.as_ref().map(|pair| (pair.second.inputs.len(), pair.second.overpayment));
            assert_eq!(found, expected, "{:?}", selector.solver);
            let Some(pair) = pair else { return };
            assert_balances(&pair.first, Sat::ZERO, &case.batch);
            assert_balances(&pair.second, pair.first.change.unwrap(), &pick(&case.others, &pair.picked));
            assert!(pair.second.inputs.iter().all(|coin| !pair.first.inputs.contains(coin)));
        });
    }

    #[test]
    fn regrouping_finds_the_batch_that_brute_force_does(case in case(), picks in 0..3_usize) {
        prop_assume!(picks <= case.others.len());
        let opt = case.opt(&[&case.batch, &case.others[..picks]].concat());
        let batches = subsets(&case.others, picks).into_iter().map(|rest| [&case.batch[..], &rest].concat());
        let expected = batches.filter(|b| case.opt(b) == opt).filter_map(|b| case.knapsack(&b)).min();
        case.selectors(|selector| {
            let found = selector.regroup(&case.batch, &case.others, picks);
            assert_eq!(found.map(|(funding, _)| funding.overpayment), expected);
        });
    }

    #[test]
    fn fallback_pays_whenever_anything_can(case in case()) {
        case.selectors(|selector| {
            let funding = selector.fallback(&case.batch);
            assert_eq!(funding.is_some(), case.opt(&case.batch).is_some());
            let Some(funding) = funding else { return };
            assert_balances(&funding, Sat::ZERO, &case.batch);
            assert!(funding.change.is_none_or(|change| change >= case.terms.dust));
            assert!(funding.overpayment < case.terms.dust + case.terms.change_fee());
        });
    }
}

fn p2pkh(coins: &[i64], batch: &[i64], others: &[i64]) -> Case {
    let kind = CoinType::P2PKH;
    let output = |&amount: &i64| Output { amount: Sat(amount), weight: kind.output_weight() };
    Case {
        coins: coins
            .iter()
            .zip(0..)
            .map(|(&value, id)| Coin { value: Sat(value), kind, id })
            .collect(),
        batch: batch.iter().map(output).collect(),
        others: others.iter().map(output).collect(),
        terms: Terms::new(FeeRate::per_vb(10), kind, false),
    }
}

#[test]
fn sizes_and_thresholds_are_the_papers() {
    let case = p2pkh(&[1_000_000], &[10_000, 20_000], &[]);
    assert_eq!((case.terms.dust, case.terms.make_change), (Sat(1820), Sat(340)));
    case.selectors(|s| {
        assert_eq!(s.fallback(&case.batch).unwrap().fee, Sat(10 * (10 + 148 + 3 * 34)))
    });
}

#[test]
fn a_second_transaction_takes_an_extra_input_when_it_would_need_two_anyway() {
    let case = p2pkh(&[100_000, 90_000], &[10_000], &[174_300]);
    let second =
        Second { candidates: &case.others, sizes: 1..=1, boost: Boost::FULL, terms: case.terms };
    case.selectors(|selector| {
        let pair = selector.leverage(&case.batch, &second).unwrap();
        assert_eq!((pair.second.inputs.len(), pair.second.overpayment), (1, Sat(40)));
    });
}

#[test]
fn a_remainder_below_dust_takes_another_coin_or_becomes_fee() {
    let lone = p2pkh(&[13_000], &[10_000], &[]);
    lone.selectors(|s| assert_eq!(s.fallback(&lone.batch).unwrap().fee, Sat(3000)));
    let helped = p2pkh(&[13_000, 9000], &[10_000], &[]);
    helped.selectors(|s| assert_eq!(s.fallback(&helped.batch).unwrap().change, Some(Sat(8260))));
}
