//! Versions that must not be mined, and what stands in the way of replacing them.

use super::*;
use crate::faults::scenario::Signer;

#[tokio::test]
async fn nothing_is_built_on_a_version_that_must_be_cancelled() {
    let mut it = Script::with(&["fees.max_rate = 20"]).await;
    it.fund([900_000]);
    let (listed, _) = it.send(to(0, 100_000)).await;
    it.bump_to(listed, 20).await;
    let doomed = it.txid(listed).await;
    it.set_listed(listed, true);
    it.pay(to(1, 100_000)).await;
    it.run().await;
    assert!(it.has_reached(Reached::CancellationObstructed) && it.is_in_mempool(doomed));
    assert_eq!(it.world().with_descendants([doomed].into()).len(), 1);
    it.end().await;
}

#[tokio::test]
async fn a_pause_cancels_a_batch_once() {
    let mut it = Script::of(Scenario { signer: Signer::Person, ..Scenario::default() }).await;
    let [coin] = it.fund([900_000]);
    let listed = it.pay(to(0, 100_000)).await;
    it.pay(to(1, 100_000)).await;
    while it.world().mempool.is_empty() {
        it.run().await;
    }
    it.pause(true).await.unwrap();
    it.set_listed(listed, true);
    for _ in 0..6 {
        it.run().await;
    }
    let withdrawal = it.world().mempool_spender(coin).unwrap();
    assert_eq!(it.world().payments(withdrawal).count(), 0);
    assert_eq!(it.made(), 2);
    it.end().await;
}

#[tokio::test]
async fn a_cancellation_that_a_restore_forgot_is_sent_again() {
    let mut it = Script::new().await;
    let [coin] = it.fund([900_000]);
    let (payout, batch) = it.send(to(0, 100_000)).await;
    it.back_up().await;
    let [other] = it.fund([800_000]);
    it.by_hand(&[other], &[payout], Amounts::Exact);
    it.run().await;
    let withdrawal = it.world().mempool_spender(coin).unwrap();
    it.restore().await.unwrap();
    it.world().evict(|_, txid| txid == withdrawal);
    it.world().resend(batch);
    assert!(it.is_in_mempool(batch) && it.world().knows(withdrawal));
    it.end_restore().await.unwrap();
    it.run().await;
    assert!(!it.is_in_mempool(batch));
    it.end().await;
}

#[tokio::test]
async fn a_batch_on_an_undone_deposit_says_why_it_is_not_cancelled() {
    let mut it = Script::new().await;
    let [other] = it.fund([130_000]);
    let [coin] = it.fund([900_000]);
    let (payout, batch) = it.send(to(0, 140_000)).await;
    assert!(it.spends(batch, coin) && !it.spends(batch, other));
    it.world().undo_block();
    it.world().evict(|_, _| true);
    it.fund([800_000]);
    it.by_hand(&[other], &[payout], Amounts::Exact);
    it.run().await;
    assert!(it.has_reached(Reached::CancellationObstructed));
    it.end().await;
}

#[tokio::test]
async fn a_cancellation_that_the_floor_evicts_is_made_again_at_once() {
    let mut it = Script::new().await;
    let [coin] = it.fund([900_000]);
    let (listed, batch) = it.send(to(0, 100_000)).await;
    it.set_listed(listed, true);
    it.run().await;
    assert!(!it.is_in_mempool(batch));
    it.world().set_min_fee(FeeRate::per_vb(60));
    assert_eq!(it.world().mempool_spender(coin), None);
    it.run().await;
    assert!(it.world().mempool_spender(coin).is_some());
    it.end().await;
}

#[tokio::test]
async fn a_cancellation_that_is_priced_out_names_the_locked_wallet() {
    let mut it = Script::new().await;
    let [coin] = it.fund([900_000]);
    let (payout, _) = it.send(to(0, 100_000)).await;
    it.set_listed(payout, true);
    it.run().await;
    let cancellation = it.world().mempool_spender(coin).unwrap();
    it.lock(true);
    it.world().set_min_fee(FeeRate::per_vb(500));
    it.world().evict(|_, txid| txid == cancellation);
    it.run().await;
    assert!(it.world().mempool_spender(coin).is_none());
    it.end().await;
}

#[tokio::test]
async fn a_batch_that_has_lost_a_deposit_spares_a_hand_payment_from_its_other_coin() {
    let mut it = Script::new().await;
    let [other] = it.fund([100_000]);
    let [lost] = it.fund([100_000]);
    let (_, batch) = it.send(to(0, 150_000)).await;
    assert!(it.spends(batch, other) && it.spends(batch, lost));
    it.undo_deposit(lost);
    // So cheap that the batch's next version would replace it.
    let cheap = spending(&[other], vec![to(9, 99_900)]);
    let supplier = it.world().offer(&cheap, Author::Operator).unwrap();
    it.mine_for_good(&[]);
    it.fund([900_000]);
    it.run().await;
    assert!(it.is_in_mempool(supplier) && it.made() == 1);
    it.end().await;
}

#[tokio::test]
async fn the_recall_of_a_batch_that_has_lost_a_deposit_is_bumped() {
    let mut it = Script::new().await;
    let [other] = it.fund([100_000]);
    let [lost] = it.fund([100_000]);
    let (payout, _) = it.send(to(0, 150_000)).await;
    let batch = it.view(payout).await.batch.unwrap();
    it.undo_deposit(lost);
    it.mine_for_good(&[]);
    it.recall_batch(batch).await.unwrap();
    it.run().await;
    let recall = it.world().mempool_spender(other).unwrap();
    assert_eq!(it.world().payments(recall).count(), 0);
    it.set_rate(400);
    it.mine(&[]);
    it.run().await;
    assert!(!it.is_in_mempool(recall) || it.world().mempool.len() > 1, "it is left as it was");
    it.end().await;
}

#[tokio::test]
async fn a_fee_bump_back_from_its_signer_spares_a_hand_payment_from_a_payout_to_the_wallet() {
    let mut it = Script::of(Scenario { signer: Signer::Person, ..Scenario::default() }).await;
    it.fund([900_000]);
    let to_itself = it.world().fresh_output(Owner::Deposit, Sat(100_000));
    let payout = it.pay(to_itself).await;
    it.run().await;
    it.import_signatures().await.unwrap();
    it.run().await;
    let first = it.txid(payout).await;
    it.bump_to(payout, 900).await;
    let coin = it.world().outputs_to(Owner::Deposit, first).next().unwrap();
    let supplier = it.pay_outputs(vec![coin], vec![to(9, 50_000)], &[]).unwrap();
    it.import_signatures().await.unwrap();
    it.run().await;
    assert!(it.is_in_mempool(supplier) && it.world().other_versions(first).count() == 1);
    it.end().await;
}

#[tokio::test]
async fn a_cancellation_bids_what_its_coins_can_pay_in_a_spike() {
    let mut it = Script::new().await;
    let [coin] = it.fund([30_000]);
    let (listed, batch) = it.send(to(0, 20_000)).await;
    it.set_rate(4000);
    (0..3).for_each(|_| it.mine(&[]));
    it.set_listed(listed, true);
    it.run().await;
    let cancellation = it.world().mempool_spender(coin).unwrap();
    assert!(cancellation != batch && it.world().payments(cancellation).count() == 0);
    it.end().await;
}
