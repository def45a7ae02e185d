//! Transfers to cold storage: the automatic one as an option, and the evacuation.

use super::*;
use crate::plan::outlook::Order;
use crate::plan::steps::Action;

const BTC: i64 = 100_000_000;

fn transfer(amount: i64) -> Request {
    payout(900, amount, Priority::Low, 0)
}

/// An automatic transfer of 3 of these 4 bitcoin stands at 5 sat/vB, and the wallet has nothing else.
fn pending() -> Case {
    let coins: Vec<_> = (0..40).map(|id| coin(id, BTC / 10)).collect();
    let batch = unconfirmed(1, &[transfer(3 * BTC)], &coins, vb(5));
    let batch = Unconfirmed {
        method: Method::Transfer,
        payouts: Vec::new(),
        excess: Some(transfer(3 * BTC)),
        sweep_fee: batch.own.fee - Sat(1000),
        ..batch
    };
    let excess = Excess { batch: Some(batch.id), ..Excess::default() };
    Case { coins: Vec::new(), unconfirmed: vec![batch], excess, ..Case::default() }
}

fn gone(case: Case) -> Case {
    Case { excess: Excess { is_gone: true, ..case.excess }, ..case }
}

fn queued(amount: i64, case: Case) -> Case {
    let excess = Excess { queued: Some(PayoutKey(900)), ..case.excess };
    Case { transfers: vec![transfer(amount)], excess, ..case }
}

#[test]
fn an_automatic_transfer_is_renewed_only_after_a_day_and_within_a_sweeps_caps() {
    let mut case = Case { blocks: moving(500, 200, 300), ..pending() };
    case.market.next_block = Some(vb(250));
    case.unconfirmed[0].signed_at = TIP - 143;
    assert!(case.choices().is_empty());
    case.unconfirmed[0].signed_at = TIP - 144;
    let renewed = case.only_choice().batch;
    assert_eq!((renewed.amount(), renewed.rate), (Sat(3 * BTC), vb(50)));

    let first = queued(BTC, Case { blocks: case.blocks, market: case.market, ..Case::default() });
    assert_eq!(first.only_choice().batch.rate, vb(50));
}

#[test]
fn each_version_moves_only_what_is_still_in_excess() {
    let mut rebuilt = pending();
    rebuilt.unconfirmed[0].order = Some(Order::Rebuild);
    let needy = Case { queue: vec![due(1, 2 * BTC)], ..gone(pending()) };
    for (name, case, paid) in [
        ("a frozen coin is dropped", rebuilt.clone(), vec![3 * BTC]),
        ("that coin made the excess", gone(rebuilt), vec![]),
        ("the excess has ended", gone(pending()), vec![]),
        ("it has shrunk", queued(BTC, gone(pending())), vec![BTC]),
        ("a payout needs its money", needy, vec![2 * BTC]),
    ] {
        let Choice { action, batch } = case.only_choice();
        assert_eq!(action, Action::Replace(BatchId(1)), "{name}");
        assert_eq!(
            Vec::from_iter(batch.payouts.iter().map(|it| it.output.amount.0)),
            paid,
            "{name}"
        );
    }
}

#[test]
fn a_transfer_sweeps_small_coins_only_where_sweeps_are_allowed() {
    let coins = [vec![2 * BTC; 3], vec![1_000_000; 60]].concat();
    let mut case = queued(3 * BTC, Case { coins, ..Case::default() });
    assert!(case.choices()[0].batch.inputs.len() > 60);
    case.policy.consolidation.enabled = false;
    assert_eq!(case.only_choice().batch.inputs.len(), 2);
}

#[test]
fn an_evicted_parent_is_hurried_on_one_coin_whatever_the_limits_of_sweeps() {
    let mut case = Case { blocks: moving(500, 100, 120), ..pending() };
    (case.market.next_block, case.market.mempool_min_fee) = (Some(vb(120)), vb(80));
    let parent = case.unconfirmed.remove(0);
    let child = unconfirmed(2, &[payout(1, 50_000, Priority::High, 0)], &parent.change, vb(40));
    let child =
        Unconfirmed { parents: vec![parent.id], presence: Presence::Absent, ..evicted(child) };
    case.unconfirmed = vec![evicted(parent), child];
    let Choice { action, batch } = case.only_choice();
    assert_eq!((action, batch.inputs.len()), (Action::Replace(BatchId(1)), 1));
    assert!(batch.rate >= vb(120) && batch.payouts.is_empty());
}

#[test]
fn a_child_that_is_out_of_the_mempool_does_not_make_its_parents_take_turns() {
    let urgent = |id| {
        let payouts = [payout(id, 50_000, Priority::High, 0)];
        evicted(unconfirmed(id, &payouts, &[coin(id as usize, BTC)], vb(2)))
    };
    let parents = vec![BatchId(1), BatchId(2)];
    let child = Unconfirmed { parents, presence: Presence::Absent, ..urgent(3) };
    let mut case = Case { unconfirmed: vec![urgent(1), urgent(2), child], ..Case::default() };
    case.market.mempool_min_fee = vb(10);
    assert_eq!(case.keys(), [[1], [2]]);
}

#[test]
fn an_evacuation_takes_every_coin_and_every_sweep_and_awaits_the_change_of_payouts() {
    let part = |(key, &amount): (i64, &Sat)| Request {
        bears_fee: true,
        ..payout(key, amount.0, Priority::High, 0)
    };
    let mut case = Case { coins: vec![1_000_000; 1000], is_paused: true, ..pending() };
    case.unconfirmed.push(unconfirmed(2, &[due(1, 50_000)], &[coin(77, BTC)], vb(20)));
    (case.queue, case.transfers) = (vec![due(2, 50_000)], vec![part((900, &Sat(1)))]);
    let lots = case.plan().evacuation;
    let change = case.unconfirmed[1].returned();
    assert_eq!((lots.len(), lots.iter().copied().sum()), (4, Sat(14 * BTC) + change));

    case.transfers = (900..).zip(&lots).map(part).collect();
    assert_eq!(case.keys(), [[900], [901], [902]]);
    for Choice { batch, .. } in case.choices() {
        assert!(batch.change.is_empty() && batch.rate >= vb(25));
    }
    assert_eq!(case.plan().waiting, [(PayoutKey(903), Wait::Change)]);
    assert!(Case { is_paused: false, ..case }.keys().iter().flatten().all(|&key| key < 900));
}
