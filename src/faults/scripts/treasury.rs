//! Transfers and frozen coins, where they meet the ledger's rules.

use super::*;
use crate::faults::scenario::{COLD_ADDRESS, COLD_DESCRIPTOR, Signer};

#[tokio::test]
async fn in_a_wallet_of_one_busy_coin_a_transfer_joins_a_batch_and_outlives_its_loss() {
    let mut it = Script::with(&[COLD_ADDRESS]).await;
    it.fund([900_000]);
    let (payout, alone) = it.send(to(0, 300_000)).await;
    it.transfer(Sat(400_000)).await.unwrap();
    it.run().await;
    let joined = it.world().mempool[0];
    assert_eq!(it.world().payments(joined).count(), 2);
    it.mine(&[alone]);
    it.run().await;
    assert_eq!(it.state(payout).await, PayoutState::Confirmed);
    let follower = it.world().mempool[0];
    assert!(it.world().inputs(follower).any(|coin| coin.txid == alone));
    it.end().await;
}

#[tokio::test]
async fn an_excess_that_waits_shrinks_for_the_queue_and_then_ends() {
    let mut it = Script::with(&[COLD_DESCRIPTOR, LEVELS]).await;
    it.fund([900_000]);
    it.lock(true);
    let mut seen = Vec::new();
    for customer in 0..3 {
        it.run().await;
        let [transfer] = &it.list_transfers().await.unwrap()[..] else { panic!("not one") };
        seen.push((transfer.state, transfer.amount_sat.0));
        it.pay(to(customer, 350_000)).await;
    }
    let (queued, cancelled) = (PayoutState::Queued, PayoutState::Cancelled);
    assert_eq!(seen, [(queued, 700_000), (queued, 350_000), (cancelled, 350_000)]);
    it.end().await;
}

#[tokio::test]
async fn an_excess_that_lost_a_coin_is_not_signed_again_for_more_than_is_left() {
    let mut it = Script::with(&[COLD_DESCRIPTOR, LEVELS]).await;
    let [small, _] = it.fund([400_000, 500_000]);
    it.run().await;
    let first = it.world().mempool[0];
    assert!(it.spends(first, small));
    let output = it.world().fresh_output(Owner::Stranger, Sat(380_000));
    let theft = it.world().release(&spending(&[small], vec![output]), Author::Operator);
    it.mine_for_good(&[theft]);
    it.run().await;
    it.run().await;
    let transfers = it.list_transfers().await.unwrap();
    let seen: Vec<_> = transfers.iter().map(|it| (it.state, it.amount_sat.0)).collect();
    assert_eq!(seen, [(PayoutState::Cancelled, 700_000), (PayoutState::Sent, 300_000)]);
    it.end().await;
}

#[tokio::test]
async fn a_coin_that_every_version_can_spare_leaves_a_batch() {
    let mut it = Script::new().await;
    let [first] = it.fund([110_000]);
    let (payout, _) = it.send(to(0, 100_000)).await;
    let [added] = it.fund([900_000]);
    it.bump_to(payout, 90).await;
    let bumped = it.txid(payout).await;
    assert!(it.spends(bumped, added));
    it.fund([800_000]);

    it.set_frozen(added, true).await.unwrap();
    it.run().await;
    let replacement = it.txid(payout).await;
    assert!(it.spends(replacement, first) && !it.spends(replacement, added));
    it.end().await;
}

#[tokio::test]
async fn a_batch_that_cannot_spare_a_frozen_coin_pays_nobody_and_the_freeze_passes_on() {
    let mut it = Script::new().await;
    let [first] = it.fund([110_000]);
    let (payout, _) = it.send(to(0, 100_000)).await;
    let [added] = it.fund([900_000]);
    it.bump_to(payout, 90).await;

    it.set_frozen(first, true).await.unwrap();
    it.run().await;
    let recall = it.world().mempool_spender(first).unwrap();
    assert!(it.world().payments(recall).next().is_none() && !it.spends(recall, added));
    it.mine_for_good(&[recall]);
    it.run().await;
    let returned = OutPoint::new(recall, 0);
    assert!(it.world().locks.contains(&returned));
    assert!(it.spends(it.txid(payout).await, added) && !it.spends(it.txid(payout).await, returned));
    it.set_frozen(first, false).await.unwrap();
    it.run().await;
    assert!(it.world().locks.is_empty());
    it.end().await;
}

#[tokio::test]
async fn stopping_a_payout_comes_before_a_freeze() {
    let mut it = Script::new().await;
    let [coin] = it.fund([900_000]);
    let (listed, batch) = it.send(to(0, 100_000)).await;
    it.set_frozen(coin, true).await.unwrap();
    it.set_listed(listed, true);
    it.run().await;
    assert!(!it.is_in_mempool(batch) && it.world().mempool_spender(coin).is_some());
    it.end().await;
}

#[tokio::test]
async fn a_restore_screens_again_what_was_released_since() {
    let mut it = Script::with(&["coins.screening = true"]).await;
    it.run().await;
    it.back_up().await;
    let [coin] = it.fund([900_000]);
    it.run().await;
    it.set_frozen(coin, false).await.unwrap();
    it.restore().await.unwrap();
    it.end_restore().await.unwrap();
    let payout = it.pay(to(0, 100_000)).await;
    it.run().await;
    assert_eq!(it.made(), 0);
    it.set_frozen(coin, false).await.unwrap();
    it.run().await;
    assert!(it.spends(it.txid(payout).await, coin));
    it.end().await;
}

#[tokio::test]
async fn a_frozen_coin_that_a_hand_made_child_keeps_in_a_sweep_has_a_reason() {
    let settings = vec!["consolidation.keep_coins = 0"];
    let mut it =
        Script::of(Scenario { signer: Signer::Person, settings, ..Scenario::default() }).await;
    let [tainted, ..] = it.fund([60_000; 10]);
    it.order_sweep(2).await;
    it.import_signatures().await.unwrap();
    it.run().await;
    let sweep = it.world().mempool_spender(tainted).unwrap();
    it.set_frozen(tainted, true).await.unwrap();
    it.run().await;
    // While the replacement is with the signer.
    it.pay_outputs(vec![OutPoint::new(sweep, 0)], vec![to(9, 100_000)], &[]).unwrap();
    it.import_signatures().await.unwrap();
    it.run().await;
    assert!(it.is_in_mempool(sweep) && it.world().other_versions(sweep).count() == 1);
    it.end().await;
}

#[tokio::test]
async fn a_sweep_that_drops_a_frozen_coin_does_not_pay_for_a_deposit_that_a_reorg_undid() {
    let mut it = Script::with(&["consolidation.keep_coins = 0"]).await;
    let [tainted, ..] = it.fund([60_000; 50]);
    it.order_sweep(20).await;
    let sweep = it.world().mempool_spender(tainted).unwrap();
    it.world().undo_block();
    it.mine(&[]);
    it.run().await;
    assert!(it.is_in_mempool(tainted.txid) && it.is_in_mempool(sweep));
    it.set_frozen(tainted, true).await.unwrap();
    it.run().await;
    assert!(!it.is_in_mempool(sweep));
    it.end().await;
}

#[tokio::test]
async fn a_transfer_leaves_the_money_of_a_payout_that_the_node_has_rejected() {
    let mut it = Script::with(&[COLD_ADDRESS]).await;
    it.fund([400_000]);
    let shunned = it.world().fresh_output(Owner::Shunned, Sat(150_000));
    let payout = it.pay(shunned).await;
    it.run().await;
    assert_eq!(it.state(payout).await, PayoutState::Queued);
    it.transfer(Sat(300_000)).await.unwrap();
    it.run().await;
    assert_eq!(it.made(), 0);
    it.end().await;
}

const LEVELS: &str = "treasury.target = '200000sat'\ntreasury.high = '300000sat'";

#[tokio::test]
async fn a_payout_takes_an_automatic_transfers_place_and_follows_if_that_is_mined_after_all() {
    let mut it = Script::with(&[COLD_DESCRIPTOR, LEVELS]).await;
    it.fund([400_000, 500_000]);
    it.run().await;
    let transfer = it.world().mempool[0];
    let (payout, replacement) = it.send(to(0, 650_000)).await;
    assert!(!it.is_in_mempool(transfer) && it.world().payments(replacement).count() == 1);
    it.mine(&[transfer]);
    it.fund([600_000]);
    it.run().await;
    assert!(it.world().depth(transfer) > 0 && it.is_in_mempool(it.txid(payout).await));
    it.end().await;
}

#[tokio::test]
async fn an_automatic_transfer_shrinks_when_a_coin_that_it_does_not_spend_is_frozen() {
    let mut it = Script::with(&[COLD_DESCRIPTOR, LEVELS, "consolidation.enabled = false"]).await;
    let [_, other] = it.fund([900_000, 150_000]);
    it.run().await;
    it.set_frozen(other, true).await.unwrap();
    it.run().await;
    it.run().await;
    let [transfer] = it.world().mempool[..] else { panic!("not one transaction") };
    let moved = Sat::from(it.world().payments(transfer).next().unwrap().value);
    assert!((690_000..=700_000).contains(&moved.0), "{moved}");
    it.end().await;
}

#[tokio::test]
async fn no_cap_on_sweeps_lets_an_automatic_transfer_take_a_frozen_coin() {
    for sats in [[500_000, 400_000], [900_000, 1000]] {
        let mut it = Script::with(&[COLD_DESCRIPTOR, LEVELS, "consolidation.max_rate = 4"]).await;
        let [coin, _] = it.fund(sats);
        it.run().await;
        let transfer = it.world().mempool[0];
        assert!(it.spends(transfer, coin));
        it.set_frozen(coin, true).await.unwrap();
        it.run().await;
        assert!(!it.is_in_mempool(transfer), "{sats:?}");
        it.end().await;
    }
}
