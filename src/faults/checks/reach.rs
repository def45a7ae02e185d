//! Situations that the seeds must keep reaching, or a check could pass for want of a case. Each is
//! read from the world.

use bitcoin::Txid;

use super::{Before, Judge};
use crate::faults::run::Run;
use crate::faults::world::{Author, Owner};
use crate::model::PayoutState;
use crate::store::PayoutView;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::EnumIter)]
pub enum Reached {
    ChangeFree,
    ChangeFreeBumped,
    ChangeFreeToppedUp,
    /// A change-free version is mined, which lacks a payout that a later one had.
    ChangeFreeBeatsTopUp,
    PairHeld,
    /// A change-free transaction spends the change of one of ours, for a payout that was held.
    PairReleased,
    AutomaticSweep,
    /// The daemon's transaction is in the node's mempool, and no peer has fetched it.
    Unbroadcast,
    /// The miners keep a version that the node has replaced.
    ReplacementWithheld,
    OwnAddressPaid,
    FeeBorne,
    /// A payment by hand came between the start of a cycle and a signature.
    HandPaymentInMidCycle,
    BlindWalletRefused,
    DismissalFrees,
    SecondPayment,
    CancellationObstructed,
    Late,
    Transfer,
    ExcessMoved,
    /// After a restore, a transfer is blocked by its own forgotten transaction.
    ForgottenTransferFound,
    /// The database that a restore replaced runs a cycle.
    SecondDatabase,
    FrozenCoinLeavesBatch,
    FrozenCoinLeavesSweep,
}

impl Judge {
    pub fn reach(&mut self, situation: Reached) {
        self.reached.insert(situation);
    }
}

impl Run {
    pub(super) fn note_reach(&mut self, new: &[Txid], before: &Before, shown: &[PayoutView]) {
        use Reached::*;
        let (world, trace) = (self.node.world.borrow(), self.node.trace.borrow());
        let mut reached = Vec::new();
        let mut note = |situation, holds: bool| reached.extend(holds.then_some(situation));
        let count = |txid| world.payments(txid).count();
        let is_ours = |txid: &Txid| world.authors.get(txid) == Some(&Author::Daemon);
        let was_held = |(number, payout): (usize, &PayoutView), txid: Txid| {
            self.judge.was_held(number) && payout.txid == Some(txid.to_string())
        };
        for &txid in new {
            let is_exact = !world.has_change(txid);
            note(ChangeFree, is_exact);
            note(PairReleased, is_exact && shown.iter().enumerate().any(|it| was_held(it, txid)));
            let is_live = |&old: &Txid| !world.has_change(old) && world.lineage(old).is_some();
            for old in world.other_versions(txid).filter(is_live) {
                note(ChangeFreeBumped, count(txid) == count(old));
                note(ChangeFreeToppedUp, count(txid) > count(old));
            }
            note(AutomaticSweep, self.judge.sweeps.contains(&txid) && !before.is_sweep_ordered);
            for output in world.payments(txid) {
                note(OwnAddressPaid, Owner::Deposit.owns(&output.script_pubkey));
                note(FeeBorne, self.truth.owed.iter().all(|owed| owed.output != *output));
            }
        }
        for &txid in world.heights.keys().filter(|it| is_ours(it) && !world.has_change(**it)) {
            note(
                ChangeFreeBeatsTopUp,
                world.other_versions(txid).any(|it| count(it) > count(txid)),
            );
        }
        let has_peers = world.network.peers > 0;
        for txid in world.mempool.iter().filter(|txid| is_ours(txid) && has_peers) {
            note(Unbroadcast, world.network.unbroadcast.contains(txid));
            let is_held = |old| world.network.with_miners.contains(&old);
            note(ReplacementWithheld, world.other_versions(*txid).any(is_held));
        }
        let met = trace.signatures.iter().flat_map(|signature| &signature.mempool);
        let mut arrived = met.filter(|txid| !before.let_out.contains(*txid));
        note(HandPaymentInMidCycle, arrived.any(|txid| world.authors[txid] == Author::Operator));
        note(PairHeld, shown.iter().any(|payout| payout.state == PayoutState::Held));
        self.judge.reached.extend(reached);
    }
}
