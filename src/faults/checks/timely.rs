//! No fundable payout is more than a few blocks late while the caps would allow the market's rate.
//!
//! It is judged once the faults have stopped, when each block has a cycle before it.

use bitcoin::{TxOut, Txid};

use super::fees::{package, planned_weight, weight_of};
use super::obstacles::{Obstacle, rivals_in_mempool};
use super::{Reached, Rule};
use crate::faults::run::Run;
use crate::faults::scenario::Signer;
use crate::faults::truth::most_payments;
use crate::faults::world::{Author, OLDER_MINIMUM, World};
use crate::model::{FeeRate, Height, PayoutState, Sat};
use crate::store::PayoutView;

/// How many blocks may pass a late payout over while nothing hinders it.
const FEW_BLOCKS: u32 = 4;

pub struct Delay {
    /// Its target, counted from when it was first seen to be due.
    deadline: Height,
    missed: u32,
}

/// Why the world cannot ask for a payout to be in the next block.
#[derive(Debug)]
enum Hindrance {
    /// A person must decide or sign.
    Person,
    DailyCap,
    FeeCap,
    Funds,
    /// Only the operator can bump a payment that was made outside, or one that it rests on.
    MadeOutside,
    /// A transaction that pays it has lost a coin or a deposit, which is not final yet.
    Contested,
    /// Others have built on its transaction.
    Pinned,
}

impl Run {
    /// Call it between a cycle and a block. Returns how many blocks the most urgent payout has left.
    pub fn check_lateness(&mut self, shown: &[PayoutView]) -> Height {
        let (height, mut least_left) = (self.node.world.borrow().height(), None::<Height>);
        for (number, payout) in shown.iter().enumerate() {
            let urgency = self.policy.urgency[payout.priority];
            let is_over = payout.confirmations > 0 || !self.truth.owed[number].is_payable();
            if is_over {
                self.judge.delays.remove(&number);
                continue;
            }
            if payout.state == PayoutState::Queued
                && self.now < payout.created_at + urgency.max_wait
            {
                least_left = Some(0);
                continue;
            }
            let hindrance = self.hindrance(number, payout, shown);
            // Time that it was allowed to wait in the queue, and did not, is time to bid low in.
            let unused = (payout.created_at + urgency.max_wait).since(self.now).as_secs() / 600;
            let deadline = height + Height::from(urgency.target_blocks) + unused as Height;
            let delay = self.judge.delays.entry(number).or_insert(Delay { deadline, missed: 0 });
            delay.deadline = delay.deadline.min(payout.deadline_height.unwrap_or(Height::MAX));
            let left = delay.deadline.saturating_sub(height);
            delay.missed = if left == 0 && hindrance.is_none() { delay.missed + 1 } else { 0 };
            // A payout that waits for a person's word is not slept over.
            let (missed, left) =
                (delay.missed, if payout.state == PayoutState::Blocked { 0 } else { left });
            least_left = least_left.into_iter().chain([left]).min();
            if missed > 0 {
                self.judge.reach(Reached::Late);
            }
            if missed > FEW_BLOCKS + 1 {
                let rate = self.node.world.borrow().market_rate();
                let what = format!(
                    "{FEW_BLOCKS} blocks and more have passed late payout {number} over at {rate}: {:?}",
                    payout.reason
                );
                self.breach(Rule::OnTime, what);
            }
        }
        least_left.unwrap_or(0)
    }

    fn hindrance(
        &self,
        number: usize,
        payout: &PayoutView,
        shown: &[PayoutView],
    ) -> Option<Hindrance> {
        let world = self.node.world.borrow();
        let mut carriers = self.truth.carriers(&world, number);
        carriers.retain(|it| self.truth.is_on_record(&world, it.txid, number));
        let is_open =
            |it: &&PayoutView| it.confirmations == 0 && it.state != PayoutState::Cancelled;
        let fundable = shown
            .iter()
            .filter(is_open)
            .filter(|it| self.truth.owed[it.id.parse::<usize>().unwrap()].is_payable());
        let open: Vec<Sat> = fundable.map(|it| it.amount_sat).collect();
        let signed = payout.txid.as_ref().and_then(|txid| txid.parse::<Txid>().ok());
        // The world has not seen a version that was only stored.
        let current = signed.filter(|txid| world.let_out.contains_key(txid));
        let line = current.map(|txid| package(&world, txid)).unwrap_or_default();
        let bid = self.fee_to_be_mined(&world, current, open.len());
        let unsent = if signed.is_none() { open.iter().copied().sum() } else { Sat::ZERO };
        Some(if payout.state == PayoutState::Blocked || self.scenario.signer == Signer::Person {
            Hindrance::Person
        } else if signed.is_none() && self.policy.exceeds_daily_cap(open.iter().copied().sum()) {
            Hindrance::DailyCap
        } else if line.iter().any(|&it| world.authors[&world.original(it)] != Author::Daemon)
            || line.iter().any(|&it| self.is_unaccounted_for(&world, it))
            || self.is_adopted(&world, number, current)
        {
            Hindrance::MadeOutside
        } else if signed.is_none()
            && (!carriers.is_empty() || self.has_no_mined_coin(&world, number))
            || line.iter().any(|&it| self.is_contested(&world, it))
        {
            Hindrance::Contested
        } else if line.iter().any(|&it| is_built_on_by_others(&world, it)) {
            Hindrance::Pinned
        } else if bid.is_none() || current.is_some_and(|it| self.stands(Obstacle::FeeCap, it)) {
            Hindrance::FeeCap
        } else if self.spare_funds(&world) + self.optional_funds(&world) < unsent + bid? {
            Hindrance::Funds
        } else {
            return None;
        })
    }

    /// The wallet cannot see that a deposit's parent has lost. Only a coin that is there can then rule
    /// out the transaction which spends that deposit.
    fn has_no_mined_coin(&self, world: &World, number: usize) -> bool {
        self.truth.owed[number].txids.iter().any(|&txid| {
            world.let_out.contains_key(&txid)
                && world.confirmations(txid) == 0
                && world.inputs(txid).all(|coin| world.depth(coin.txid) == 0)
        })
    }

    /// A person named it, or a version of it, as the payout's payment.
    fn is_adopted(&self, world: &World, number: usize, current: Option<Txid>) -> bool {
        let mut named = self.truth.owed[number].suspects.iter();
        current.is_some_and(|txid| {
            named.any(|&it| {
                it == txid
                    || world.share_a_coin(it, txid) && !self.judge.signed_at.contains_key(&txid)
            })
        })
    }

    /// A restored database cannot call a transaction its own if that pays what nobody is owed any more,
    /// or has a coin of a sweep that can still be mined.
    fn is_unaccounted_for(&self, world: &World, txid: Txid) -> bool {
        let is_paid = |number| {
            most_payments(&mut Vec::new(), &Vec::from_iter(&self.truth.carriers(world, number)))
                > self.truth.due(number)
        };
        let is_stray = |output: &TxOut| match self.truth.payee(output) {
            Some(number) => is_paid(number),
            None => !self.truth.transfers.contains(&output.value.into()),
        };
        self.judge.before_resume.contains(&txid)
            && !self.judge.signed_at.contains_key(&txid)
            && (world.payments(txid).any(is_stray)
                || world.other_versions(txid).any(|it| world.payments(it).next().is_none()))
    }

    fn is_contested(&self, world: &World, txid: Txid) -> bool {
        let is_lost = |coin: bitcoin::OutPoint| {
            !world.is_present(coin.txid) && world.authors.get(&coin.txid) != Some(&Author::Daemon)
        };
        let is_ours = |rival: &Txid| world.authors[rival] == Author::Daemon;
        world.inputs(txid).any(is_lost) || !rivals_in_mempool(world, txid).iter().all(is_ours)
    }

    /// What it takes to outbid the market by a quarter, and the present version by what any miner
    /// asks. `None` if that passes a cap.
    fn fee_to_be_mined(&self, world: &World, current: Option<Txid>, payouts: usize) -> Option<Sat> {
        let rate = FeeRate::per_kvb(world.market_rate().sat_per_kvb() * 5 / 4);
        let own = current.map_or(planned_weight(2, payouts + 1), |txid| weight_of(world, txid));
        let line = current.map(|txid| package(world, txid)).unwrap_or_default();
        let ancestors = line.iter().skip(1).map(|&txid| weight_of(world, txid)).sum();
        let paid = current.map_or(Sat::ZERO, |txid| world.fee(&world.let_out[&txid]));
        let with_coin = own + planned_weight(1, 1);
        let fee =
            rate.whole_fee(with_coin + ancestors).max(paid + OLDER_MINIMUM.whole_fee(with_coin));
        let fees = &self.policy.fees;
        (fee <= fees.max_rate.whole_fee(with_coin).min(fees.max_batch_fee)).then_some(fee)
    }
}

fn is_built_on_by_others(world: &World, txid: Txid) -> bool {
    let cluster = world.with_descendants(rivals_in_mempool(world, txid));
    cluster.iter().any(|&it| world.authors[&world.original(it)] != Author::Daemon)
}
