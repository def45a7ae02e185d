//! One seeded life of a wallet: faults for a while, then peace until everything has confirmed.

use anyhow::{Result, bail};
use bitcoin::{Address, Network, TxOut};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::disk::{Disk, fit_fuse};
use super::meddle::Meddling;
use super::node::{Mishap, Model, ModelNode, Trigger, signed};
use super::world::{INCREMENT, Owner};
use super::{entry, settings};
use crate::daemon::Daemon;
use crate::model::{Actor, BLOCK_INTERVAL, BatchId, FeeRate, Moment, PayoutState, Priority, Sat};
use crate::node::Keys;
use crate::store::{BumpRequest, Decision, Page, Submission};

const STEPS: usize = 30;
const HEALING_CYCLES: usize = 30;
const UNFUNDABLE: Sat = Sat(1_000_000_000_000);

/// A payout as its client knows it. Its id is its place in the list.
pub struct Owed {
    pub output: TxOut,
    pub priority: Priority,
    pub is_cancelled: bool,
}

pub struct Run {
    pub node: ModelNode,
    pub disk: Disk,
    pub owed: Vec<Owed>,
    /// After a restore, the books rightly lack what only the lost database knew.
    pub is_restored: bool,
    pub log: Vec<String>,
    pub daemon: Daemon<ModelNode>,
    backup: Option<Disk>,
    /// Equal payouts and restores never meet: no person could tell which one a lookalike paid.
    has_twins: bool,
    rng: StdRng,
    now: Moment,
}

impl Owed {
    pub fn is_payable(&self) -> bool {
        !self.is_cancelled
            && Sat::from(self.output.value) < UNFUNDABLE
            && !Owner::Shunned.owns(&self.output.script_pubkey)
    }
}

impl Run {
    pub async fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let node = Model::new(if rng.random_ratio(1, 8) { Keys::Elsewhere } else { Keys::Ready });
        let (strategy, size) =
            (["leverage", "regroup"].choose(&mut rng).unwrap(), rng.random_range(1..4));
        // A wide make-change threshold lets a small wallet find pairs and change-free matches.
        let settings = settings(&format!(
            "selection = {{ strategy = '{strategy}', batch_size = {size}, second_min = 1, make_change_vbytes = 1500 }}
             consolidation = {{ keep_coins = 2 }}
             fees.max_rate = 200"
        ));
        let disk = Disk::new().await;
        let daemon =
            Daemon::new(node.clone(), disk.open().await, settings, StdRng::seed_from_u64(seed));
        let (owed, is_restored, log, backup, now) = Default::default();
        Self {
            node,
            disk,
            owed,
            is_restored,
            log,
            daemon,
            backup,
            has_twins: rng.random(),
            rng,
            now,
        }
    }

    pub async fn play(&mut self) -> Result<()> {
        self.deposit();
        for _ in 0..STEPS {
            self.step().await?;
            self.check_chain()?;
        }
        self.heal().await
    }

    async fn step(&mut self) -> Result<()> {
        match self.rng.random_range(0..100) {
            0..14 => self.submit().await?,
            14..19 => self.deposit(),
            19..46 => {
                let meddling = Meddling::pick(&mut self.rng);
                self.log.push(format!("{meddling:?}"));
                meddling.apply(&mut self.node.world.borrow_mut(), &mut self.rng);
                self.now = self.now + BLOCK_INTERVAL;
            }
            46..54 => {
                let rate = [0, 3, 10, 10, 11, 25, 60, 150].choose(&mut self.rng).copied().unwrap();
                self.log.push(format!("the estimate becomes {rate}"));
                self.node.estimate.set((rate > 0).then_some(FeeRate::per_vb(rate)));
            }
            54..62 => self.operate().await?,
            62..80 => self.troubled_cycle().await?,
            _ => self.cycle().await?,
        }
        Ok(())
    }

    fn deposit(&mut self) {
        let amounts: Vec<Sat> = (0..self.rng.random_range(1..8))
            .map(|_| Sat(self.rng.random_range(20_000..400_000)))
            .collect();
        self.log.push(format!("deposit {amounts:?}"));
        self.node.world.borrow_mut().deposit(&amounts);
    }

    async fn submit(&mut self) -> Result<()> {
        for _ in 0..self.rng.random_range(1..5) {
            let (number, amount) = (self.owed.len(), Sat(self.rng.random_range(10_000..150_000)));
            let to = |owner: Owner, amount: Sat| TxOut {
                value: amount.into(),
                script_pubkey: owner.script(number),
            };
            let output = match (self.rng.random_range(0..40), self.owed.last()) {
                (0, _) => to(Owner::Shunned, amount),
                (1, _) => to(Owner::Recipient, UNFUNDABLE),
                (2..8, Some(last)) if self.has_twins => last.output.clone(),
                _ => to(Owner::Recipient, amount),
            };
            let priority = *[&Priority::ALL[..], &[Priority::Normal; 3]]
                .concat()
                .choose(&mut self.rng)
                .unwrap();
            self.log.push(format!("submit {number}: {}, {priority}", output.value));
            self.owed.push(Owed { output, priority, is_cancelled: false });
        }
        self.resubmit().await
    }

    /// The client sends everything that it ever asked for.
    async fn resubmit(&mut self) -> Result<()> {
        let entries =
            self.owed.iter().enumerate().map(|(number, Owed { output, priority, .. })| {
                let address =
                    Address::from_script(&output.script_pubkey, Network::Regtest).unwrap();
                entry(number, address, output.value.into(), *priority)
            });
        let submission = Submission { entries: entries.collect(), actor: Actor::daemon() };
        self.daemon.store.submit(&[submission], self.now, false).await?;
        Ok(())
    }

    async fn operate(&mut self) -> Result<()> {
        let store = self.daemon.store.clone();
        match (self.rng.random_range(0..8), self.victim()) {
            (0, Some(number)) => {
                let objection = store
                    .decide(&number.to_string(), Decision::Cancel, &Actor::daemon(), self.now)
                    .await?;
                self.log.push(format!("cancel {number}: {objection:?}"));
                self.owed[number].is_cancelled |= objection.is_none();
            }
            (1 | 2, _) => {
                let batch = BatchId(self.rng.random_range(1..6));
                self.log.push(format!("bump batch {batch}"));
                store
                    .request_bump(batch, BumpRequest::GoingRate, &Actor::daemon(), self.now)
                    .await?;
            }
            (3, _) if self.node.keys.get() != Keys::Elsewhere => {
                let keys =
                    if self.node.keys.get() == Keys::Locked { Keys::Ready } else { Keys::Locked };
                self.log.push(format!("the keys become {keys:?}"));
                self.node.keys.set(keys);
            }
            (4.., _) if !self.has_twins => match self.backup.take() {
                Some(backup) => self.restore(backup).await?,
                None => {
                    self.log.push("back up".to_owned());
                    self.backup = Some(self.disk.backup().await);
                }
            },
            _ => {}
        }
        Ok(())
    }

    /// A payout to cancel. After a restore, any may be paid already without the database knowing.
    fn victim(&mut self) -> Option<usize> {
        (!self.owed.is_empty() && !self.is_restored)
            .then(|| self.rng.random_range(0..self.owed.len()))
    }

    async fn restore(&mut self, backup: Disk) -> Result<()> {
        self.log.push("restore".to_owned());
        self.daemon.store = backup.open().await;
        (self.disk, self.is_restored) = (backup, true);
        self.restart();
        self.owed.iter_mut().for_each(|owed| owed.is_cancelled = false);
        for payout in self.daemon.store.payouts(Some(PayoutState::Cancelled), Page::ALL).await? {
            self.owed[payout.id.parse::<usize>()?].is_cancelled = true;
        }
        // The stated limit of a restore: nothing can know of what neither database nor wallet has.
        self.node.world.replace_with(|world| {
            let mut world = std::mem::take(world);
            world.let_out.retain(|txid, _| world.wallet.contains(txid));
            world
        });
        self.resubmit().await
    }

    fn restart(&mut self) {
        self.daemon.memory = Default::default();
    }

    async fn troubled_cycle(&mut self) -> Result<()> {
        let (disk, rng) = (fit_fuse(&self.daemon.store).await, &mut self.rng);
        let trigger = match rng.random() {
            true => Trigger::Call(rng.random_range(0..24)),
            false => Trigger::Broadcast(rng.random_range(0..2)),
        };
        let (has_acted, meddling, mut own_rng) =
            (rng.random(), Meddling::pick(rng), StdRng::from_rng(rng));
        let kind = ["outage", "kill", "refusal", "meddling", "full disk", "cancel"]
            .choose(rng)
            .copied()
            .unwrap();
        self.log
            .push(format!("cycle with {kind} at {trigger:?} (acted: {has_acted}, {meddling:?})"));
        let mishap = match kind {
            "outage" => Some(Mishap::Outage { has_acted }),
            "kill" => Some(Mishap::Kill { has_acted, disk: disk.clone() }),
            "refusal" => Some(Mishap::FalseRefusal),
            "meddling" => Some(Mishap::Meanwhile(Box::new(move |world| {
                _ = meddling.apply(world, &mut own_rng)
            }))),
            _ => None,
        };
        if kind == "full disk" {
            disk.allow(rng.random_range(0..8));
        }
        let victim = self.victim().filter(|_| kind == "cancel");
        self.node
            .racing_cancel
            .replace(victim.map(|number| (self.daemon.store.clone(), number.to_string())));
        self.node.mishap.replace(mishap.map(|mishap| (trigger, mishap)));

        _ = self.daemon.run_cycle(self.now).await;

        if let Some(number) = victim.filter(|_| self.node.cancel_won.take()) {
            self.owed[number].is_cancelled = true;
        }
        if kind == "kill" {
            self.restart();
        }
        _ = (self.node.mishap.take(), self.node.racing_cancel.take(), self.node.is_down.take());
        disk.allow(i64::MAX);
        self.check_reservations().await
    }

    async fn cycle(&mut self) -> Result<()> {
        self.log.push("cycle".to_owned());
        if let Err(error) = self.daemon.run_cycle(self.now).await
            && self.node.keys.get() != Keys::Locked
        {
            bail!("a cycle failed with no fault: {error:#}");
        }
        self.check_reservations().await?;
        self.check_books().await?;
        self.sign_outside().await
    }

    /// An outside signer may also lose its answer, or give it only to a miner.
    async fn sign_outside(&mut self) -> Result<()> {
        if self.node.keys.get() == Keys::Elsewhere {
            for (batch, unsigned) in self.daemon.store.unsigned().await? {
                let transaction = signed(&unsigned);
                self.node.world.borrow_mut().release(&transaction);
                if self.rng.random_ratio(3, 4) {
                    self.daemon.store.add_signatures(batch, &unsigned, &transaction).await?;
                }
            }
        }
        Ok(())
    }

    /// A truthful person decides on the payouts that may have been paid already.
    async fn resolve(&mut self) -> Result<()> {
        for payout in self.daemon.store.payouts(Some(PayoutState::Blocked), Page::ALL).await? {
            let is_paid = self.is_restored
                && !self.carriers(&self.owed[payout.id.parse::<usize>()?].output).is_empty();
            let decision = if is_paid { Decision::MarkPaid } else { Decision::Release };
            let objection =
                self.daemon.store.decide(&payout.id, decision, &Actor::daemon(), self.now).await?;
            self.log.push(format!("{decision:?} {}: {objection:?}", payout.id));
        }
        Ok(())
    }

    async fn heal(&mut self) -> Result<()> {
        self.log.push("the faults stop".to_owned());
        self.node.estimate.set(Some(FeeRate::per_vb(10)));
        if self.node.keys.get() == Keys::Locked {
            self.node.keys.set(Keys::Ready);
        }
        self.node.world.borrow_mut().floor = INCREMENT;
        self.node.world.borrow_mut().deposit(&[Sat(3_000_000); 4]);
        for _ in 0..HEALING_CYCLES {
            self.now = self.now + BLOCK_INTERVAL * 3;
            self.cycle().await?;
            self.check_chain()?;
            if self.unfinished().await?.is_empty() {
                return self.check_final_books().await;
            }
            self.resolve().await?;
            Meddling::MineMempool.apply(&mut self.node.world.borrow_mut(), &mut self.rng);
        }
        let stuck = self.unfinished().await?.into_iter().map(|p| (p.id, p.state, p.reason));
        bail!("these never confirmed: {:?}", stuck.collect::<Vec<_>>())
    }
}
