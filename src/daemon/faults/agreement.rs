//! Plays one script on the model and on a real node, and compares them after every operation.

use std::sync::Arc;

use bitcoin::{Address, Network, Transaction};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::disk::Disk;
use super::meddle::{malleated, sweep_of};
use super::node::{Model, ModelNode};
use super::world::Owner;
use super::{entry, settings};
use crate::daemon::Daemon;
use crate::model::{Actor, Moment, Priority, Sat};
use crate::node::regtest::Regtest;
use crate::node::{Bitcoind, Keys, Node};
use crate::plan::transaction::spends;
use crate::settings::NodeSettings;
use crate::store::{Page, Submission};

/// A restarted node would otherwise bring back what the script evicted.
const FORGETFUL: &[&str] = &["-persistmempool=0", "-walletbroadcast=0"];

/// A number names a transaction of the daemon's, in the order in which they were first seen.
#[derive(Clone, Copy, Debug)]
enum Operation {
    Deposit(&'static [u64]),
    Submit(&'static [i64]),
    CycleAt(u32),
    MineMempool,
    MineNothing,
    MineVersion(usize),
    MineMalleated(usize),
    SpendInputOf(usize),
    Resend(usize),
    EvictAll,
    Reorg(usize),
}

#[rustfmt::skip]
const SCRIPT: &[Operation] = {
    use Operation::*;
    &[
        Deposit(&[900_000, 700_000, 500_000, 300_000, 101_920, 60_000]),
        // A leverage pair, whose parent is reorganised away after its child is out.
        Submit(&[200_000, 295_800]), CycleAt(10), MineMempool, CycleAt(10), Reorg(1), CycleAt(10), MineMempool, CycleAt(10),
        // A change-free payout is evicted, resent and replaced, and the original confirms.
        Submit(&[100_000]), CycleAt(10), EvictAll, CycleAt(10), MineNothing, CycleAt(30), Resend(2), MineVersion(2), Resend(3), CycleAt(30),
        // A miner changes a txid.
        Submit(&[50_000]), CycleAt(10), MineMalleated(4), CycleAt(10), Reorg(1), MineVersion(4), CycleAt(10),
        // A coin is spent by hand, and the payout returns to the queue after finality.
        Submit(&[70_000]), CycleAt(10), SpendInputOf(5), CycleAt(10), MineMempool, CycleAt(10), MineNothing, CycleAt(10),
        MineNothing, CycleAt(10), MineMempool, CycleAt(10),
    ]
};

/// What the script does to a node from outside.
trait Stage {
    fn deposit(&mut self, amounts: &[u64]);
    /// `None` mines the mempool.
    fn mine(&mut self, transactions: Option<&[Transaction]>);
    /// Replaces the last blocks with empty ones.
    fn reorg(&mut self, depth: usize);
    fn evict_all(&mut self);
}

impl Stage for ModelNode {
    fn deposit(&mut self, amounts: &[u64]) {
        self.world
            .borrow_mut()
            .deposit(&amounts.iter().map(|&sat| Sat(sat as i64)).collect::<Vec<_>>());
    }

    fn mine(&mut self, transactions: Option<&[Transaction]>) {
        let mut world = self.world.borrow_mut();
        let txids = match transactions {
            Some(transactions) => transactions.iter().map(|tx| world.release(tx)).collect(),
            None => world.mempool.clone(),
        };
        world.mine(&txids);
    }

    fn reorg(&mut self, depth: usize) {
        let mut world = self.world.borrow_mut();
        (0..depth).for_each(|_| world.undo_block());
        (0..depth).for_each(|_| world.mine(&[]));
    }

    fn evict_all(&mut self) {
        self.world.borrow_mut().evict(|_, _| true);
    }
}

impl Stage for Regtest {
    fn deposit(&mut self, amounts: &[u64]) {
        self.fund("hot", "legacy", amounts).unwrap();
    }

    fn mine(&mut self, transactions: Option<&[Transaction]>) {
        transactions
            .map_or_else(|| Regtest::mine(self, 1), |these| self.mine_exactly(these))
            .unwrap();
    }

    fn reorg(&mut self, depth: usize) {
        Regtest::reorg(self, depth).unwrap();
    }

    fn evict_all(&mut self) {
        self.stop().unwrap();
        self.start_again(FORGETFUL).unwrap();
    }
}

/// What the node and the database say after each operation, in terms that do not depend on keys.
async fn transcript(stage: &mut impl Stage, node: impl Node + Clone) -> Vec<String> {
    let disk = Disk::new().await;
    let (store, rng) = (disk.open().await, || StdRng::seed_from_u64(1));
    let (mut seen, mut lines, mut submitted) = (Vec::<Transaction>::new(), Vec::new(), 0);
    let mut coins_ever = Vec::new();
    for &operation in SCRIPT {
        let (before, mut refusal) = (node.changes(None).await.unwrap(), None);
        match operation {
            Operation::Deposit(amounts) => stage.deposit(amounts),
            Operation::Submit(amounts) => {
                let entries = amounts.iter().map(|&amount| {
                    submitted += 1;
                    let address =
                        Address::from_script(&Owner::Recipient.script(submitted), Network::Regtest);
                    entry(submitted, address.unwrap(), Sat(amount), Priority::Normal)
                });
                let submission = Submission { entries: entries.collect(), actor: Actor::daemon() };
                store.submit(&[submission], Moment(0), false).await.unwrap();
            }
            Operation::CycleAt(rate) => {
                let text = format!(
                    "fees.fixed_rate = {rate}\nselection.batch_size = 1\nconsolidation.enabled = false"
                );
                Daemon::new(node.clone(), store.clone(), settings(&text), rng())
                    .run_cycle(Moment(0))
                    .await
                    .unwrap();
            }
            Operation::MineMempool => stage.mine(None),
            Operation::MineNothing => stage.mine(Some(&[])),
            Operation::MineVersion(number) => stage.mine(Some(&seen[number..=number])),
            Operation::MineMalleated(number) => stage.mine(Some(&[malleated(&seen[number])])),
            Operation::SpendInputOf(number) => {
                let spent = seen[number].input[0].previous_output;
                let coin = coins_ever
                    .iter()
                    .find(|coin: &&crate::model::WalletCoin| coin.outpoint == spent);
                let unsigned = sweep_of(*coin.unwrap(), Owner::Stranger.script(0), &mut rng());
                refusal =
                    node.broadcast(&node.sign(&unsigned).await.unwrap().unwrap()).await.unwrap();
            }
            Operation::Resend(number) => refusal = node.broadcast(&seen[number]).await.unwrap(),
            Operation::EvictAll => stage.evict_all(),
            Operation::Reorg(depth) => stage.reorg(depth),
        }
        let open = store.open_batches().await.unwrap();
        for version in open.into_iter().flat_map(|batch| batch.versions) {
            seen.extend(
                Some(version.transaction).filter(|transaction| !seen.contains(transaction)),
            );
        }
        let coins = node.coins().await.unwrap();
        let mut values: Vec<i64> = coins.iter().map(|coin| coin.value.0).collect();
        values.sort_unstable();
        coins_ever.extend(coins);
        let mut line =
            format!("{operation:?}: {:?}, coins {values:?}", refusal.map(|refusal| refusal.fault));
        let changes = node.changes(Some(before.tip)).await.unwrap();
        for transaction in &seen {
            let txid = transaction.compute_txid();
            let found =
                node.transaction(txid).await.unwrap().map(|found| (found.confirmations, found.fee));
            let spenders =
                node.mempool_spenders(&spends(transaction).collect::<Vec<_>>()).await.unwrap();
            let sighting = changes.sightings.iter().find(|sighting| sighting.txid == txid);
            let listed = sighting.map(|sighting| sighting.mined.is_some());
            line += &format!(
                "\n  {found:?}, in mempool {}, listed {listed:?}",
                spenders.contains(&txid)
            );
        }
        for payout in store.payouts(None, Page::ALL).await.unwrap() {
            line += &format!(
                "\n  payout {} {} {} {:?}",
                payout.id, payout.state, payout.confirmations, payout.fee_sat
            );
        }
        lines.push(line);
    }
    lines
}

#[tokio::test]
async fn the_model_agrees_with_a_real_node() {
    let mut regtest = Regtest::start(FORGETFUL).unwrap();
    regtest.create_wallet("hot").unwrap();
    let (url, cookie_file) = (regtest.url(), Some(regtest.cookie_file()));
    let real =
        Bitcoind(NodeSettings { url, cookie_file, ..Arc::into_inner(settings("")).unwrap().node });
    let model = Model::new(Keys::Ready);

    let expected = transcript(&mut regtest, real).await;
    for (modelled, real) in transcript(&mut model.clone(), model).await.iter().zip(&expected) {
        assert!(modelled == real, "the model:\n{modelled}\nthe node:\n{real}");
    }
    assert_eq!(expected.last().unwrap().matches(" confirmed ").count(), 5);
}
