//! Faults that are too rare for a few hundred seeds, each played step by step.
//!
//! A script asserts, from the world, that it has reached the situation of its fault. So a change in
//! the planner that leads it elsewhere fails it, and does not void it. Every check of the seeds
//! applies throughout, and each script ends as a seed does.

mod blocks;
mod bumps;
mod equals;
mod reports;
mod restores;
mod treasury;
mod wallets;
mod withdrawals;

use std::ops::{Deref, DerefMut};

use bitcoin::{OutPoint, TxOut, Txid};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::checks::Reached;
use super::disk::Disk;
use super::people::{Amounts, operator};
use super::run::Run;
use super::scenario::Scenario;
use super::truth::Owed;
use super::world::{Author, Owner, World, is_foreign, spending};
use super::{FINALITY, tell_story};
use crate::ledger::BlockReason;
use crate::model::{BLOCK_INTERVAL, FeeRate, PayoutState, Priority, Sat};
use crate::plan::outlook::AskedRate;
use crate::store::{Decision, PayoutView};

struct Script(Run);

impl Deref for Script {
    type Target = Run;

    fn deref(&self) -> &Run {
        &self.0
    }
}

impl DerefMut for Script {
    fn deref_mut(&mut self) -> &mut Run {
        &mut self.0
    }
}

impl Drop for Script {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}\n{}", self.log.join("\n"), self.world().describe());
        }
    }
}

/// An output to the address of a customer.
fn to(customer: usize, sat: i64) -> TxOut {
    TxOut { value: Sat(sat).into(), script_pubkey: Owner::Recipient.script(usize::MAX - customer) }
}

impl Script {
    async fn new() -> Self {
        Self::with(&[]).await
    }

    async fn with(settings: &[&'static str]) -> Self {
        Self::of(Scenario { settings: settings.to_vec(), ..Scenario::default() }).await
    }

    async fn of(scenario: Scenario) -> Self {
        Self::on(scenario, Disk::new().await).await
    }

    async fn on(scenario: Scenario, disk: Disk) -> Self {
        let mut run = Run::of(scenario, StdRng::seed_from_u64(0), disk).await;
        run.open_market();
        Self(run)
    }

    fn world(&self) -> std::cell::RefMut<'_, World> {
        self.node.world.borrow_mut()
    }

    /// A deposit in a block of its own, with its parent.
    fn fund<const N: usize>(&mut self, sats: [i64; N]) -> [OutPoint; N] {
        self.note(format!("deposit {sats:?}"));
        self.world().deposit(&sats.map(Sat), true);
        let txid = *self.world().mined().last().unwrap();
        std::array::from_fn(|vout| OutPoint::new(txid, vout as u32))
    }

    /// Submits a `high` payout, which is due at once.
    async fn pay(&mut self, output: TxOut) -> usize {
        self.submit_one(Owed::new(output, Priority::High)).await
    }

    async fn submit_one(&mut self, owed: Owed) -> usize {
        let number = self.truth.owed.len();
        self.owe(owed);
        self.submit_from(number).await.unwrap();
        number
    }

    /// Submits a payout, and returns it with the transaction in which the next cycle sends it.
    async fn send(&mut self, output: TxOut) -> (usize, Txid) {
        let number = self.pay(output).await;
        self.run().await;
        (number, self.txid(number).await)
    }

    async fn run(&mut self) {
        self.cycle().await.unwrap();
    }

    async fn view(&self, number: usize) -> PayoutView {
        self.list().await.unwrap().remove(number)
    }

    async fn state(&self, number: usize) -> PayoutState {
        self.view(number).await.state
    }

    async fn txid(&self, number: usize) -> Txid {
        self.view(number).await.txid.expect("the payout has no transaction").parse().unwrap()
    }

    async fn is_blocked_for(&self, number: usize, block: BlockReason) -> bool {
        self.blocks_shown(&self.view(number).await).await.unwrap().contains(&block)
    }

    async fn has_finding(&self, txid: Txid) -> bool {
        self.store.findings(u32::MAX).await.unwrap().1.iter().any(|finding| finding.txid == txid)
    }

    fn by_hand(&mut self, coins: &[OutPoint], numbers: &[usize], amounts: Amounts) -> Txid {
        self.pay_from(coins.to_vec(), numbers, amounts).expect("the node refuses the hand payment")
    }

    async fn mark_paid(&mut self, number: usize, txid: Txid) {
        assert_eq!(self.put(number, Decision::MarkPaid(Some(txid))).await.unwrap(), None);
    }

    async fn bump_to(&mut self, number: usize, rate: i64) {
        let (batch, rate) = (self.view(number).await.batch.unwrap(), FeeRate::per_vb(rate));
        self.store
            .order_bump(batch, AskedRate::Exactly(rate), &operator(), self.now)
            .await
            .unwrap();
        self.run().await;
    }

    async fn order_sweep(&mut self, rate: i64) {
        let rate = AskedRate::Exactly(FeeRate::per_vb(rate));
        self.store.order_sweep(rate, &operator(), self.now).await.unwrap();
        self.run().await;
    }

    fn mine(&mut self, txids: &[Txid]) {
        self.note(format!("mine {txids:.8?}"));
        self.wait(BLOCK_INTERVAL);
        self.world().mine(txids);
        assert!(txids.iter().all(|&txid| self.world().depth(txid) == 1), "no block can take that");
    }

    fn mine_for_good(&mut self, txids: &[Txid]) {
        self.mine(txids);
        (1..FINALITY).for_each(|_| self.mine(&[]));
    }

    /// Undoes the last block, in which this deposit is, for one that double-spends its parent.
    fn undo_deposit(&mut self, coin: OutPoint) {
        self.note("the deposit is undone");
        let mut world = self.world();
        world.undo_block();
        let parent = world.inputs(coin.txid).next().unwrap().txid;
        let source = world.inputs(parent).find(is_foreign).unwrap();
        let theft = spending(&[source], vec![world.fresh_output(Owner::Stranger, Sat(546))]);
        let theft = world.release(&theft, Author::Outsider);
        world.mine(&[theft]);
        assert!(!world.is_present(coin.txid));
    }

    fn spends(&self, txid: Txid, coin: OutPoint) -> bool {
        self.world().inputs(txid).any(|spent| spent == coin)
    }

    fn is_in_mempool(&self, txid: Txid) -> bool {
        self.world().mempool.contains(&txid)
    }

    /// How many transactions the daemon has let out.
    fn made(&self) -> usize {
        self.world().authors.values().filter(|&&author| author == Author::Daemon).count()
    }

    fn has_reached(&self, situation: Reached) -> bool {
        self.judge.reached.contains(&situation)
    }

    async fn end(mut self) {
        self.heal().await.unwrap();
        if !self.judge.breaches.is_empty() {
            tell_story(&self).await;
            self.log.clear();
            panic!("{:#?}", self.judge.breaches);
        }
    }
}
