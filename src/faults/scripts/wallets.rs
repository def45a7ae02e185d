//! Wallets that know less than they should, and outputs that only look like change.

use super::*;
use crate::faults::world::LOOK_AHEAD;
use crate::node::Node;

#[tokio::test]
async fn a_restore_does_not_take_a_payout_to_our_own_address_for_change() {
    let mut it = Script::new().await;
    let [coin] = it.fund([9_000_000]);
    it.send(to(0, 100_000)).await;
    it.back_up().await;
    let own = it.world().fresh_output(Owner::Deposit, Sat(200_000));
    let (_, topped_up) = it.send(own).await;
    assert!(it.spends(topped_up, coin) && it.world().payments(topped_up).count() == 2);
    it.mine_for_good(&[topped_up]);
    it.restore().await.unwrap();
    it.resubmit().await.unwrap();
    it.run().await;
    it.end().await;
}

#[tokio::test]
async fn a_second_node_whose_descriptors_stop_short_pays_nothing() {
    let mut it = Script::new().await;
    let near = it.world().fresh_output(Owner::Deposit, Sat(20_000));
    it.world().hand_out(LOOK_AHEAD + 100);
    let [far] = it.fund([900_000]);
    it.world().deposit_to(vec![near], false);
    it.run().await;
    let payout = it.pay(to(0, 100_000)).await;
    it.back_up().await;
    it.run().await;
    let paid = it.txid(payout).await;
    it.mine_for_good(&[paid]);
    it.restore().await.unwrap();
    it.move_node().await.unwrap();
    assert!(it.spends(paid, far) && !it.world().is_send(paid));
    it.fund([800_000]);
    it.run().await;
    it.end().await;
}

#[tokio::test]
async fn a_dismissal_of_history_leaves_the_guard_against_a_rebuilt_wallet_on() {
    let mut it = Script::new().await;
    it.fund([900_000]);
    it.mine_for_good(&[]);
    it.run().await;
    it.dismiss_history().await.unwrap();
    it.back_up().await;
    let (_, paid) = it.send(to(0, 100_000)).await;
    it.mine_for_good(&[paid]);
    it.restore().await.unwrap();
    it.forget_history();
    assert!(!it.world().knows(paid));
    it.fund([800_000]);
    it.resubmit().await.unwrap();
    it.run().await;
    it.end().await;
}

#[tokio::test]
async fn a_rebuilt_wallet_is_noticed_although_a_reorg_undid_its_newest_transaction() {
    let mut it = Script::new().await;
    it.fund([900_000]);
    let (_, paid) = it.send(to(0, 100_000)).await;
    it.mine_for_good(&[paid]);
    let [newest] = it.fund([800_000]);
    it.run().await;
    it.world().undo_block();
    it.forget_history();
    it.mine(&[]);
    it.world().mine_at_market();
    assert!(it.world().knows(newest.txid) && !it.world().knows(paid));
    it.fund([700_000]);
    it.pay(to(1, 100_000)).await;
    it.run().await;
    assert!(it.has_reached(Reached::BlindWalletRefused));
    it.end().await;
}

#[tokio::test]
async fn a_rebuilt_wallet_with_as_many_transactions_as_before_is_read_anew() {
    let mut it = Script::new().await;
    it.fund([900_000]);
    let [coin] = it.fund([800_000]);
    it.run().await;
    let size = it.world().wallet.len();
    let payout = it.pay(to(0, 100_000)).await;
    let by_hand = it.by_hand(&[coin], &[payout], Amounts::Exact);
    it.give_output(to(1, 10_000)).unwrap();
    it.forget_history();
    assert!(it.world().wallet.len() == size && it.world().knows(by_hand));
    it.run().await;
    assert!(it.has_reached(Reached::BlindWalletRefused));
    it.end().await;
}

#[tokio::test]
async fn a_fee_that_was_read_before_a_rescan_is_corrected() {
    let mut it = Script::new().await;
    let [forgotten] = it.fund([60_000]);
    it.mine_for_good(&[]);
    let [known] = it.fund([60_000]);
    let payout = it.pay(to(0, 100_000)).await;
    let by_hand = it.by_hand(&[forgotten, known], &[payout], Amounts::Exact);
    it.world().undo_block();
    it.forget_history();
    let (read, paid) = (it.world().wallet_fee(by_hand), Sat(12_000));
    assert!(it.world().is_send(by_hand) && read < paid);
    it.run().await;
    assert!(it.is_blocked_for(payout, BlockReason::Duplicate).await);
    it.rescan();
    it.run().await;
    it.mark_paid(payout, by_hand).await;
    it.run().await;
    assert_eq!(it.view(payout).await.fee_sat, Some(paid));
    it.end().await;
}

#[tokio::test]
async fn a_rebuilt_wallet_is_noticed_although_a_reorg_moved_its_only_transaction() {
    let mut it = Script::new().await;
    let [coin] = it.fund([900_000]);
    let (_, batch) = it.send(to(0, 100_000)).await;
    it.world().undo_block();
    it.mine(&[]);
    let deposit: Vec<Txid> = it.world().mempool.iter().copied().filter(|&tx| tx != batch).collect();
    it.mine(&deposit);
    it.world().evict(|_, _| true);
    it.forget_history();
    assert!(it.world().depth(coin.txid) == 1 && !it.world().knows(coin.txid));
    it.run().await;
    assert!(it.has_reached(Reached::BlindWalletRefused));
    it.end().await;
}

#[tokio::test]
async fn the_fee_of_a_version_that_was_taken_over_before_a_rescan_is_corrected() {
    let mut it = Script::new().await;
    it.fund([900_000]);
    let (payout, _) = it.send(to(0, 100_000)).await;
    it.back_up().await;
    it.bump_to(payout, 50).await;
    let bumped = it.txid(payout).await;
    it.restore().await.unwrap();
    it.world().undo_block();
    let deposit = it.world().mempool.clone();
    it.mine(&deposit);
    it.world().resend(bumped);
    it.forget_history();
    assert!(it.world().knows(bumped) && it.world().wallet_fee(bumped) == Sat::ZERO);
    it.run().await;
    assert_eq!(it.txid(payout).await, bumped);
    it.end().await;
}

#[tokio::test]
async fn a_rebuilt_wallet_that_differs_only_in_its_mark_is_read_anew() {
    let mut it = Script::new().await;
    let [undone] = it.fund([700_000]);
    it.undo_deposit(undone);
    let [coin, _] = it.fund([900_000, 800_000]);
    it.run().await;
    let before = it.node.status().await.unwrap().mark;
    let payout = it.pay(to(0, 100_000)).await;
    it.by_hand(&[coin], &[payout], Amounts::Exact);
    it.forget_history();
    it.rescan();
    assert_eq!(it.node.status().await.unwrap().mark, before);
    it.run().await;
    assert!(it.is_blocked_for(payout, BlockReason::Duplicate).await);
    it.end().await;
}

#[tokio::test]
async fn a_first_reading_finds_the_payment_that_a_short_wallet_calls_a_deposit() {
    let mut it = Script::new().await;
    it.back_up().await;
    it.world().hand_out(LOOK_AHEAD + 100);
    it.fund([900_000]);
    let (payout, paid) = it.send(to(0, 100_000)).await;
    it.mine_for_good(&[paid]);
    it.move_node().await.unwrap();
    it.put_back(false).await.unwrap();
    assert!(it.world().knows(paid) && !it.world().is_send(paid));
    it.resubmit().await.unwrap();
    it.run().await;
    assert!(it.is_blocked_for(payout, BlockReason::Duplicate).await);
    it.end().await;
}
