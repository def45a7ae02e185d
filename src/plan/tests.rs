//! The planner's choices of when to send and what to sweep.

use super::*;
use crate::model::{BLOCK_INTERVAL, CoinType};
use crate::select::Pool;

const NOW: Moment = Moment(0);

fn request(key: i64, priority: Priority, blocks_left: u32) -> Request {
    let output =
        Output { amount: Sat(10_000 + key * key * 1000), weight: CoinType::P2PKH.output_weight() };
    Request {
        key: PayoutKey(key),
        output,
        priority,
        due_at: NOW + BLOCK_INTERVAL * blocks_left,
        may_hold: true,
        deadline: 0,
        bears_fee: false,
    }
}

struct Case {
    policy: Policy,
    /// High, normal and low, in sat/vB.
    rates: [i64; 3],
    history: Vec<i64>,
    outflow: Sat,
    coins: Vec<i64>,
}

impl Default for Case {
    fn default() -> Self {
        let (policy, history, outflow) = Default::default();
        Self { policy, rates: [10; 3], history, outflow, coins: vec![10_000_000; 10] }
    }
}

impl Case {
    /// After 200 blocks whose rates jumped about between 1 and 100.
    fn in_a_noisy_market(rate: i64) -> Self {
        let history = (0..200).map(|block| 1 + block * block * block % 211 % 100).collect();
        Self { rates: [rate; 3], history, ..Self::default() }
    }

    fn plan(&self, queue: &[Request]) -> Vec<Batch> {
        let coin = |(id, &value)| Coin { value: Sat(value), kind: CoinType::P2PKH, id };
        let mut pool: Pool = self.coins.iter().enumerate().map(coin).collect();
        let history = self.history.iter().copied().map(FeeRate::per_vb).collect();
        let rate = |priority| Some(FeeRate::per_vb(self.rates[priority as usize]));
        let least = FeeRate::per_kvb(100);
        let outlook = outlook::Outlook {
            now: NOW,
            tip: 0,
            market: Market {
                estimates: PerPriority::from_fn(rate),
                next_block: None,
                floor: least,
                increment: least,
            },
            past: &PastRates::new(Vec::new(), history),
            recent: Recent { outflow: self.outflow, ..Recent::default() },
            is_signed_by_hand: false,
            is_paused: false,
            sweep_order: None,
            queue: queue.to_vec(),
            unconfirmed: Vec::new(),
            held: Vec::new(),
            left_out: Vec::new(),
        };
        let mut policy = self.policy.clone();
        policy.fees.bidding = Bidding::Estimate;
        let steps = decide(&policy, &outlook, &mut pool, || ()).steps;
        steps.into_iter().map(|mut step| step.choices.remove(0).batch).collect()
    }

    fn keys(&self, queue: &[Request]) -> Vec<Vec<i64>> {
        let keys = |batch: &Batch| batch.payouts.iter().map(|request| request.key.0).collect();
        self.plan(queue).iter().map(keys).collect()
    }

    fn swept(&self) -> Vec<i64> {
        self.plan(&[]).iter().flat_map(|batch| &batch.inputs).map(|coin| coin.value.0).collect()
    }
}

#[test]
fn a_due_payout_takes_the_most_urgent_others_along() {
    let case = Case { policy: Policy::default().with_batch_size(3), ..Case::default() };
    let queue =
        [(1, 30), (2, 1), (3, 0), (4, 1)].map(|(key, left)| request(key, Priority::Normal, left));
    assert_eq!(case.keys(&queue), [[3, 2, 4]]);
    assert!(case.keys(&queue[..2]).is_empty());
}

#[test]
fn patient_payouts_ride_at_an_urgent_rate_only_if_that_is_cheaper() {
    let mut queue = vec![request(0, Priority::High, 0)];
    queue.extend((1..20).map(|key| request(key, Priority::Low, 30)));
    assert_eq!(Case { rates: [50, 20, 5], ..Case::default() }.keys(&queue), [[0]]);
    assert_eq!(Case { rates: [11, 10, 10], ..Case::default() }.keys(&queue)[0].len(), 20);
}

#[test]
fn a_payout_goes_early_at_a_low_rate_and_at_its_deadline_at_any() {
    let [early, due] = [12, 0].map(|left| [request(1, Priority::Low, left)]);
    assert_eq!(Case::in_a_noisy_market(2).keys(&early), [[1]]);
    assert!(Case::in_a_noisy_market(60).keys(&early).is_empty());
    assert_eq!(Case::in_a_noisy_market(100).keys(&due), [[1]]);
}

#[test]
fn a_second_transaction_is_priced_by_its_own_payouts() {
    let coins = vec![11_000 + 226 * 50 + 14_000 + 192 * 5, 9_000_000];
    let case = Case {
        policy: Policy::default().with_batch_size(1),
        rates: [50, 20, 5],
        coins,
        ..Case::default()
    };
    let plan = case.plan(&[request(1, Priority::High, 0), request(2, Priority::Low, 30)]);
    assert_eq!(
        plan[0].with_second().map(|part| part.fee.0).collect::<Vec<_>>(),
        [226 * 50, 192 * 5]
    );
}

#[test]
fn regrouping_keeps_the_most_urgent_and_leaves_no_due_payout_behind() {
    let policy = Policy { strategy: Strategy::Regroup, ..Policy::default().with_batch_size(2) };
    let case = Case { policy, coins: vec![11_000 + 26_000 + 2260, 9_000_000], ..Case::default() };
    let queue = |due| {
        (1..5)
            .map(|key| request(key, Priority::Normal, u32::from(key > due) * 5))
            .collect::<Vec<_>>()
    };
    assert_eq!(case.keys(&queue(1)), [[1, 4]]);
    assert_eq!(case.keys(&queue(2)), [[1, 2]]);
    assert_eq!(case.keys(&queue(4)), [[1, 4], [2, 3]]);
}

#[test]
fn a_wallet_that_holds_little_sweeps_sooner_and_its_tiniest_coins_last() {
    let at = |rate, outflow| {
        let coins = [vec![500_000; 100], vec![1500; 20]].concat();
        Case { coins, outflow: Sat(outflow), ..Case::in_a_noisy_market(rate) }.swept()
    };
    let (rich, poor) = (0, 10_000_000_000);
    assert!(at(9, rich).is_empty());
    assert!(at(9, poor).len() > 80 && !at(9, poor).contains(&1500));
    assert!(at(1, rich).contains(&1500) && at(1, poor).contains(&1500));
    assert!(at(49, poor).is_empty());
}

#[test]
fn without_history_nothing_is_swept_and_a_flat_market_must_be_low() {
    let at = |rate, blocks| {
        Case {
            rates: [rate; 3],
            history: vec![rate; blocks],
            coins: vec![50_000; 50],
            ..Case::default()
        }
        .swept()
    };
    assert!(at(1, 0).is_empty() && at(1, 10).is_empty() && at(20, 500).is_empty());
    assert_eq!(at(1, 50).len(), 50 - usize::from(Consolidation::default().keep_coins));
}
