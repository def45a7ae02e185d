//! Plays scripts on the model and on a real node, and compares them after every operation.

mod answers;
mod stage;

use std::collections::BTreeMap;
use std::sync::Arc;

use Operation::*;
use bitcoin::{OutPoint, Transaction, TxOut};
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::json;
use stage::{FORGETFUL, Stage};

use super::node::Model;
use super::settings;
use super::world::{Limit, Owner, malleated};
use crate::model::{CoinType, Sat, ScriptKind, WalletCoin};
use crate::node::{Bitcoind, Keys, Node};
use crate::plan::transaction::build;
use crate::settings::NodeSettings;
use payoutd_regtest::Regtest;

/// A coin is named by its value, and a transaction by its place among those that the script made.
#[derive(Clone, Copy, Debug)]
enum Operation {
    Deposit(&'static [i64]),
    DepositWithParent(&'static [i64]),
    /// A miner takes another spend of the coin that the last deposit came from.
    TakeDepositBack,
    /// Signs and broadcasts a spend of these coins, with a payment and change unless they are zero.
    Spend(&'static [i64], i64, i64),
    /// Spends a coin, then its change, and so on until the mempool refuses.
    FillChain(i64),
    Resend(usize),
    MineMempool,
    MineNothing,
    MineVersion(usize),
    MineMalleated(usize),
    Reorg(usize),
    Restart {
        wallet_resends: bool,
    },
    RebuildWallet,
    Rescan,
}

struct Player<'a, S, N> {
    stage: &'a mut S,
    node: N,
    coins: BTreeMap<Sat, OutPoint>,
    made: Vec<Transaction>,
    last_deposit: Option<Transaction>,
}

impl<S: Stage, N: Node> Player<'_, S, N> {
    /// Returns what the node said to it.
    async fn play(&mut self, operation: Operation) -> String {
        match operation {
            Deposit(amounts) | DepositWithParent(amounts) => {
                let amounts: Vec<_> = amounts.iter().copied().map(Sat).collect();
                let has_parent = matches!(operation, DepositWithParent(_));
                self.last_deposit = Some(self.stage.deposit(&amounts, has_parent));
                let listed = self.node.holdings().await.unwrap().spendable;
                self.coins.extend(listed.iter().map(|it| (it.coin.value, it.coin.outpoint)));
            }
            TakeDepositBack => {
                let output = vec![to_stranger(546)];
                self.stage
                    .mine(Some(&[Transaction { output, ..self.last_deposit.take().unwrap() }]));
            }
            Spend(coins, payment, change) => return self.spend(coins, payment, change).await,
            FillChain(coin) => return self.fill_chain(coin).await,
            Resend(number) => return self.send(number).await,
            MineMempool => self.stage.mine(None),
            MineNothing => self.stage.mine(Some(&[])),
            MineVersion(number) => self.stage.mine(Some(&self.made[number..=number])),
            MineMalleated(number) => {
                self.made.push(malleated(&self.made[number]));
                self.stage.mine(Some(&self.made[self.made.len() - 1..]));
            }
            Reorg(depth) => self.stage.reorg(depth),
            Restart { wallet_resends } => self.stage.restart(wallet_resends),
            RebuildWallet => self.stage.rebuild_wallet(),
            Rescan => self.stage.rescan(),
        }
        String::new()
    }

    async fn spend(&mut self, coins: &[i64], payment: i64, change: i64) -> String {
        let coin = |&sat: &i64| WalletCoin {
            outpoint: self.coins[&Sat(sat)],
            value: Sat(sat),
            kind: CoinType::P2PKH,
        };
        let coins: Vec<_> = coins.iter().map(coin).collect();
        let script_pubkey = self.node.change_script(ScriptKind::P2pkh).await.unwrap();
        let outputs = [TxOut { value: Sat(change).into(), script_pubkey }, to_stranger(payment)];
        let mut unsigned = build(&coins, Vec::new(), 0, &mut StdRng::seed_from_u64(1));
        unsigned.output.extend(outputs.into_iter().filter(|output| output.value.to_sat() > 0));
        let Some(signed) = self.node.sign(&unsigned).await.unwrap() else {
            return "unsigned".to_owned();
        };
        self.coins.insert(Sat(change), OutPoint::new(signed.compute_txid(), 0));
        self.made.push(signed);
        self.send(self.made.len() - 1).await
    }

    async fn fill_chain(&mut self, first: i64) -> String {
        for (length, coin) in (1000..=first).rev().step_by(1000).enumerate() {
            let answer = self.spend(&[coin], 0, coin - 1000).await;
            if answer != "taken" {
                return format!("{answer} after {length}");
            }
        }
        unreachable!("the mempool has no limit")
    }

    async fn send(&self, number: usize) -> String {
        let refusal = self.node.broadcast(&self.made[number]).await.unwrap();
        refusal.map_or("taken".to_owned(), |it| {
            format!("{:?} {}", it.fault, it.is_of_a_missing_input())
        })
    }
}

fn to_stranger(sat: i64) -> TxOut {
    TxOut { value: Sat(sat).into(), script_pubkey: Owner::Stranger.script(0) }
}

async fn transcript(stage: &mut impl Stage, node: impl Node, script: &[Operation]) -> Vec<String> {
    let (coins, made, last_deposit) = Default::default();
    let (mut player, mut lines) = (Player { stage, node, coins, made, last_deposit }, Vec::new());
    for &operation in script {
        let tip = player.node.status().await.unwrap().mark.tip;
        let answer = player.play(operation).await;
        let state = answers::describe(&player.node, tip, &player.made).await;
        lines.push(format!("{operation:?}: {answer}\n{state}"));
    }
    lines
}

async fn compare(script: &[Operation]) {
    let mut regtest = Regtest::start(FORGETFUL).unwrap();
    regtest.create_wallet("hot").unwrap();
    let (url, cookie_file) = (regtest.url(), Some(regtest.cookie_file()));
    let real =
        Bitcoind(NodeSettings { url, cookie_file, ..Arc::into_inner(settings("")).unwrap().node });
    let model = Model::new(Keys::Ready);
    if regtest.call("", "getnetworkinfo", json!([])).unwrap()["version"].as_u64() >= Some(310_000) {
        model.world.borrow_mut().limit = Limit::Cluster(64);
    }

    let expected = transcript(&mut regtest, real, script).await;
    let modelled = transcript(&mut model.clone(), model, script).await;
    for (modelled, real) in modelled.iter().zip(&expected) {
        assert!(modelled == real, "the model:\n{modelled}\nthe node:\n{real}");
    }
}

#[tokio::test]
#[rustfmt::skip]
async fn the_model_agrees_with_a_real_node_on_conflicts() {
    compare(&[
        Deposit(&[900_000, 700_000, 500_000, 300_000, 100_000]),
        // A parent is reorganised away after its child is out.
        Spend(&[900_000], 200_000, 698_000), MineMempool, Spend(&[698_000], 90_000, 606_000), Reorg(1), MineMempool,
        // A payment is evicted, resent and replaced, and the original confirms.
        Spend(&[100_000], 98_000, 0), Restart { wallet_resends: false }, Resend(2), Spend(&[100_000], 97_999, 0),
        Spend(&[100_000, 300_000], 98_000, 290_000), Resend(2), MineVersion(2), Resend(4), Spend(&[100_000], 90_000, 0),
        // A miner changes a txid, and a reorg changes it back.
        Spend(&[700_000], 50_000, 648_000), Spend(&[648_000], 0, 640_000), MineMalleated(5), MineNothing, Reorg(2), MineVersion(5), MineMempool,
        // The added coin is spent, and the wallet resends the version that lacks it.
        Spend(&[500_000], 498_000, 0), Spend(&[500_000, 300_000], 498_000, 295_000), Spend(&[300_000], 0, 280_000), MineMempool,
        Restart { wallet_resends: true }, MineMempool, Resend(8),
        FillChain(640_000),
    ]).await;
}

#[tokio::test]
#[rustfmt::skip]
async fn the_model_agrees_with_a_real_node_on_lost_deposits() {
    for deposit in [Deposit(&[900_000]), DepositWithParent(&[900_000])] {
        compare(&[deposit, Spend(&[900_000], 200_000, 698_000), Reorg(1), TakeDepositBack, MineNothing, Resend(0)]).await;
    }
}

#[tokio::test]
#[rustfmt::skip]
async fn the_model_agrees_with_a_real_node_on_a_rebuilt_wallet() {
    compare(&[
        Deposit(&[900_000, 700_000, 500_000]), Spend(&[900_000], 200_000, 698_000), Spend(&[700_000], 0, 690_000), MineMempool,
        Spend(&[500_000], 498_000, 0), Spend(&[698_000], 100_000, 596_000), Spend(&[698_000], 100_000, 590_000),
        RebuildWallet, Deposit(&[400_000]), MineMempool, Rescan, MineNothing,
    ]).await;
}
