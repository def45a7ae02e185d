//! Databases that have lost facts.

use super::*;
use crate::faults::meddle::Meddling;
use crate::faults::mishap::{Mishap, Trigger};
use crate::faults::run::leader;
use crate::ledger::Objection;

async fn with_a_backup() -> Script {
    let mut it = Script::new().await;
    it.fund([900_000, 800_000, 700_000]);
    it.run().await;
    it.back_up().await;
    it
}

/// The whole procedure: `restore`, the client's resubmitting, and `resume`.
async fn recover(it: &mut Script) {
    it.restore().await.unwrap();
    it.resubmit().await.unwrap();
    it.end_restore().await.unwrap();
}

#[tokio::test]
async fn equal_payouts_are_matched_by_count_and_a_forgotten_batch_is_bumped() {
    for is_announced in [true, false] {
        let mut it = with_a_backup().await;
        let (_, mined) = it.send(to(0, 100_000)).await;
        it.mine(&[mined]);
        let (second, pending) = it.send(to(0, 100_000)).await;
        let third = it.pay(to(0, 100_000)).await;
        let cursor = it.store.last_event().await.unwrap();
        it.put_back(is_announced).await.unwrap();
        it.resubmit().await.unwrap();
        it.run().await;
        assert_eq!((it.made(), it.txid(second).await), (2, pending));
        assert_eq!(it.state(third).await, PayoutState::Queued);
        let told = it.store.events(cursor, 100).await.unwrap();
        assert_eq!(told.iter().filter(|event| event.kind == "payout.queued").count(), 3);
        it.end_restore().await.unwrap();
        it.bump_to(second, 60).await;
        assert!(!it.is_in_mempool(pending) && it.is_in_mempool(it.txid(second).await));
        it.end().await;
    }
}

#[tokio::test]
async fn what_was_stopped_since_the_copy_stays_stopped() {
    let mut it = Script::new().await;
    let [coin, _] = it.fund([900_000, 200_000]);
    it.run().await;
    let refunded = it.submit_one(Owed::new(to(0, 100_000), Priority::Low)).await;
    it.back_up().await;
    it.cancel(refunded).await.unwrap();
    let blocked = it.submit_one(Owed::new(to(1, 50_000), Priority::Low)).await;
    it.store.block_by_hand(&[it.view(blocked).await.seq], None, &operator(), it.now).await.unwrap();
    it.pause(true).await.unwrap();
    it.set_frozen(coin, true).await.unwrap();

    it.restore().await.unwrap();
    it.end_restore().await.unwrap();
    it.submit_from(blocked).await.unwrap();
    assert!(it.store.is_paused().await.unwrap());
    assert!(it.is_blocked_for(refunded, BlockReason::Restored).await);
    assert!(it.is_blocked_for(blocked, BlockReason::Manual).await);
    assert!(it.store.freezes_of([coin.txid].into()).await.unwrap().is_frozen(coin));
    it.end().await;
}

/// A copy runs a whole cycle in the middle of ours. Returns whether it has stopped, and whether ours has.
async fn race_with_a_copy(trigger: Trigger) -> [bool; 2] {
    let mut it = Script::new().await;
    it.fund([900_000, 800_000]);
    it.run().await;
    it.pay(to(0, 100_000)).await;
    let mut second = Disk::new().await;
    second.restore(&it.disk.back_up().await).await;
    let rng = StdRng::seed_from_u64(1);
    let mut twin = leader(&it.node, &second.store, &it.settings, rng).await.unwrap();
    let now = it.now;
    let race = Box::pin(async move { twin.run_cycle(now).await.unwrap() });
    it.node.line.plan(trigger, Mishap::Race(race));
    _ = it.daemon.run_cycle(now).await;
    assert_eq!(it.made(), 1, "{trigger:?}");
    [second.store.wallet().await.unwrap().restore.is_some(), it.is_restoring().await.unwrap()]
}

#[tokio::test]
async fn of_two_databases_on_one_wallet_one_stops_before_it_signs() {
    assert_eq!(race_with_a_copy(Trigger::Signature(0)).await, [true, false]);
    for call in 0.. {
        match race_with_a_copy(Trigger::Call(call)).await {
            [true, _] => break,
            stopped => assert_eq!(stopped, [false, true], "at call {call}"),
        }
    }
}

#[tokio::test]
async fn a_payment_that_only_a_rescan_shows_stops_a_cancellation_at_once() {
    let mut it = Script::new().await;
    it.fund([900_000]);
    let payout = it.submit_one(Owed::new(to(0, 100_000), Priority::Low)).await;
    let by_hand = it.by_hand(&[], &[payout], Amounts::Exact);
    it.mine(&[by_hand]);
    it.forget_history();
    it.run().await;
    it.rescan();
    it.cancel(payout).await.unwrap();
    assert_eq!(it.put(payout, Decision::Cancel).await.unwrap(), Some(Objection::MayBePaid));
    it.end().await;
}

#[tokio::test]
async fn a_matched_payout_that_was_also_paid_by_hand_goes_to_a_person() {
    let mut it = with_a_backup().await;
    let (payout, _) = it.send(to(0, 100_000)).await;
    let [coin] = it.fund([600_000]);
    it.by_hand(&[coin], &[payout], Amounts::Exact);
    recover(&mut it).await;
    it.run().await;
    assert!(it.is_blocked_for(payout, BlockReason::Duplicate).await);
    it.end().await;
}

#[tokio::test]
async fn a_forgotten_batch_with_a_fee_bearer_is_bumped_though_a_larger_payout_to_it_waits() {
    let mut it = with_a_backup().await;
    let bearer = Owed { bears_fee: true, ..Owed::new(to(0, 80_000), Priority::High) };
    let bearer = it.submit_one(bearer).await;
    it.run().await;
    let forgotten = it.txid(bearer).await;
    it.submit_one(Owed::new(to(0, 140_000), Priority::Low)).await;
    recover(&mut it).await;
    it.run().await;
    it.bump_to(bearer, 60).await;
    assert!(!it.is_in_mempool(forgotten) && it.is_in_mempool(it.txid(bearer).await));
    it.end().await;
}

#[tokio::test]
async fn what_a_fee_bearer_may_have_had_does_not_count_against_a_twin_of_another_amount() {
    let mut it = with_a_backup().await;
    let (_, forgotten) = it.send(to(0, 50_000)).await;
    it.mine(&[forgotten]);
    let twin = it.submit_one(Owed::new(to(0, 50_000), Priority::Low)).await;
    recover(&mut it).await;
    let bearer = Owed { bears_fee: true, ..Owed::new(to(0, 80_000), Priority::Low) };
    let bearer = it.submit_one(bearer).await;
    it.pay_outputs(Vec::new(), vec![to(0, 79_500)], &[bearer]).unwrap();
    it.run().await;
    assert!(it.is_blocked_for(twin, BlockReason::Duplicate).await);
    assert_eq!(it.put(twin, Decision::ReleaseFrom(BlockReason::Duplicate)).await.unwrap(), None);
    it.end().await;
}

#[tokio::test]
async fn a_matched_payout_goes_to_a_person_while_a_reorg_could_bring_back_a_payment_by_hand() {
    let mut it = with_a_backup().await;
    let (payout, _) = it.send(to(0, 100_000)).await;
    let [coin] = it.fund([600_000]);
    let by_hand = it.by_hand(&[coin], &[payout], Amounts::Exact);
    let elsewhere = it.world().fresh_output(Owner::Stranger, Sat(500_000));
    let rival = it.world().release(&spending(&[coin], vec![elsewhere]), Author::Operator);
    it.mine(&[rival]);
    assert!(!it.is_in_mempool(by_hand));
    recover(&mut it).await;
    it.run().await;
    assert!(it.is_blocked_for(payout, BlockReason::Duplicate).await);
    it.end().await;
}

#[tokio::test]
async fn a_recall_binds_a_payout_in_a_forgotten_batch_that_it_had_gone_on_to() {
    let mut it = Script::new().await;
    it.fund([900_000]);
    let (_, first) = it.send(to(0, 100_000)).await;
    let (newcomer, _) = it.send(to(1, 50_000)).await;
    let batch = it.view(newcomer).await.batch.unwrap();
    it.back_up().await;
    it.mine(&[first]);
    it.run().await;
    let follow_up = it.txid(newcomer).await;
    assert!(it.is_in_mempool(follow_up) && it.view(newcomer).await.batch != Some(batch));

    it.restore().await.unwrap();
    assert_eq!(it.store.order_recall(batch, &operator(), it.now).await.unwrap(), None);
    it.resubmit().await.unwrap();
    it.end_restore().await.unwrap();
    it.run().await;
    assert!(!it.is_in_mempool(follow_up));
    it.end().await;
}

#[tokio::test]
async fn what_was_stopped_during_a_restore_outlives_a_second_one() {
    let mut it = with_a_backup().await;
    let refunded = it.pay(to(0, 100_000)).await;
    it.restore().await.unwrap();
    it.resubmit().await.unwrap();
    it.run().await;
    it.back_up().await;
    it.cancel(refunded).await.unwrap();
    assert_eq!(it.state(refunded).await, PayoutState::Cancelled);
    it.put_back(false).await.unwrap();
    assert!(it.is_blocked_for(refunded, BlockReason::Manual).await);
    it.end().await;
}

#[tokio::test]
async fn nothing_is_cancelled_on_a_wallet_that_nobody_has_vouched_for() {
    let mut it = with_a_backup().await;
    let payout = it.pay(to(0, 100_000)).await;
    it.move_node().await.unwrap();
    it.restore().await.unwrap();
    it.resubmit().await.unwrap();
    assert_eq!(it.put(payout, Decision::Cancel).await.unwrap(), Some(Objection::WalletUnread));
    it.end_restore().await.unwrap();
    it.cancel(payout).await.unwrap();
    assert_eq!(it.state(payout).await, PayoutState::Cancelled);
    it.end().await;
}

#[tokio::test]
async fn a_part_payment_counts_against_the_twin_of_a_matched_payout() {
    let mut it = with_a_backup().await;
    let first = it.submit_one(Owed::new(to(0, 100_000), Priority::Low)).await;
    let (second, sent) = it.send(to(0, 100_000)).await;
    assert_eq!(it.state(first).await, PayoutState::Queued);
    let by_hand = it.by_hand(&[], &[first], Amounts::Short);
    it.mine(&[sent, by_hand]);
    recover(&mut it).await;
    it.run().await;
    let refusal = it.put(second, Decision::Release).await.unwrap();
    assert!(matches!(refusal, Some(Objection::Counted(_))), "{refusal:?}");
    it.end().await;
}

#[tokio::test]
async fn the_rest_of_a_merged_payment_that_a_third_payout_awaits_counts_against_no_twin() {
    let mut it = with_a_backup().await;
    let (first, sent) = it.send(to(0, 100_000)).await;
    let twin = it.submit_one(Owed::new(to(0, 100_000), Priority::Low)).await;
    let third = it.submit_one(Owed::new(to(0, 40_000), Priority::Low)).await;
    let coins: Vec<_> = it.world().inputs(sent).collect();
    let by_hand = it.by_hand(&coins, &[first, third], Amounts::Merged);
    recover(&mut it).await;
    it.run().await;
    it.mark_paid(first, by_hand).await;
    assert_eq!(it.put(twin, Decision::Release).await.unwrap(), None);
    it.mark_paid(third, by_hand).await;
    it.end().await;
}

#[tokio::test]
async fn a_payment_by_hand_approves_a_matched_payout_only_while_it_can_be_mined() {
    let mut it = Script::with(&["controls.approval_above = '120000sat'"]).await;
    let [coin, _] = it.fund([900_000, 800_000]);
    it.run().await;
    it.back_up().await;
    let payout = it.pay(to(0, 200_000)).await;
    it.by_hand(&[coin], &[payout], Amounts::Exact);
    recover(&mut it).await;
    assert_eq!(it.state(payout).await, PayoutState::Sent);
    let change = it.world().fresh_output(Owner::Change, Sat(800_000));
    let rival = it.world().release(&spending(&[coin], vec![change]), Author::Operator);
    it.mine(&[rival]);
    it.run().await;
    assert!(it.is_blocked_for(payout, BlockReason::Approval).await);
    it.end().await;
}

#[tokio::test]
async fn a_forgotten_payment_goes_to_the_twin_that_no_lost_version_could_pay() {
    let mut it = Script::new().await;
    let [coin, _] = it.fund([900_000, 800_000]);
    let (first, sent) = it.send(to(0, 100_000)).await;
    let coin = if it.spends(sent, coin) { coin } else { OutPoint { vout: 1, ..coin } };
    it.back_up().await;
    let change = it.world().fresh_output(Owner::Change, Sat(700_000));
    let rival = it.world().release(&spending(&[coin], vec![change]), Author::Operator);
    it.mine(&[rival]);
    let (second, forgotten) = it.send(to(0, 100_000)).await;
    recover(&mut it).await;
    it.run().await;
    assert_eq!((it.view(first).await.txid, it.txid(second).await, it.made()), (None, forgotten, 2));
    it.end().await;
}

#[tokio::test]
async fn a_twin_that_only_a_replaced_version_pays_is_not_signed_anew() {
    let mut it = with_a_backup().await;
    let (kept, stopped) = (it.pay(to(0, 100_000)).await, it.pay(to(0, 100_000)).await);
    it.run().await;
    it.bump_to(kept, 20).await;
    it.store.block_by_hand(&[it.view(stopped).await.seq], None, &operator(), it.now).await.unwrap();
    it.run().await;
    let made = it.made();
    recover(&mut it).await;
    assert_eq!((made, it.store.count_signed(&[it.view(stopped).await.seq]).await.unwrap()), (3, 1));
    it.end().await;
}

#[tokio::test]
async fn a_forgotten_batch_that_a_reorg_undoes_gets_a_deadline() {
    let mut it = with_a_backup().await;
    let (payout, sent) = it.send(to(0, 100_000)).await;
    it.mine(&[sent]);
    recover(&mut it).await;
    it.world().undo_block();
    it.mine(&[]);
    it.run().await;
    it.run().await;
    assert!(it.view(payout).await.deadline_height.is_some());
    it.end().await;
}

#[tokio::test]
async fn two_forgotten_payments_that_can_both_be_mined_are_not_versions_of_one_batch() {
    let mut it = Script::new().await;
    let coins = it.fund([300_000; 12]);
    it.order_sweep(8).await;
    it.back_up().await;
    let sweep = it.world().mempool[0];
    let swept = Vec::from_iter(coins.into_iter().filter(|&coin| it.spends(sweep, coin)));
    let mut paid = Vec::new();
    for (customer, &coin) in swept[..2].iter().enumerate() {
        let payout = it.submit_one(Owed::new(to(customer, 50_000), Priority::Low)).await;
        paid.push(it.by_hand(&[coin], &[payout], Amounts::Exact).to_string());
    }
    recover(&mut it).await;
    it.run().await;
    let (one, other) = (it.store.find_batch(&paid[0]).await, it.store.find_batch(&paid[1]).await);
    assert_ne!(one.unwrap(), other.unwrap());
    it.end().await;
}

#[tokio::test]
async fn a_match_does_not_lift_the_doubt_that_the_copy_had() {
    let mut it = Script::new().await;
    let [first, second] = it.fund([900_000, 800_000]);
    let payout = it.submit_one(Owed::new(to(0, 90_000), Priority::Low)).await;
    let part = it.by_hand(&[first], &[payout], Amounts::Short);
    it.mine(&[part]);
    it.run().await;
    it.back_up().await;
    it.by_hand(&[second], &[payout], Amounts::Exact);
    recover(&mut it).await;
    it.run().await;
    assert!(it.is_blocked_for(payout, BlockReason::Duplicate).await);
    it.end().await;
}

#[tokio::test]
async fn a_forgotten_variant_that_no_node_relays_is_signed_anew() {
    let mut it = with_a_backup().await;
    let (payout, sent) = it.send(to(0, 100_000)).await;
    it.meddle(Meddling::ChangeTxid);
    assert!(!it.world().is_present(sent));
    it.forget_history();
    it.rescan();
    recover(&mut it).await;
    it.world().undo_block();
    it.mine(&[]);
    it.run().await;
    it.run().await;
    assert!(it.is_in_mempool(it.txid(payout).await));
    it.end().await;
}

#[tokio::test]
async fn a_recalled_payment_is_not_matched_to_the_cancelled_twin() {
    let mut it = with_a_backup().await;
    let cancelled = it.submit_one(Owed::new(to(0, 100_000), Priority::Low)).await;
    let (blocked, _) = it.send(to(0, 100_000)).await;
    it.cancel(cancelled).await.unwrap();
    it.store.block_by_hand(&[it.view(blocked).await.seq], None, &operator(), it.now).await.unwrap();
    it.run().await;
    it.restore().await.unwrap();
    it.submit_from(cancelled).await.unwrap();
    it.end_restore().await.unwrap();
    it.run().await;
    for (payout, signed) in [(cancelled, 0), (blocked, 1)] {
        assert_eq!(it.store.count_signed(&[it.view(payout).await.seq]).await.unwrap(), signed);
    }
    it.end().await;
}

#[tokio::test]
async fn a_replaced_version_that_the_match_does_not_rule_out_blocks_its_payout() {
    let mut it = with_a_backup().await;
    let (payout, first) = it.send(to(0, 100_000)).await;
    let [coin] = it.fund([300_000]);
    it.by_hand(&[coin], &[payout], Amounts::Exact);
    it.run().await;
    assert!(!it.is_in_mempool(first));
    recover(&mut it).await;
    it.run().await;
    assert!(it.is_blocked_for(payout, BlockReason::Duplicate).await);
    it.end().await;
}

#[tokio::test]
async fn a_forgotten_batch_is_bumped_once_the_version_that_had_its_coin_is_dead() {
    let mut it = Script::with(&["selection.top_up = false"]).await;
    let [kept, freed] = it.fund([100_000, 60_000]);
    let (_, first) = it.send(to(0, 120_000)).await;
    assert!(it.spends(first, kept) && it.spends(first, freed));
    it.back_up().await;
    it.fund([90_000]);
    it.set_frozen(freed, true).await.unwrap();
    it.run().await;
    let winner = it.txid(0).await;
    assert!(!it.spends(winner, freed));
    it.set_frozen(freed, false).await.unwrap();
    let payout = it.pay(to(1, 40_000)).await;
    let forgotten = it.by_hand(&[freed], &[payout], Amounts::Exact);
    recover(&mut it).await;
    it.mine_for_good(&[winner]);
    it.run().await;
    it.bump_to(payout, 90).await;
    assert!(!it.is_in_mempool(forgotten) && it.is_in_mempool(it.txid(payout).await));
    it.end().await;
}

#[tokio::test]
async fn a_recall_names_the_ancestor_that_older_miners_do_not_take() {
    let mut it = Script::new().await;
    let [coin] = it.fund([900_000]);
    it.run().await;
    it.back_up().await;
    let change = it.world().fresh_output(Owner::Change, Sat(889_950));
    let cheap = spending(&[coin], vec![change, to(9, 10_000)]);
    let cheap = it.world().offer(&cheap, Author::Operator).unwrap();
    let payout = it.pay(to(0, 100_000)).await;
    it.by_hand(&[OutPoint::new(cheap, 0)], &[payout], Amounts::Exact);
    recover(&mut it).await;
    it.run().await;
    it.recall().await.unwrap();
    it.run().await;
    assert!(it.view(payout).await.reason.unwrap().contains(&cheap.to_string()));
    it.end().await;
}

#[tokio::test]
async fn a_second_payment_is_not_matched_to_the_cancelled_twin() {
    let mut it = with_a_backup().await;
    let cancelled = it.submit_one(Owed::new(to(0, 100_000), Priority::Low)).await;
    it.cancel(cancelled).await.unwrap();
    let (payout, sent) = it.send(to(0, 100_000)).await;
    let second = it.by_hand(&[], &[payout], Amounts::Exact);
    it.mine(&[sent, second]);
    recover(&mut it).await;
    it.run().await;
    assert!(it.is_blocked_for(cancelled, BlockReason::Duplicate).await);
    it.end().await;
}

#[tokio::test]
async fn a_reorg_after_the_restore_blocks_a_matched_payout_that_has_two_payments() {
    let mut it = with_a_backup().await;
    let (payout, sent) = it.send(to(0, 100_000)).await;
    let second = it.by_hand(&[], &[payout], Amounts::Exact);
    it.mine(&[sent]);
    recover(&mut it).await;
    it.run().await;
    assert!(it.has_finding(second).await);
    it.world().undo_block();
    it.mine(&[]);
    it.run().await;
    assert!(it.is_blocked_for(payout, BlockReason::Duplicate).await);
    it.end().await;
}
