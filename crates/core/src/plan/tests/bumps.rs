//! Bids among full mempools, and peers and miners that ask more than our node does.

use super::*;
use crate::plan::outlook::{Descendant, Owner};
use crate::plan::steps::Action;

fn batch_of(priority: Priority, blocks_left: Height, rate: FeeRate) -> Unconfirmed {
    let request = Request { deadline: TIP + blocks_left, ..payout(1, 400_000, priority, 0) };
    unconfirmed(1, &[request], &[coin(0, 50_000_000)], rate)
}

fn in_a_spike(unconfirmed: Vec<Unconfirmed>) -> Case {
    let mut case = Case { unconfirmed, coins: Vec::new(), ..Case::default() };
    (case.market.mempool_min_fee, case.market.next_block) = (vb(60), Some(vb(80)));
    case
}

#[test]
fn a_thin_mempool_holds_a_bid_down_only_as_far_as_blocks_bear_it_out() {
    let bid = |is_signed_by_hand, empty_blocks| {
        let mut case = Case { is_signed_by_hand, queue: vec![due(1, 50_000)], ..Case::default() };
        case.market.next_block = Some(RELAY_RATE);
        case.blocks.extend(vec![None; empty_blocks]);
        case.only_choice().batch.rate
    };
    assert!(bid(false, 0) >= vb(10) && bid(true, 0) >= vb(18) && bid(true, 1) >= vb(18));
    assert!(bid(false, 1) < vb(1) && bid(true, 6) < vb(1));
}

#[test]
fn no_bid_is_below_min_rate() {
    let mut case = Case { queue: vec![due(1, 50_000)], ..Case::default() };
    case.policy.fees.min_rate = Some(vb(44));
    assert_eq!(case.only_choice().batch.fee, Sat(226 * 44));
}

#[test]
fn a_bid_with_time_stays_out_of_a_full_mempool_and_returns_for_its_deadline() {
    let out = |blocks_left| in_a_spike(vec![evicted(batch_of(Priority::Low, blocks_left, vb(12)))]);
    assert!(out(30).choices().is_empty());
    assert!(out(2).only_choice().batch.rate >= vb(80));
}

#[test]
fn a_high_payout_is_signed_before_the_fee_bumps_of_patient_batches() {
    let late = evicted(batch_of(Priority::Low, 2, vb(12)));
    let (queue, coins) = (vec![payout(2, 70_000, Priority::High, 0)], vec![1_000_000]);
    assert_eq!(Case { queue, coins, ..in_a_spike(vec![late]) }.keys(), [[2], [1]]);
}

#[test]
fn a_batch_takes_on_the_deadline_of_what_it_holds_up() {
    let (parent, urgent) =
        (batch_of(Priority::Low, 30, vb(12)), payout(2, 70_000, Priority::High, 0));
    let child = Unconfirmed {
        parents: vec![parent.id],
        ..unconfirmed(2, &[urgent], &parent.change, vb(30))
    };
    let with_child = in_a_spike(vec![evicted(parent.clone()), evicted(child)]);
    let in_the_way = in_a_spike(vec![Unconfirmed { holds_up: vec![urgent], ..parent.clone() }]);
    let with_the_change = Case { queue: vec![urgent], ..in_a_spike(vec![evicted(parent)]) };
    for case in [with_child, in_the_way, with_the_change] {
        let Choice { action, batch } = case.only_choice();
        assert!(action == Action::Replace(BatchId(1)) && batch.rate >= vb(80), "{batch:?}");
    }
}

#[test]
fn a_replacement_that_a_cap_keeps_below_the_min_fee_is_not_made() {
    let mut case = in_a_spike(vec![evicted(batch_of(Priority::High, 1, vb(12)))]);
    case.policy.fees.max_batch_fee = Sat(226 * 60);
    assert_eq!(case.only_choice().batch.fee, Sat(226 * 60));
    case.policy.fees.max_batch_fee = Sat(226 * 59);
    let plan = case.plan();
    assert!(plan.steps.is_empty() && plan.not_bumped == [(BatchId(1), NotBumped::MaxBatchFee)]);
}

#[test]
fn an_order_for_a_batch_whose_parent_is_evicted_points_to_that_parent() {
    let parent = batch_of(Priority::High, 1, vb(12));
    let child = unconfirmed(2, &[payout(2, 70_000, Priority::High, 0)], &parent.change, vb(30));
    let order = Some(super::outlook::Order::Rebuild);
    let child = Unconfirmed { parents: vec![parent.id], order, ..child };
    let plan = in_a_spike(vec![Unconfirmed { order, ..evicted(parent) }, evicted(child)]).plan();
    assert_eq!(plan.not_bumped, [(BatchId(2), NotBumped::ParentAbsent)]);
}

#[test]
fn a_cancellation_goes_before_a_relatives_fee_bump() {
    use super::outlook::{AskedRate, Order};
    let parent = batch_of(Priority::High, 1, vb(12));
    let child = unconfirmed(2, &[payout(2, 70_000, Priority::High, 0)], &parent.change, vb(30));
    let child = Unconfirmed { parents: vec![parent.id], order: Some(Order::Rebuild), ..child };
    let parent = Unconfirmed { order: Some(Order::Bump(AskedRate::Exactly(vb(90)))), ..parent };
    let plan = in_a_spike(vec![parent, child]).plan();
    assert_eq!(plan.not_bumped, [(BatchId(1), NotBumped::Relative)]);
}

#[test]
fn a_bid_that_no_peer_fetches_goes_straight_to_what_older_nodes_relay() {
    let case = |is_unbroadcast| {
        let batch =
            Unconfirmed { is_unbroadcast, ..batch_of(Priority::Normal, 5, FeeRate::per_kvb(200)) };
        let mut case = Case { unconfirmed: vec![batch], ..Case::default() };
        (case.blocks, case.market.next_block) =
            (vec![Some(FeeRate::per_kvb(200)); 100], Some(RELAY_RATE));
        case
    };
    assert!(case(false).choices().is_empty());
    assert_eq!(case(true).only_choice().batch.rate, vb(1));
}

#[test]
fn a_bid_that_cheaper_ones_overtake_is_replaced_by_the_older_increment_within_reason() {
    let case = |rate, waited| {
        let batch =
            Unconfirmed { signed_at: TIP - waited, ..batch_of(Priority::Normal, 4, vb(rate)) };
        Case { unconfirmed: vec![batch], ..Case::default() }
    };
    assert!(case(31, 1).choices().is_empty(), "one block may have come too soon");
    let Choice { action, batch } = case(31, 2).only_choice();
    assert_eq!((action, batch.fee), (Action::Replace(BatchId(1)), Sat(226 * 32)));
    let futile = case(200, 2).plan();
    assert!(futile.steps.is_empty() && futile.not_bumped == [(BatchId(1), NotBumped::Unrelayed)]);

    let in_place_of = |fee| {
        let mut case = case(200, 2);
        case.unconfirmed[0].replaced_fee = Some(Sat(fee));
        case.choices().pop().map(|choice| choice.batch.fee)
    };
    let fees = [226 * 199, 226 * 200 - 23, 226 * 300].map(in_place_of);
    assert_eq!(fees, [None, Some(Sat(226 * 201)), Some(Sat(226 * 301))]);
}

#[test]
fn a_bid_that_older_miners_lack_and_that_cannot_be_replaced_gets_a_reason_and_no_child() {
    let mut batch = batch_of(Priority::Normal, 1, FeeRate::per_kvb(500));
    let own = Package { count: 1, weight: batch.own.weight, fee: Sat(30) };
    let with_ancestors = own.plus(batch.own);
    let by_hand = Descendant { owner: Owner::Operator, own, with_ancestors, entered_at: TIP - 1 };
    batch.presence =
        Presence::InMempool(Cluster { ancestors: Package::NONE, descendants: vec![by_hand] });
    batch.is_unbroadcast = true;
    let plan = Case { unconfirmed: vec![batch], ..Case::default() }.plan();
    assert!(plan.steps.is_empty());
    assert_eq!(plan.not_bumped, [(BatchId(1), NotBumped::OperatorPayment)]);
}

#[test]
fn a_batch_without_change_is_bumped_only_near_its_deadline() {
    let case = |blocks_left, spare: i64| {
        let request = Request { deadline: TIP + blocks_left, ..due(1, 500_000) };
        let batch = unconfirmed(1, &[request], &[coin(0, 500_000 + 192 * 9 + spare)], vb(9));
        Case { unconfirmed: vec![batch], ..Case::default() }
    };
    assert!(case(3, 0).choices().is_empty());
    assert_eq!(case(3, 100_000).only_choice().batch.inputs.len(), 1);
    assert_eq!(case(2, 0).only_choice().batch.inputs.len(), 2);
}

#[test]
fn the_mempool_is_read_only_when_a_bid_depends_on_it() {
    let needs = |case: Case| case.with_outlook(|outlook| needs_mempool(&case.policy, outlook));
    let queued = |due_in| Case {
        queue: vec![payout(1, 50_000, Priority::Normal, due_in)],
        ..Case::default()
    };
    let sent =
        |left| Case { unconfirmed: vec![batch_of(Priority::Low, left, vb(15))], ..Case::default() };
    assert!(!needs(Case::default()) && !needs(queued(1)) && !needs(sent(30)));
    assert!(needs(queued(0)) && needs(sent(2)));
}

#[test]
fn a_cancellation_pays_what_older_miners_ask_and_pays_nobody_if_it_lacks_the_funds() {
    let old = unconfirmed(1, &[due(1, 100_000)], &[coin(1, 500_000)], vb(100));
    let old =
        Unconfirmed { order: Some(super::outlook::Order::Rebuild), pays_stopped: true, ..old };
    let next = |old: Unconfirmed| {
        let case = Case { unconfirmed: vec![old], coins: Vec::new(), ..Case::default() };
        let mut steps = case.plan().steps;
        assert_eq!(steps.len(), 1);
        steps.remove(0).choices.into_iter().map(|it| it.batch).collect::<Vec<_>>()
    };
    let [first, if_refused] = &next(old.clone())[..] else { panic!("not two choices") };
    assert_eq!((first.fee, first.payouts.len()), (old.own.fee + Sat(226), 1));
    assert!(if_refused.payouts.is_empty());
    let short = next(Unconfirmed { inputs: vec![coin(1, 90_000)], ..old });
    assert!(matches!(&short[..], [only] if only.payouts.is_empty()));
}

#[test]
fn a_cancellation_pays_nobody_where_one_more_coin_would_pass_the_fee_cap() {
    let old = unconfirmed(1, &[due(1, 100_000)], &[coin(1, 90_000), coin(2, 500_000)], vb(100));
    let mut policy = Policy::default();
    policy.fees.max_batch_fee = old.own.fee + Sat(1000);
    let old = Unconfirmed {
        order: Some(super::outlook::Order::Rebuild),
        pays_stopped: true,
        inputs: vec![coin(1, 90_000)],
        ..old
    };
    let case = Case { policy, unconfirmed: vec![old], coins: vec![9000; 9], ..Case::default() };
    assert!(case.only_choice().batch.payouts.is_empty());
}

#[test]
fn a_bid_with_no_second_try_suits_the_miners_who_take_nothing_below_one_sat() {
    let bids = |one_strict_in: usize| {
        let rate = |at| Some(FeeRate::per_kvb(if at % one_strict_in == 1 { 1000 } else { 200 }));
        let mut case = Case { blocks: (0..500).map(rate).collect(), ..Case::default() };
        case.market.next_block = Some(FeeRate::per_kvb(150));
        let queue = vec![Request { deadline: TIP + 1, ..payout(1, 50_000, Priority::High, 0) }];
        let sent = vec![Unconfirmed {
            signed_at: TIP,
            ..batch_of(Priority::High, 1, FeeRate::per_kvb(400))
        }];
        [Case { queue, ..case.clone() }, Case { unconfirmed: sent, ..case }]
            .map(|case| case.choices().iter().any(|it| it.batch.rate >= vb(1)))
    };
    assert_eq!([bids(7), bids(500)], [[true; 2], [false; 2]]);
}
