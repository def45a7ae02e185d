//! Fee bumps and top-ups, where an older version or a relative is in the way.

use super::*;
use crate::faults::scenario::Signer;
use crate::faults::world::{Limit, Relay, malleated};

#[tokio::test]
async fn a_sweep_that_holds_up_a_payout_is_bumped() {
    let mut it = Script::with(&["consolidation.keep_coins = 0", "selection.top_up = false"]).await;
    it.fund([60_000; 20]);
    it.order_sweep(2).await;
    let sweep = it.world().mempool[0];
    let copy = malleated(&it.world().let_out[&sweep]);
    let copy = it.world().release(&copy, Author::CopyOf(sweep));
    it.mine(&[copy]);
    let (payout, stranded) = it.send(to(0, 1_000_000)).await;
    assert!(it.world().inputs(stranded).any(|coin| coin.txid == copy));
    it.world().undo_block();
    it.world().resend(sweep);
    it.mine(&[]);
    assert!(it.is_in_mempool(sweep) && !it.is_in_mempool(stranded));
    it.run().await;
    assert!(
        !it.is_in_mempool(sweep) || it.world().mempool.len() > 1,
        "the sweep is left at 2 sat/vB"
    );
    assert_eq!(it.state(payout).await, PayoutState::Sent);
    it.end().await;
}

#[tokio::test]
async fn a_child_that_the_node_keeps_out_does_not_stop_its_parents_bump() {
    let settings = vec!["selection.top_up = false"];
    let mut it = Script::of(Scenario { settings, ..Scenario::default() }).await;
    it.fund([900_000]);
    let (_, parent) = it.send(to(0, 100_000)).await;
    let (_, child) = it.send(to(1, 100_000)).await;
    assert!(it.world().inputs(child).any(|coin| coin.txid == parent));
    it.world().limit = Limit::Chain(1);
    it.world().evict(|_, txid| txid == child);
    it.set_rate(500);
    for _ in 0..3 {
        it.mine(&[]);
        it.run().await;
    }
    assert!(!it.is_in_mempool(parent) && !it.is_in_mempool(child));
    it.end().await;
}

#[tokio::test]
async fn a_change_free_batch_is_bumped_and_topped_up_and_its_first_version_wins() {
    let mut it = Script::new().await;
    it.fund([300_000]);
    it.run().await;
    let first = it.submit_exact(Priority::High, 1).await.unwrap().unwrap();
    it.run().await;
    let exact = it.txid(first).await;
    assert!(!it.world().has_change(exact));
    it.set_rate(300);
    it.fund([900_000]);
    let (newcomer, _) = it.send(to(1, 100_000)).await;
    assert!(it.has_reached(Reached::ChangeFreeToppedUp));
    it.bump_to(first, 60).await;
    it.mine(&[exact]);
    it.run().await;
    assert!(it.has_reached(Reached::ChangeFreeBeatsTopUp));
    let next = it.txid(newcomer).await;
    assert!(it.is_in_mempool(next), "the newcomer goes at once");
    it.end().await;
}

#[tokio::test]
async fn a_bid_gets_past_peers_with_the_older_policy() {
    let usual_rate = FeeRate::per_kvb(200);
    let mut it =
        Script::of(Scenario { relay: Relay::OlderPeers, usual_rate, ..Scenario::default() }).await;
    it.fund([900_000]);
    it.send(to(0, 100_000)).await;
    assert!(it.has_reached(Reached::Unbroadcast));
    it.end().await;
}

#[tokio::test]
async fn a_bump_that_miners_with_the_older_policy_never_saw_is_made_again() {
    let usual_rate = FeeRate::per_kvb(1200);
    let mut it =
        Script::of(Scenario { relay: Relay::OlderMiners, usual_rate, ..Scenario::default() }).await;
    it.fund([900_000]);
    let (payout, first) = it.send(to(0, 100_000)).await;
    let paid = it.world().let_out[&first].clone();
    let paid = it.world().rate(&paid).sat_per_kvb();
    // The market passes the bid by less than the miners ask of a replacement.
    it.scenario.usual_rate = FeeRate::per_kvb(paid + 100);
    it.set_rate(100);
    let (batch, rate) = (it.view(payout).await.batch.unwrap(), FeeRate::per_kvb(paid + 700));
    it.store.order_bump(batch, AskedRate::Exactly(rate), &operator(), it.now).await.unwrap();
    it.run().await;
    assert!(it.has_reached(Reached::ReplacementWithheld));
    it.end().await;
}

#[tokio::test]
async fn a_parent_that_miners_never_took_is_replaced_although_a_payout_rests_on_it() {
    for (relay, signer) in
        [(Relay::OlderPeers, Signer::Command), (Relay::OlderMiners, Signer::Wallet)]
    {
        let (usual_rate, settings) = (FeeRate::per_kvb(1200), vec!["selection.top_up = false"]);
        let mut it =
            Script::of(Scenario { relay, signer, usual_rate, settings, ..Scenario::default() })
                .await;
        it.fund([900_000]);
        it.world().clearing_rate = Some(FeeRate::per_kvb(400));
        it.mine(&[]);
        it.set_rate(100);
        it.world().stale_template = Some(FeeRate::per_kvb(400));
        let patient = it.submit_one(Owed::new(to(0, 100_000), Priority::Low)).await;
        it.store.flush(&operator(), it.now).await.unwrap();
        it.run().await;
        let parent = it.txid(patient).await;
        let (_, child) = it.send(to(1, 100_000)).await;
        assert!(it.world().inputs(child).any(|coin| coin.txid == parent));
        assert!(it.is_in_mempool(child) && it.world().network.with_miners.is_empty());
        it.end().await;
    }
}

#[tokio::test]
async fn a_pair_is_held_and_released_at_default_bidding() {
    let mut it = Script::with(&["selection.batch_size = 2"]).await;
    it.fund([900_000, 700_000, 650_000, 600_000]);
    it.run().await;
    let first = it.submit_pair([Priority::High, Priority::Low]).await.unwrap().unwrap();
    it.run().await;
    assert!(it.has_reached(Reached::PairHeld));
    let parent = it.txid(first).await;
    it.mine(&[parent]);
    it.run().await;
    assert!(it.has_reached(Reached::PairReleased));
    it.end().await;
}

#[tokio::test]
async fn a_sweep_that_has_lost_a_deposit_is_not_made_again_at_the_rate_of_a_spike() {
    let mut it = Script::with(&["consolidation.keep_coins = 0"]).await;
    it.fund([60_000; 10]);
    let [lost, ..] = it.fund([60_000; 10]);
    it.order_sweep(2).await;
    let sweep = it.world().mempool[0];
    assert!(it.spends(sweep, lost));
    it.undo_deposit(lost);
    it.mine_for_good(&[]);
    it.set_rate(400);
    it.run().await;
    assert_eq!(it.world().other_versions(sweep).count(), 1);
    it.end().await;
}

#[tokio::test]
async fn payouts_that_an_old_sweep_pushes_out_of_a_top_up_go_one_way_only() {
    let mut it = Script::with(&["consolidation.keep_coins = 0"]).await;
    it.fund([60_000; 10]);
    it.order_sweep(2).await;
    let sweep = it.world().mempool[0];
    it.world().evict(|_, txid| txid == sweep);
    it.world().set_min_fee(FeeRate::per_vb(3));
    // A payout takes the sweep's place, which frees most of its coins. Its recipient's child keeps
    // later payouts from joining it.
    let (_, taker) = it.send(to(0, 30_000)).await;
    let paid = it.world().outputs_to(Owner::Recipient, taker).next().unwrap();
    let onward = it.world().fresh_output(Owner::Stranger, Sat(20_000));
    it.world().offer(&spending(&[paid], vec![onward]), Author::Outsider).unwrap();
    let [own] = it.fund([100_000]);
    let (host, first) = it.send(to(1, 90_000)).await;
    let (newcomer, joined) = it.send(to(2, 200_000)).await;
    assert!(it.spends(first, own) && it.spends(joined, own) && it.txid(host).await == joined);
    assert!(it.world().share_a_coin(joined, sweep) && !it.world().share_a_coin(first, sweep));
    it.fund([3_000_000]);
    it.mine(&[sweep]);
    it.run().await;
    assert_ne!(it.txid(newcomer).await, joined);
    it.end().await;
}

#[tokio::test]
async fn a_hand_payment_on_a_top_ups_coin_does_not_stop_the_first_versions_cancellation() {
    let mut it = Script::new().await;
    it.fund([100_000]);
    let (host, first) = it.send(to(0, 90_000)).await;
    let [added] = it.fund([900_000]);
    let (newcomer, joined) = it.send(to(1, 100_000)).await;
    assert!(it.spends(joined, added) && it.txid(host).await == joined);
    it.by_hand(&[added], &[host, newcomer], Amounts::Exact);
    it.run().await;
    let coin = it.world().inputs(first).next().unwrap();
    let cancellation = it.world().mempool_spender(coin).unwrap();
    assert_eq!(it.world().payments(cancellation).count(), 0);
    it.end().await;
}

#[tokio::test]
async fn a_recipients_child_that_miners_lack_does_not_stop_a_bump() {
    let mut it = Script::of(Scenario { relay: Relay::OlderMiners, ..Scenario::default() }).await;
    it.fund([900_000]);
    let (payout, batch) = it.send(to(0, 100_000)).await;
    // The grandchild lifts the batch in our mempool. Miners drop the child, and so lack both.
    let mut coin = it.world().outputs_to(Owner::Recipient, batch).next().unwrap();
    for left in [99_950, 40_000] {
        let onward = it.world().fresh_output(Owner::Stranger, Sat(left));
        let child = it.world().offer(&spending(&[coin], vec![onward]), Author::Outsider).unwrap();
        coin = OutPoint::new(child, 0);
    }
    it.set_rate(300);
    for _ in 0..3 {
        assert_eq!(it.view(payout).await.confirmations, 0);
        it.wait(BLOCK_INTERVAL);
        it.world().mine_at_market();
        it.run().await;
    }
    assert_eq!(it.view(payout).await.confirmations, 1);
    it.end().await;
}

#[tokio::test]
async fn a_flush_brings_the_deadline_of_a_once_held_payout_forward() {
    let mut it = Script::with(&["selection.batch_size = 2"]).await;
    it.fund([900_000, 700_000, 650_000, 600_000]);
    it.run().await;
    let first = it.submit_pair([Priority::High, Priority::Low]).await.unwrap().unwrap();
    it.run().await;
    let held =
        it.list().await.unwrap().iter().position(|it| it.state == PayoutState::Held).unwrap();
    let parent = it.txid(first).await;
    let coin = it.world().inputs(parent).next().unwrap();
    let kept = it.world().fresh_output(Owner::Change, Sat(800_000));
    let rival = it.pay_outputs(vec![coin], vec![kept], &[]).unwrap();
    it.mine_for_good(&[rival]);
    it.pause(true).await.unwrap();
    it.run().await;
    assert_eq!(it.state(held).await, PayoutState::Queued);
    it.store.flush(&operator(), it.now).await.unwrap();
    it.run().await;
    let target = it.policy.urgency[Priority::Low].target_blocks;
    assert_eq!(it.view(held).await.deadline_height, Some(it.world().height() + u32::from(target)));
    it.pause(false).await.unwrap();
    it.end().await;
}

#[tokio::test]
async fn slow_blocks_bring_the_deadline_of_a_payout_that_went_early_forward() {
    let mut it = Script::with(&["selection.batch_size = 2"]).await;
    it.fund([900_000, 700_000, 650_000, 600_000]);
    it.run().await;
    it.submit_pair([Priority::High, Priority::Low]).await.unwrap().unwrap();
    it.run().await;
    let early =
        it.list().await.unwrap().iter().position(|it| it.state == PayoutState::Held).unwrap();
    let mempool = it.world().mempool.clone();
    it.mine(&mempool);
    it.run().await;
    let urgency = it.policy.urgency[Priority::Low];
    let from_now = Some(it.world().height() + u32::from(urgency.target_blocks));
    assert_eq!(it.state(early).await, PayoutState::Sent);
    assert!(it.view(early).await.deadline_height > from_now);
    it.wait(urgency.max_wait);
    it.run().await;
    let payout = it.view(early).await;
    let batch = it.store.batch(payout.batch.unwrap()).await.unwrap().unwrap();
    assert_eq!((payout.deadline_height, batch.deadline_height), (from_now, from_now));
    it.end().await;
}

#[tokio::test]
async fn what_outbids_a_recipients_children_reaches_miners_with_the_older_policy() {
    let mut it = Script::of(Scenario { relay: Relay::OlderMiners, ..Scenario::default() }).await;
    it.fund([900_000]);
    let (payout, first) = it.send(to(0, 100_000)).await;
    let paid = it.world().let_out[&first].clone();
    let paid = it.world().rate(&paid).sat_per_kvb() / 1000;
    let mut coin = it.world().outputs_to(Owner::Recipient, first).next().unwrap();
    for hops in 1..=8 {
        let onward = it.world().fresh_output(Owner::Stranger, Sat(100_000 - hops * paid * 100));
        let child = it.world().offer(&spending(&[coin], vec![onward]), Author::Outsider).unwrap();
        coin = OutPoint::new(child, 0);
    }
    // With no room for a child, only a replacement is left.
    it.world().limit = Limit::Chain(9);
    it.bump_to(payout, paid + 2).await;
    let replacement = it.txid(payout).await;
    assert!(replacement != first && it.is_in_mempool(replacement));
    assert!(it.world().network.with_miners.contains(&replacement));
    it.end().await;
}

#[tokio::test]
async fn a_payout_in_a_sweeps_place_reaches_miners_with_the_older_policy() {
    let settings = vec!["consolidation.keep_coins = 0"];
    let mut it =
        Script::of(Scenario { relay: Relay::OlderMiners, settings, ..Scenario::default() }).await;
    it.fund([60_000; 50]);
    it.order_sweep(3).await;
    let sweep = it.world().mempool[0];
    it.world().mine_at_market();
    let (_, taker) = it.send(to(0, 100_000)).await;
    it.world().mine_at_market();
    let with_miners = it.world().network.with_miners.clone();
    assert!(it.is_in_mempool(taker) && with_miners.contains(&sweep));
    let paid = it.world().let_out[&taker].clone();
    assert!(it.world().rate(&paid) > FeeRate::per_vb(15), "it is not far above the market");
    it.end().await;
}

#[tokio::test]
async fn a_payout_outbids_the_sweep_that_miners_still_hold_on_its_coin() {
    let settings = vec!["consolidation.keep_coins = 0", "selection.top_up = false"];
    let mut it =
        Script::of(Scenario { relay: Relay::OlderPeers, settings, ..Scenario::default() }).await;
    let [freed, ..] = it.fund([60_000; 40]);
    it.order_sweep(3).await;
    let sweep = it.world().mempool[0];
    it.fund([3_000_000]);
    it.set_frozen(freed, true).await.unwrap();
    it.run().await;
    assert!(!it.is_in_mempool(sweep) && it.world().network.with_miners.contains(&sweep));
    it.set_frozen(freed, false).await.unwrap();
    let (payout, first) = it.send(to(0, 58_000)).await;
    assert!(it.spends(first, freed));
    it.world().clearing_rate = Some(FeeRate::per_vb(6));
    for _ in 0..8 {
        it.world().mine_at_market();
        it.run().await;
    }
    assert_eq!(it.state(payout).await, PayoutState::Confirmed);
    it.end().await;
}
