//! What is swept automatically, and what happens when a payout needs it.

use super::*;
use crate::plan::steps::Action;

fn with_deposits() -> Case {
    Case { coins: [vec![100_000_000; 4], vec![50_000; 200]].concat(), ..Case::default() }
}

fn swept(case: &Case) -> Vec<i64> {
    case.choices().iter().flat_map(|choice| &choice.batch.inputs).map(|coin| coin.value.0).collect()
}

#[test]
fn a_sweep_bids_what_the_cheapest_blocks_took_in_every_fee_mode() {
    let mut case = Case { blocks: moving(500, 3, 7), ..with_deposits() };
    let by_deadline = case.only_choice().batch;
    assert!(by_deadline.inputs.len() > 190 && (vb(3)..vb(4)).contains(&by_deadline.rate));
    case.policy.fees.bidding = Bidding::Estimate;
    assert_eq!(case.only_choice().batch.fee, by_deadline.fee);
    case.policy.fees.fixed_rate = Some(vb(10));
    assert_eq!(case.only_choice().batch.fee, by_deadline.fee);
}

#[test]
fn nothing_is_swept_that_should_cost_no_more_later() {
    let after = |blocks| swept(&Case { blocks, ..with_deposits() }).len();
    assert_eq!(after(moving(10, 3, 7)), 0, "too few blocks to know what is cheap");
    assert_eq!(after(moving(500, 2, 2)), 0, "a flat market");
    assert_eq!(after(moving(500, 40, 60)), 0, "an expensive market, which this wallet can sit out");

    let mut in_a_spike = Case { blocks: moving(500, 3, 7), ..with_deposits() };
    in_a_spike.market.mempool_min_fee = vb(40);
    assert!(swept(&in_a_spike).is_empty());
}

#[test]
fn a_wallet_that_cannot_wait_sweeps_in_an_expensive_market_too() {
    let mut case =
        Case { blocks: moving(500, 30, 150), coins: vec![2_000_000; 200], ..Case::default() };
    assert!(swept(&case).is_empty());
    (case.recent.outflow, case.recent.payouts) = (Sat(4_000_000_000), 4000);
    assert!(swept(&case).len() >= 90);
}

#[test]
fn coins_that_the_coming_batches_can_use_are_left() {
    let mut case =
        Case { blocks: moving(500, 3, 7), coins: vec![5_000_000; 400], ..Case::default() };
    assert_eq!(swept(&case).len(), 200, "half the balance");
    case.recent =
        Recent { outflow: Sat(1800 * 5_000_000), payouts: 9000, batches: 1800, ..case.recent };
    assert!((15..=100).contains(&swept(&case).len()), "{}", swept(&case).len());
}

fn pending_sweep() -> Unconfirmed {
    let coins: Vec<Coin> = (0..400).map(|id| coin(id, 1_000_000)).collect();
    unconfirmed(1, &[], &coins, vb(2))
}

#[test]
fn a_payout_outbids_a_sweep_only_if_the_mempool_still_has_it() {
    let fee = |sweep| {
        let case = Case {
            unconfirmed: vec![sweep],
            coins: Vec::new(),
            queue: vec![due(1, 500_000)],
            ..Case::default()
        };
        let Choice { action, batch } = case.only_choice();
        assert_eq!(action, Action::Replace(BatchId(1)));
        batch.fee
    };
    assert!(fee(pending_sweep()) > pending_sweep().own.fee);
    assert!(fee(evicted(pending_sweep())) <= Sat(226 * 20));
}

#[test]
fn a_payout_takes_a_sweeps_coins_where_small_ones_would_cost_more() {
    let action = |coins| {
        let mut case = Case {
            unconfirmed: vec![pending_sweep()],
            coins,
            queue: vec![due(1, 20_000_000)],
            ..Case::default()
        };
        case.policy.consolidation.long_term_rate = vb(2);
        case.choices()[0].action
    };
    assert_eq!(action(vec![50_000; 600]), Action::Replace(BatchId(1)));
    assert_eq!(action(vec![900_000; 30]), Action::New { parent: None });
}

#[test]
fn nothing_is_swept_automatically_beside_another_sender() {
    let mut case = Case { blocks: moving(500, 3, 7), retired: 1, ..with_deposits() };
    assert!(!swept(&case).is_empty());
    case.recent.has_other_sender = true;
    assert!(swept(&case).is_empty());
}

#[test]
fn retired_coins_are_swept_to_the_last_but_not_into_a_spike() {
    let mut case = Case { blocks: moving(500, 2, 2), retired: 6, ..Case::default() };
    assert_eq!(swept(&case).len(), 3, "half the balance");
    (case.coins, case.retired) = (vec![900_000_000, 100_000], 1);
    assert_eq!(swept(&case), [900_000_000]);
    case.policy.consolidation.drain_retired = false;
    assert!(swept(&case).is_empty());
    (case.policy.consolidation.drain_retired, case.market.mempool_min_fee) = (true, vb(40));
    assert!(swept(&case).is_empty());
}

#[test]
fn a_late_deposit_to_a_retired_address_waits_a_day_for_others() {
    let coins = [vec![500_000; 2], vec![100_000_000; 4]].concat();
    let mut case = Case { blocks: moving(500, 3, 7), coins, retired: 2, ..Case::default() };
    assert!(swept(&case).is_empty());
    case.recent.retired_for = 144;
    assert_eq!(case.only_choice().batch.inputs.len(), 2);
}

#[test]
fn coins_that_payouts_will_need_sooner_bid_more() {
    let coins = [vec![100_000_000; 4], vec![3_000_000; 60], vec![5_000; 60]].concat();
    let mut case = Case { blocks: moving(1000, 3, 30), coins, ..Case::default() };
    (case.recent.outflow, case.recent.payouts) = (Sat(2_000_000_000), 400);
    let mut sweeps: Vec<_> = case.choices().into_iter().map(|choice| choice.batch).collect();
    sweeps.sort_by_key(|sweep| sweep.rate);
    let sizes: Vec<_> = sweeps.iter().map(|sweep| sweep.inputs[0].value.0).collect();
    assert!(sizes == [5_000, 3_000_000] && sweeps[0].rate < sweeps[1].rate, "{sizes:?}");
}

#[test]
fn a_fee_bearer_loses_its_share_once_beside_a_sweep_with_larger_coins() {
    let case = Case {
        unconfirmed: vec![evicted(pending_sweep())],
        coins: vec![100_000; 30],
        queue: vec![Request { bears_fee: true, ..due(1, 900_000) }],
        ..Case::default()
    };
    let batch = case.choices().remove(0).batch;
    assert!(Sat(900_000) - batch.amount() <= batch.fee, "{batch:?}");
}

#[test]
fn a_sweep_that_cheaper_ones_overtake_gets_a_new_txid_for_the_least_that_replaces_it() {
    let case = |last_blocks: [i64; 2]| {
        let coins: Vec<Coin> = (0..20).map(|id| coin(id, 10_000)).collect();
        let sweep = Unconfirmed { signed_at: TIP - 2, ..unconfirmed(1, &[], &coins, vb(4)) };
        let blocks = [moving(500, 3, 22), last_blocks.map(|rate| Some(vb(rate))).to_vec()].concat();
        Case { blocks, unconfirmed: vec![sweep], ..Case::default() }
    };
    assert!(case([9, 3]).choices().is_empty(), "one block may have come too soon");
    let lost = case([3, 3]);
    let (Choice { action, batch }, old) = (lost.only_choice(), &lost.unconfirmed[0]);
    assert_eq!((action, &batch.inputs), (Action::Replace(old.id), &old.inputs));
    assert!(batch.fee > old.own.fee && batch.fee.0 < old.own.fee.0 * 104 / 100, "{}", batch.fee);
}
