//! Dismissals, recalls and the other decisions on blocked payouts.

use super::*;
use crate::faults::meddle::Meddling;
use crate::faults::mishap::Trigger;
use crate::faults::scenario::Signer;
use crate::faults::trouble::Trouble;
use crate::model::NotBumped;

#[tokio::test]
async fn dismissing_history_releases_no_payout_that_was_just_paid() {
    let mut it = Script::new().await;
    it.fund([900_000, 800_000]);
    it.run().await;
    let payout = it.pay(to(0, 100_000)).await;
    let by_hand = it.by_hand(&[], &[payout], Amounts::Exact);
    it.mine_for_good(&[by_hand]);
    it.run().await;
    assert!(it.is_blocked_for(payout, BlockReason::Duplicate).await);
    it.dismiss_history().await.unwrap();
    it.run().await;
    it.end().await;
}

#[tokio::test]
async fn dismissing_history_leaves_out_a_part_payment_that_the_nodes_clock_puts_too_early() {
    let mut it = Script::new().await;
    it.fund([900_000, 800_000]);
    it.step_clock(1);
    let payout = it.submit_one(Owed::new(to(0, 100_000), Priority::Low)).await;
    it.run().await;
    let by_hand = it.by_hand(&[], &[payout], Amounts::Short);
    it.mine(&[by_hand]);
    it.run().await;
    let shown = it.view(payout).await;
    assert!(it.store.candidates(shown.seq).await.unwrap()[0].seen_at < shown.created_at);
    it.dismiss_history().await.unwrap();
    assert!(it.is_blocked_for(payout, BlockReason::Duplicate).await);
    it.end().await;
}

#[tokio::test]
async fn a_recalled_payout_names_the_hand_payment_that_it_waits_for() {
    let mut it = Script::new().await;
    let [coin] = it.fund([900_000]);
    let (payout, _) = it.send(to(0, 500_000)).await;
    let kept = it.world().fresh_output(Owner::Change, Sat(800_000));
    let rival = it.pay_outputs(vec![coin], vec![kept], &[]).unwrap();
    let batch = it.view(payout).await.batch.unwrap();
    it.recall_batch(batch).await.unwrap();
    it.run().await;
    let reason = it.view(payout).await.reason.unwrap();
    assert!(reason.contains(&rival.to_string()) && reason.contains("will be blocked"), "{reason}");
    it.end().await;
}

#[tokio::test]
async fn dismissing_history_hides_no_later_payment_in_a_slow_block() {
    let mut it = Script::new().await;
    it.fund([900_000, 800_000]);
    it.run().await;
    let dismissed_at = it.now;
    it.dismiss_history().await.unwrap();
    let payout = it.pay(to(0, 100_000)).await;
    let by_hand = it.by_hand(&[], &[payout], Amounts::Exact);
    it.world().block_skew = -3_600_000;
    it.mine(&[by_hand]);
    let height = it.world().height();
    assert!(it.world().block_at(height).time < dismissed_at);
    it.run().await;
    it.end().await;
}

#[tokio::test]
async fn dismissing_a_gift_does_not_lift_a_recall() {
    let mut it = Script::new().await;
    let [coin] = it.fund([900_000]);
    let (payout, _) = it.send(to(0, 500_000)).await;
    let batch = it.view(payout).await.batch.unwrap();
    it.recall_batch(batch).await.unwrap();
    it.run().await;
    let recall = it.world().mempool_spender(coin).unwrap();
    it.mine_for_good(&[recall]);
    it.run().await;
    assert!(it.is_blocked_for(payout, BlockReason::Recalled).await);
    let gift = it.give_output(to(0, 10_000)).unwrap();
    it.mine(&[gift]);
    it.run().await;
    assert!(it.is_blocked_for(payout, BlockReason::Duplicate).await);
    it.dismiss(gift).await.unwrap();
    it.run().await;
    it.end().await;
}

#[tokio::test]
async fn a_dismissed_hand_payment_counts_against_the_daily_cap() {
    let mut it = Script::with(&["controls.daily_cap = '500000sat'"]).await;
    it.fund([900_000, 800_000]);
    let gift = it.give_output(to(0, 400_000)).unwrap();
    it.pay(to(1, 400_000)).await;
    it.run().await;
    it.dismiss(gift).await.unwrap();
    it.run().await;
    assert_eq!(it.made(), 0);
    it.end().await;
}

#[tokio::test]
async fn a_payment_whose_deposit_may_return_counts_against_the_daily_cap() {
    let mut it = Script::with(&["controls.daily_cap = '500000sat'"]).await;
    let [coin] = it.fund([900_000]);
    let payout = it.pay(to(0, 400_000)).await;
    let by_hand = it.by_hand(&[coin], &[payout], Amounts::Exact);
    it.run().await;
    it.mark_paid(payout, by_hand).await;
    it.undo_deposit(coin);
    it.run().await;
    assert_eq!(it.view(payout).await.txid, None);
    let gate = it.store.gate(&it.settings.controls, it.now).await.unwrap();
    assert_eq!(gate.outflow, Sat(400_000));
    it.end().await;
}

#[tokio::test]
async fn an_adopted_payment_on_a_vanished_deposit_goes_to_a_person() {
    let mut it = Script::new().await;
    let [coin] = it.fund([900_000]);
    let payout = it.pay(to(0, 100_000)).await;
    let by_hand = it.by_hand(&[coin], &[payout], Amounts::Exact);
    it.run().await;
    it.mark_paid(payout, by_hand).await;
    it.undo_deposit(coin);
    it.mine_for_good(&[]);
    assert_eq!(it.world().confirmations(by_hand), 0, "the wallet cannot see the conflict");
    it.run().await;
    assert!(it.is_blocked_for(payout, BlockReason::Deposit).await);
    it.end().await;
}

#[tokio::test]
async fn the_block_list_leaves_alone_a_payout_that_only_a_hand_payment_pays() {
    let mut it = Script::new().await;
    it.fund([900_000]);
    let payout = it.pay(to(0, 100_000)).await;
    let by_hand = it.by_hand(&[], &[payout], Amounts::Exact);
    it.run().await;
    it.mark_paid(payout, by_hand).await;
    it.set_listed(payout, true);
    it.run().await;
    assert!(it.is_in_mempool(by_hand) && it.made() == 0);
    assert_eq!(it.state(payout).await, PayoutState::Sent);
    it.end().await;
}

#[tokio::test]
async fn a_hand_payment_made_while_a_batch_is_signed_survives() {
    let mut it = Script::new().await;
    let [coin] = it.fund([900_000]);
    it.pay(to(0, 100_000)).await;
    let trouble = Trouble::Meanwhile(Meddling::PaySupplier);
    it.cycle_with(trouble, Trigger::Signature(0)).await.unwrap();
    assert!(it.has_reached(Reached::HandPaymentInMidCycle));
    it.run().await;
    let spender = it.world().mempool_spender(coin).unwrap();
    assert_eq!(it.world().authors[&spender], Author::Operator);
    it.end().await;
}

#[tokio::test]
async fn so_does_one_from_a_payout_to_the_wallet_itself_while_its_batch_is_topped_up() {
    let mut from_the_payout_alone = 0;
    // The operator's wallet picks its coins at random.
    for seed in 0..12 {
        let mut it = Script::new().await;
        it.fund([900_000]);
        let to_itself = it.world().fresh_output(Owner::Deposit, Sat(100_000));
        let (_, first) = it.send(to_itself).await;
        it.pay(to(0, 50_000)).await;
        it.rng = StdRng::seed_from_u64(seed);
        let trouble = Trouble::Meanwhile(Meddling::PaySupplier);
        it.cycle_with(trouble, Trigger::Signature(0)).await.unwrap();
        {
            let world = it.world();
            let is_by_hand = |txid: &&Txid| world.authors[*txid] == Author::Operator;
            let by_hand = *world.mempool.iter().find(is_by_hand).expect("it was replaced");
            let is_payout = |coin: OutPoint| coin.txid == first && world.value(coin).0 == 100_000;
            from_the_payout_alone += usize::from(world.inputs(by_hand).all(is_payout));
        }
        it.end().await;
    }
    assert!(from_the_payout_alone > 0);
}

#[tokio::test]
async fn a_recall_outlasts_a_hand_payment_that_was_adopted_meanwhile() {
    let mut it = Script::new().await;
    let [coin] = it.fund([900_000]);
    let (payout, _) = it.send(to(0, 500_000)).await;
    let batch = it.view(payout).await.batch.unwrap();
    it.recall_batch(batch).await.unwrap();
    it.run().await;
    let cancellation = it.world().mempool_spender(coin).unwrap();
    let by_hand = it.by_hand(&[coin], &[payout], Amounts::Short);
    it.run().await;
    it.mark_paid(payout, by_hand).await;
    it.mine(&[cancellation]);
    it.run().await;
    assert_eq!(it.made(), 2);
    assert!(it.view(payout).await.reason.unwrap().contains("it will be blocked"));
    it.mine_for_good(&[]);
    it.run().await;
    assert!(it.is_blocked_for(payout, BlockReason::Recalled).await);
    it.end().await;
}

#[tokio::test]
async fn a_cancellation_spares_a_hand_payment_made_while_it_is_signed() {
    for signer in [Signer::Wallet, Signer::Command] {
        let mut it = Script::of(Scenario { signer, ..Scenario::default() }).await;
        it.fund([900_000]);
        let (payout, first) = it.send(to(0, 100_000)).await;
        let batch = it.view(payout).await.batch.unwrap();
        it.recall_batch(batch).await.unwrap();
        let trouble = Trouble::Meanwhile(Meddling::PaySupplier);
        it.cycle_with(trouble, Trigger::Signature(0)).await.unwrap();
        assert!(it.has_reached(Reached::HandPaymentInMidCycle));
        it.run().await;
        assert!(it.is_in_mempool(first));
        let reason = it.store.batch(batch).await.unwrap().unwrap().reason.unwrap();
        assert!(reason.ends_with(&NotBumped::OperatorPayment.to_string()), "{reason}");
        it.end().await;
    }
}

#[tokio::test]
async fn dismissing_history_leaves_out_a_part_payment_of_a_payout_that_a_restore_forgot() {
    for disk in [Disk::new().await, Disk::on_postgres().await] {
        let mut it = Script::on(Scenario::default(), disk).await;
        it.fund([900_000, 800_000]);
        it.run().await;
        it.back_up().await;
        let payout = it.submit_one(Owed::new(to(0, 100_000), Priority::Low)).await;
        let by_hand = it.by_hand(&[], &[payout], Amounts::Short);
        it.mine_for_good(&[by_hand]);
        it.restore().await.unwrap();
        it.resubmit().await.unwrap();
        it.run().await;
        let shown = it.view(payout).await;
        assert!(it.store.candidates(shown.seq).await.unwrap()[0].seen_at < shown.created_at);
        it.dismiss_history().await.unwrap();
        assert!(it.is_blocked_for(payout, BlockReason::Duplicate).await);
        it.end().await;
    }
}

#[tokio::test]
async fn a_batch_that_has_lost_a_deposit_brings_back_its_other_one() {
    let mut it = Script::new().await;
    let [evicted] = it.fund([60_000]);
    let [lost] = it.fund([60_000]);
    let (payout, first) = it.send(to(0, 100_000)).await;
    assert!(it.spends(first, evicted) && it.spends(first, lost));
    it.world().undo_block();
    it.undo_deposit(lost);
    it.world().evict(|_, txid| txid == evicted.txid);
    it.fund([900_000]);
    it.mine_for_good(&[]);
    assert!(!it.world().is_present(evicted.txid));
    it.run().await;
    let next = it.txid(payout).await;
    assert!(it.is_in_mempool(next) && it.spends(next, evicted));
    it.end().await;
}
