//! Second payments that are easy to miss.

use super::*;

#[tokio::test]
async fn a_doubtful_output_becomes_a_finding_once_its_payout_confirms() {
    let mut it = Script::new().await;
    it.fund([900_000]);
    let (payout, batch) = it.send(to(0, 100_000)).await;
    let [coin] = it.fund([800_000]);
    it.lock(true);
    let by_hand = it.by_hand(&[coin], &[payout], Amounts::Exact);
    it.mine_for_good(&[by_hand]);
    it.run().await;
    assert!(
        it.is_blocked_for(payout, BlockReason::Duplicate).await && !it.has_finding(by_hand).await
    );
    it.mine(&[batch]);
    it.run().await;
    assert!(it.has_finding(by_hand).await);
    it.end().await;
}

#[tokio::test]
async fn a_second_payment_that_is_final_at_first_sight_is_reported() {
    let mut it = Script::with(&["selection.top_up = false"]).await;
    let [coin] = it.fund([104_000]);
    let (payout, older) = it.send(to(0, 100_000)).await;
    let [added] = it.fund([900_000]);
    it.bump_to(payout, 90).await;
    let newer = it.txid(payout).await;
    assert!(it.spends(newer, coin) && it.spends(newer, added));
    let by_hand = it.by_hand(&[added], &[payout], Amounts::Exact);
    it.fund([800_000]);
    it.run().await;
    // Resending another batch makes the cycle load its ledger anew, without what is final.
    let (_, other) = it.send(to(1, 500_000)).await;
    it.mine_for_good(&[by_hand, older]);
    it.world().evict(|_, txid| txid == other);
    it.run().await;
    assert!(it.has_finding(older).await || it.has_finding(by_hand).await);
    it.end().await;
}

#[tokio::test]
async fn a_part_payment_by_hand_is_a_finding_although_the_clock_is_a_day_ahead() {
    let mut it = Script::new().await;
    it.fund([900_000]);
    it.step_clock(24);
    let (payout, batch) = it.send(to(0, 100_000)).await;
    it.mine(&[batch]);
    let by_hand = it.by_hand(&[], &[payout], Amounts::Short);
    it.mine(&[by_hand]);
    assert!(it.view(payout).await.created_at > it.world().now);
    it.run().await;
    assert!(it.has_finding(by_hand).await);
    it.end().await;
}

#[tokio::test]
async fn the_payment_of_a_cancelled_payout_is_a_finding() {
    let mut it = Script::new().await;
    it.fund([900_000]);
    it.run().await;
    let payout = it.pay(to(0, 100_000)).await;
    it.cancel(payout).await.unwrap();
    let by_hand = it.by_hand(&[], &[payout], Amounts::Exact);
    assert_eq!(it.state(payout).await, PayoutState::Cancelled);
    it.mine(&[by_hand]);
    it.run().await;
    assert!(it.has_finding(by_hand).await);
    it.end().await;
}

#[tokio::test]
async fn a_payout_that_a_mined_batch_leaves_to_a_hand_payment_has_a_reason() {
    let mut it = Script::new().await;
    it.fund([150_000]);
    let (_, older) = it.send(to(0, 100_000)).await;
    let [added] = it.fund([900_000]);
    let (newcomer, newer) = it.send(to(1, 100_000)).await;
    assert!(it.spends(newer, added) && it.world().share_a_coin(older, newer));
    let by_hand = it.by_hand(&[added], &[newcomer], Amounts::Exact);
    it.mine_for_good(&[older]);
    it.run().await;
    let view = it.view(newcomer).await;
    assert!(view.txid == Some(by_hand.to_string()) && view.reason.is_some(), "{view:?}");
    it.end().await;
}

#[tokio::test]
async fn a_mined_batch_that_left_a_payout_out_keeps_its_reason_through_a_reorg() {
    let mut it = Script::with(&["chain.confirmations = 2"]).await;
    it.fund([900_000]);
    let (_, older) = it.send(to(0, 100_000)).await;
    let (left_out, newer) = it.send(to(1, 100_000)).await;
    assert!(it.world().share_a_coin(older, newer));
    let batch = it.view(left_out).await.batch.unwrap();
    it.pause(true).await.unwrap();
    it.mine(&[older]);
    it.run().await;
    let reason = it.store.batch(batch).await.unwrap().unwrap().reason;
    it.world().undo_block();
    it.mine(&[]);
    it.mine(&[older]);
    it.run().await;
    assert!(reason.is_some());
    assert_eq!(it.store.batch(batch).await.unwrap().unwrap().reason, reason);
    it.end().await;
}

#[tokio::test]
async fn a_hand_payment_that_takes_no_fee_from_a_bearer_is_no_second_payment() {
    let mut it = Script::new().await;
    let [coin] = it.fund([900_000]);
    let bearer = Owed { bears_fee: true, ..Owed::new(to(0, 100_000), Priority::High) };
    let payouts = [it.submit_one(bearer).await, it.pay(to(0, 200_000)).await];
    it.run().await;
    assert!(it.view(payouts[0]).await.received_sat.is_some_and(|it| it < Sat(100_000)));
    let by_hand = it.by_hand(&[coin], &payouts, Amounts::Merged);
    it.mine(&[by_hand]);
    it.run().await;
    for payout in payouts {
        it.mark_paid(payout, by_hand).await;
    }
    it.end().await;
}

#[tokio::test]
async fn dismissing_history_leaves_a_second_payment_that_was_booked() {
    let mut it = Script::new().await;
    it.fund([900_000]);
    let (payout, batch) = it.send(to(0, 100_000)).await;
    let change = it.world().own_outputs(batch).next().unwrap();
    let outputs = vec![to(0, 100_000), to(1, 7000)];
    let by_hand = it.pay_outputs(vec![change], outputs, &[payout]).unwrap();
    it.run().await;
    it.mark_paid(payout, by_hand).await;
    it.mine(&[batch, by_hand]);
    it.run().await;
    it.dismiss_history().await.unwrap();
    it.run().await;
    assert!(it.has_finding(by_hand).await);
    it.end().await;
}

#[tokio::test]
async fn of_two_versions_of_a_hand_payment_the_one_that_can_be_mined_is_shown() {
    let mut it = Script::new().await;
    let [coin] = it.fund([900_000]);
    let [added] = it.fund([200_000]);
    let payout = it.pay(to(0, 100_000)).await;
    let first = it.by_hand(&[coin], &[payout], Amounts::Exact);
    it.run().await;
    it.by_hand(&[coin, added], &[payout], Amounts::Exact);
    it.run().await;
    it.undo_deposit(added);
    it.run().await;
    let shown = it.store.candidates(it.view(payout).await.seq).await.unwrap();
    assert_eq!(Vec::from_iter(shown.iter().map(|it| it.txid)), [first]);
    it.end().await;
}

#[tokio::test]
async fn two_payments_that_only_a_third_conflicts_with_are_both_shown() {
    let mut it = Script::new().await;
    let [one, other] = it.fund([900_000, 800_000]);
    let payout = it.pay(to(0, 100_000)).await;
    let mut versions = Vec::new();
    for coins in [&[one][..], &[one, other], &[other]] {
        versions.push(it.by_hand(coins, &[payout], Amounts::Exact));
        it.run().await;
    }
    let shown = it.store.candidates(it.view(payout).await.seq).await.unwrap();
    assert_eq!(Vec::from_iter(shown.iter().map(|it| it.txid)), [versions[2], versions[0]]);
    it.end().await;
}
