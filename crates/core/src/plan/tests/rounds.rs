//! Which payouts go together, and by which step.

use super::*;
use crate::plan::steps::{Action, Outcome, Selection};

fn steps(batch: &Batch) -> Vec<(Selection, &'static str)> {
    batch.trials.iter().map(|trial| (trial.step, trial.outcome.into())).collect()
}

/// Sixty payouts, and coins that can pay about ten each.
fn exchange() -> Case {
    let mut rng = rand::rngs::SmallRng::seed_from_u64(3);
    let queue = (0..60).map(|key| due(key, rng.random_range(100_000..2_000_000))).collect();
    let mut coins: Vec<i64> = (0..20).map(|_| rng.random_range(9_000_000..12_000_000)).collect();
    coins.extend([100_000_000; 12]);
    let mut case = Case { queue, coins, blocks: moving(500, 15, 25), ..Case::in_batches_of(5) };
    case.recent =
        Recent { outflow: Sat(1_000_000_000), payouts: 1000, batches: 200, ..case.recent };
    case
}

#[test]
fn a_due_payout_takes_the_most_urgent_others_along() {
    let queue = [(1, 30), (2, 1), (3, 0), (4, 1)]
        .map(|(key, due_in)| payout(key, 50_000, Priority::Normal, due_in));
    assert_eq!(Case { queue: queue.to_vec(), ..Case::in_batches_of(3) }.keys(), [[3, 2, 4]]);
    assert!(Case { queue: queue[..2].to_vec(), ..Case::in_batches_of(3) }.keys().is_empty());
}

#[test]
fn patient_payouts_ride_at_an_urgent_rate_only_if_that_is_cheaper() {
    let lows =
        |count, due_in| (1..=count).map(move |key| payout(key, 50_000, Priority::Low, due_in));
    let with = |lows: Vec<Request>| {
        Case {
            queue: [vec![payout(0, 50_000, Priority::High, 0)], lows].concat(),
            ..Case::default()
        }
        .keys()
    };
    assert_eq!(with(lows(19, 30).collect()), [[0]]);
    assert_eq!(with(lows(1, 1).collect()), [[0, 1]]);
}

#[test]
fn the_last_coin_goes_to_a_high_payout_before_patient_ones_that_fell_due_earlier() {
    let overdue = Request { due_at: NOW - BLOCK_INTERVAL, ..payout(1, 50_000, Priority::Low, 0) };
    let queue = vec![overdue, payout(2, 50_000, Priority::High, 0)];
    assert_eq!(Case { queue, coins: vec![100_000_000], ..Case::in_batches_of(1) }.keys(), [[2]]);
}

#[test]
fn knapsack_is_taken_while_its_price_is_no_more_than_fallbacks() {
    let with_coin = |fee: i64| {
        let coins = vec![100_000_000, 500_000 + fee];
        Case { coins, queue: vec![due(1, 500_000)], ..Case::in_batches_of(1) }.only_choice().batch
    };
    let exact = with_coin(192 * 17);
    assert_eq!((exact.method, exact.fee, exact.change.len()), (Method::Knapsack, Sat(192 * 17), 0));
    assert_eq!(exact.trials[0].outcome, Outcome::Taken(exact.saving));
    assert!(exact.saving > Sat(34 * 17), "it also saves spending the change one day");

    let methods: Vec<Method> = (17..60).map(|rate| with_coin(192 * rate).method).collect();
    assert!(methods.is_sorted() && methods.ends_with(&[Method::Fallback]), "{methods:?}");
    let tried = steps(&with_coin(192 * 60));
    assert_eq!(
        tried,
        [
            (Selection::Knapsack, "no_fit"),
            (Selection::Leverage, "no_second"),
            (Selection::Fallback, "taken")
        ]
    );
}

#[test]
fn leverage_holds_payouts_that_have_time_for_a_second_without_change() {
    let choices = exchange().choices();
    let first = &choices.iter().find(|choice| choice.batch.second.is_some()).unwrap().batch;
    let second = first.second.as_ref().unwrap();
    assert_eq!((second.payouts.len(), second.change.len()), (5, 0));
    assert_eq!(first.change[0] + total_value(&second.inputs), second.amount() + second.fee);

    let mut hurried = exchange();
    hurried.queue.iter_mut().for_each(|request| request.deadline = TIP + 1);
    let choices = hurried.choices();
    assert!(choices.iter().all(|choice| choice.batch.second.is_none()));
    assert!(
        choices
            .iter()
            .any(|choice| steps(&choice.batch).contains(&(Selection::Leverage, "no_time")))
    );
}

#[test]
fn the_strategy_says_which_steps_are_tried() {
    for (strategy, count) in [
        (Strategy::Fallback, 1),
        (Strategy::Knapsack, 2),
        (Strategy::Leverage, 3),
        (Strategy::Regroup, 4),
    ] {
        let mut case = Case { queue: vec![due(1, 50_000)], ..Case::default() };
        case.policy.strategy = strategy;
        assert_eq!(case.only_choice().batch.trials.len(), count, "{strategy:?}");
    }
}

#[test]
fn regrouping_keeps_the_most_urgent_and_leaves_no_due_payout_behind() {
    let keys = |due: i64| {
        let request =
            |key| payout(key, 100_000 * key * key, Priority::Normal, u32::from(key > due) * 5);
        let coins = vec![100_000 + 1_600_000 + 226 * 19, 90_000_000];
        let mut case =
            Case { coins, queue: (1..5).map(request).collect(), ..Case::in_batches_of(2) };
        case.policy.strategy = Strategy::Regroup;
        case.keys()
    };
    assert_eq!(keys(1), [[1, 4]]);
    assert_eq!(keys(2), [[1, 2]]);
    assert_eq!(keys(4), [[1, 4], [2, 3]]);
}

#[test]
fn a_held_second_is_released_unless_starting_over_is_cheaper() {
    let finality = |rate: i64, blocks_left: Height, is_parent_confirmed| {
        let second = Request { deadline: TIP + blocks_left, ..due(2, 300_000) };
        let change = coin(1, 300_000 + 192 * rate);
        let first = unconfirmed(
            1,
            &[due(1, 200_000)],
            &[coin(0, 200_000 + 226 * 20 + change.value.0)],
            vb(20),
        );
        let (fee, since, inputs) = (Sat(192 * rate), NOW, vec![change]);
        let held = Held {
            id: BatchId(2),
            parent: first.id,
            payouts: vec![second],
            inputs,
            fee,
            since: Some(since),
            is_parent_confirmed,
        };
        let unconfirmed = if is_parent_confirmed { Vec::new() } else { vec![first] };
        let plan = Case { held: vec![held], unconfirmed, ..Case::in_batches_of(1) }.plan();
        (plan.dissolve.len(), plan.steps.first().map(|step| step.choices[0].action))
    };
    let anew = (1, Some(Action::New { parent: None }));
    assert_eq!(finality(17, 5, true), (0, Some(Action::Release(BatchId(2)))));
    assert_eq!(finality(21, 6, false), (0, None));
    assert_eq!([finality(70, 5, true), finality(17, 1, true), finality(17, 1, false)], [anew; 3]);
}

#[test]
fn a_batch_without_change_is_topped_up_with_a_coin_that_it_lacked() {
    let host = unconfirmed(1, &[due(1, 500_000)], &[coin(0, 500_000 + 192 * 15)], vb(15));
    let case = Case { unconfirmed: vec![host], queue: vec![due(2, 70_000)], ..Case::default() };
    let Choice { action, batch } = case.only_choice();
    assert_eq!((action, batch.payouts.len()), (Action::Replace(BatchId(1)), 2));
    assert_eq!(batch.inputs.iter().map(|coin| coin.id).collect::<Vec<_>>(), [0, 10_005]);
    assert_eq!(steps(&batch).last(), Some(&(Selection::TopUp, "taken")));
}

#[test]
fn a_recipient_bears_no_more_than_its_payout_would_cost_alone() {
    let bearer = Request { bears_fee: true, ..due(2, 100_000) };
    let borne = |queue: Vec<Request>| {
        let batch =
            Case { queue, coins: vec![100_000; 300], ..Case::default() }.choices().remove(0).batch;
        Sat(100_000) - batch.payouts.iter().find(|request| request.bears_fee).unwrap().output.amount
    };
    let alone = borne(vec![bearer]);
    assert!(alone > Sat::ZERO && borne(vec![due(1, 20_000_000), bearer]) <= alone + Sat(34 * 30));
    assert!(borne(vec![due(1, 20_000_000), bearer]) <= Sat(226 * 30));
}
