//! Payouts to one address, which the chain cannot tell apart, meet payments by hand.

use super::*;
use crate::faults::meddle::Meddling;
use crate::store::Objection;

/// A payout whose batch has both of the wallet's coins, and an equal one that is not sent yet.
async fn batch_of_two_coins(it: &mut Script) -> ([OutPoint; 2], [usize; 2]) {
    let coins = it.fund([200_000, 210_000]);
    let (first, batch) = it.send(to(0, 300_000)).await;
    assert!(coins.iter().all(|&coin| it.spends(batch, coin)));
    it.fund([900_000, 800_000, 700_000]);
    (coins, [first, it.pay(to(0, 300_000)).await])
}

#[tokio::test]
async fn two_hand_payments_that_can_both_be_mined_do_not_count_for_one_payout() {
    let mut it = Script::new().await;
    let (coins, [first, equal]) = batch_of_two_coins(&mut it).await;
    let one = it.by_hand(&coins[..1], &[first], Amounts::Exact);
    let other = it.by_hand(&coins[1..], &[equal], Amounts::Exact);
    assert!(it.is_in_mempool(one) && it.is_in_mempool(other));
    it.run().await;
    assert!(it.is_blocked_for(equal, BlockReason::Duplicate).await);
    it.end().await;
}

#[tokio::test]
async fn the_other_coins_of_a_beaten_batch_are_free_for_an_equal_payout() {
    let mut it = Script::new().await;
    let (coins, [first, equal]) = batch_of_two_coins(&mut it).await;
    let spend = spending(&coins[..1], vec![it.world().fresh_output(Owner::Stranger, Sat(180_000))]);
    let spend = it.world().release(&spend, Author::Operator);
    it.mine(&[spend]);
    let by_hand = it.by_hand(&coins[1..], &[equal], Amounts::Exact);
    assert!(!it.world().share_a_coin(spend, by_hand));
    it.run().await;
    assert_ne!(it.view(first).await.txid, Some(by_hand.to_string()));
    it.end().await;
}

#[tokio::test]
async fn an_output_that_fits_two_equal_payouts_goes_to_the_one_that_no_older_version_pays() {
    let mut it = Script::new().await;
    let [coin] = it.fund([150_000]);
    let (_, older) = it.send(to(0, 100_000)).await;
    let [added] = it.fund([900_000]);
    let (newcomer, newer) = it.send(to(0, 100_000)).await;
    assert!(it.spends(newer, coin) && it.spends(newer, added) && !it.spends(older, added));
    let by_hand = it.by_hand(&[added], &[newcomer], Amounts::Exact);
    it.run().await;
    assert_eq!(it.txid(newcomer).await, by_hand);
    it.end().await;
}

#[tokio::test]
async fn a_payout_in_doubt_takes_no_output_that_may_be_an_equal_ones() {
    let mut it = Script::new().await;
    let (coins, [first, equal]) = batch_of_two_coins(&mut it).await;
    let batch = it.txid(first).await;
    it.lock(true);
    it.give_output(to(0, 10_000)).unwrap();
    it.run().await;
    assert!(it.is_blocked_for(first, BlockReason::Duplicate).await && it.is_in_mempool(batch));
    let by_hand = it.by_hand(&coins[..1], &[equal], Amounts::Exact);
    assert!(it.world().share_a_coin(by_hand, batch));
    it.run().await;
    let candidates = it.store.candidates(it.view(equal).await.seq).await.unwrap();
    assert!(candidates.iter().any(|candidate| candidate.txid == by_hand));
    it.end().await;
}

#[tokio::test]
async fn naming_a_payment_that_is_booked_to_an_equal_payout_says_so() {
    let mut it = Script::new().await;
    let (coins, [first, equal]) = batch_of_two_coins(&mut it).await;
    let by_hand = it.by_hand(&coins[..1], &[equal], Amounts::Exact);
    it.give_output(to(0, 10_000)).unwrap();
    it.run().await;
    let objection = it.put(equal, Decision::MarkPaid(Some(by_hand))).await.unwrap();
    assert_eq!(objection, Some(Objection::BookedToEqual(first.to_string())));
    it.end().await;
}

#[tokio::test]
async fn a_payout_is_not_released_while_its_address_has_had_all_that_was_asked() {
    let mut it = Script::new().await;
    let (coins, [first, equal]) = batch_of_two_coins(&mut it).await;
    let taken = it.by_hand(&coins[..1], &[equal], Amounts::Exact);
    it.run().await;
    assert_eq!(it.txid(first).await, taken);
    let other = it.by_hand(&[], &[first], Amounts::Exact);
    let lone = it.pay(to(1, 50_000)).await;
    let its_own = it.by_hand(&[], &[lone], Amounts::Exact);
    it.run().await;
    let objection = it.put(equal, Decision::Release).await.unwrap();
    assert!(matches!(objection, Some(crate::ledger::Objection::Counted(_))), "{objection:?}");
    it.mark_paid(equal, other).await;
    it.mark_paid(lone, its_own).await;
    it.end().await;
}

#[tokio::test]
async fn naming_a_payouts_real_payment_frees_the_output_that_was_taken_for_it() {
    let mut it = Script::new().await;
    let (coins, [first, equal]) = batch_of_two_coins(&mut it).await;
    let taken = it.by_hand(&coins[..1], &[equal], Amounts::Exact);
    it.run().await;
    assert_eq!(it.txid(first).await, taken);
    let real = it.by_hand(&[], &[first], Amounts::Short);
    it.run().await;
    it.mark_paid(first, real).await;
    it.run().await;
    assert!(it.is_blocked_for(equal, BlockReason::Duplicate).await);
    it.mark_paid(equal, taken).await;
    it.end().await;
}

#[tokio::test]
async fn a_guess_at_a_part_payment_leaves_the_output_that_has_another_payouts_amount() {
    let mut it = Script::new().await;
    it.fund([900_000]);
    let (large, small) = (it.pay(to(0, 90_000)).await, it.pay(to(0, 80_000)).await);
    // The other's output is the nearer to what the large one is owed.
    let by_hand =
        it.pay_outputs(Vec::new(), vec![to(0, 60_000), to(0, 80_000)], &[large, small]).unwrap();
    it.run().await;
    it.mark_paid(large, by_hand).await;
    assert_eq!(it.view(large).await.vout, Some(0));
    it.mark_paid(small, by_hand).await;
    it.mine_for_good(&[by_hand]);
    it.run().await;
    assert!(it.made() == 0 && it.judge.breaches.is_empty());
}

#[tokio::test]
async fn a_payout_that_shares_a_merged_output_ends_in_one_batch_when_an_old_version_is_mined() {
    let mut it = Script::new().await;
    let [coin] = it.fund([900_000]);
    let (first, older) = it.send(to(0, 21_000)).await;
    let other = it.pay(to(1, 90_000)).await;
    let (equal, newer) = it.send(to(0, 21_000)).await;
    assert!(it.spends(newer, coin));
    let merged = it.by_hand(&[coin], &[first, other, equal], Amounts::Merged);
    it.run().await;
    it.mark_paid(first, merged).await;
    it.mark_paid(equal, merged).await;
    it.run().await;
    it.mine(&[older]);
    it.run().await;
    let left_out = it.txid(equal).await;
    assert!(it.world().inputs(left_out).any(|coin| coin.txid == older));
    it.world().undo_block();
    it.mine(&[merged]);
    it.meddle(Meddling::MineNothing);
    it.run().await;
    it.end().await;
}

#[tokio::test]
async fn a_hand_payment_of_all_that_was_asked_is_found_though_our_version_took_a_fee_off() {
    let mut it = Script::new().await;
    it.fund([900_000]);
    let bearer = Owed { bears_fee: true, ..Owed::new(to(0, 100_000), Priority::High) };
    let bearer = it.submit_one(bearer).await;
    it.run().await;
    let [coin] = it.fund([800_000]);
    let other = it.pay(to(0, 20_000)).await;
    let equal = it.pay(to(0, 100_000)).await;
    let by_hand = it.by_hand(&[coin], &[other, bearer], Amounts::Exact);
    it.run().await;
    assert!(it.is_blocked_for(equal, BlockReason::Duplicate).await);
    it.mark_paid(bearer, by_hand).await;
    let vout = it.view(bearer).await.vout.unwrap();
    assert_eq!(it.world().output(OutPoint::new(by_hand, vout)), Some(&to(0, 100_000)));
    it.end().await;
}

#[tokio::test]
async fn an_output_that_was_passed_over_stops_a_payout_whose_named_payment_loses_to_our_batch() {
    let mut it = Script::new().await;
    let [_, first, second] = it.fund([900_000, 300_000, 200_000]);
    let (_, batch) = it.send(to(1, 500_000)).await;
    let payout = it.submit_one(Owed::new(to(0, 100_000), Priority::Low)).await;
    it.by_hand(&[first], &[payout], Amounts::Exact);
    let shared = it.world().inputs(batch).next().unwrap();
    let named = it.by_hand(&[second, shared], &[payout], Amounts::Short);
    it.run().await;
    it.mark_paid(payout, named).await;
    it.mine(&[batch]);
    it.run().await;
    assert!(it.is_blocked_for(payout, BlockReason::Duplicate).await);
    it.end().await;
}
