//! What can keep the daemon from replacing a version of its own, and whether it really does.

use std::collections::BTreeSet;
use std::fmt::Display;

use bitcoin::Txid;
use strum::IntoEnumIterator;

use super::fees::{package, planned_weight};
use crate::faults::run::Run;
use crate::faults::scenario::Signer;
use crate::faults::world::{Author, INCREMENT, World};
use crate::model::{Declined, NotBumped, Sat, Stall, Wait, WaitKind};
use crate::node::{Keys, NodeError, Refusal};
use crate::plan::transaction::spends;
use crate::store::BatchView;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumIter)]
pub enum Obstacle {
    WalletLocked,
    /// The replacement is with an outside signer.
    Unsigned,
    /// A signer command is not asked for what would pass it.
    DailyCap,
    /// `fees.max_rate` or `fees.max_batch_fee`.
    FeeCap,
    NoCoin,
    /// A coin that it spends is in no block and not in the mempool.
    MissingInput,
    /// It would take a payment by hand along.
    HandMadeChild,
    /// The mempool does not take the replacement.
    Refused,
    /// An ancestor, a descendant or a descendant's other parent was replaced in this very cycle.
    RelativeReplaced,
}

impl Obstacle {
    /// Whether this is what the batch gives as its reason. The database has that as text, which is
    /// held against what each of the daemon's own types prints.
    fn is_given_by(self, batch: &BatchView, refusals: &[String]) -> bool {
        let gives = |cause: &dyn Display| {
            batch.reason.as_ref().is_some_and(|reason| reason.ends_with(&cause.to_string()))
        };
        match self {
            Self::WalletLocked => gives(&NodeError::WalletLocked),
            Self::Unsigned => batch.waits_for == Some(WaitKind::Signer),
            Self::DailyCap => gives(&Wait::DailyCap),
            Self::FeeCap => gives(&NotBumped::MaxRate) || gives(&NotBumped::MaxBatchFee),
            Self::NoCoin => gives(&NotBumped::NoCoin),
            Self::MissingInput => {
                gives(&NotBumped::ParentAbsent)
                    || gives(&Stall::DepositUndone)
                    || gives(&Stall::NotTaken(Refusal::for_absent_parent().reason, None))
            }
            Self::HandMadeChild => gives(&NotBumped::OperatorPayment),
            Self::Refused => refusals.iter().any(|why| {
                gives(&Declined::Refused(why.clone())) || gives(&Stall::NotTaken(why.clone(), None))
            }),
            Self::RelativeReplaced => gives(&NotBumped::Relative),
        }
    }
}

impl Run {
    /// The obstacle that the batch names, if it really stands in the way of replacing this version.
    pub(super) fn confirmed_obstacle(&self, batch: &BatchView, version: Txid) -> Option<Obstacle> {
        let refusals = self.refusals(version);
        Obstacle::iter().find(|&it| it.is_given_by(batch, &refusals) && self.stands(it, version))
    }

    /// Why the mempool refused this cycle's replacements of the version.
    fn refusals(&self, version: Txid) -> Vec<String> {
        let (world, trace) = (self.node.world.borrow(), self.node.trace.borrow());
        let is_own = |coin| world.inputs(version).any(|own| own == coin);
        let refused = trace.refused.iter();
        let rivals =
            refused.filter(|(it, _)| it.compute_txid() != version && spends(it).any(is_own));
        rivals.map(|(_, why)| why.clone()).collect()
    }

    pub(super) fn stands(&self, obstacle: Obstacle, version: Txid) -> bool {
        let (world, trace) = (self.node.world.borrow(), self.node.trace.borrow());
        let cluster = || world.with_descendants(rivals_in_mempool(&world, version));
        match obstacle {
            Obstacle::WalletLocked => self.node.keys.get() == Keys::Locked,
            Obstacle::Unsigned => {
                self.scenario.signer == Signer::Person
                    && world.other_versions(version).any(|it| !world.is_present(it))
            }
            Obstacle::DailyCap => {
                let open = self.truth.owed.iter().filter(|owed| owed.is_payable());
                self.scenario.signer == Signer::Command
                    && self.policy.exceeds_daily_cap(open.map(|owed| owed.amount()).sum())
            }
            Obstacle::FeeCap => {
                let frozen = self.frozen_money();
                let kept = world.inputs(version).filter(|it| !frozen.contains(it));
                let (fees, inputs) = (&self.policy.fees, kept.count().max(1));
                let most =
                    fees.max_rate.whole_fee(planned_weight(inputs, 1)).min(fees.max_batch_fee);
                let is_at_cap = |it: &Txid| world.rate(&world.let_out[it]) >= fees.max_rate;
                replacement_fee(&world, version) > most || cluster().iter().any(is_at_cap)
            }
            Obstacle::NoCoin => {
                let paid: Sat = world.payments(version).map(|it| Sat::from(it.value)).sum();
                let own: Sat = world.inputs(version).map(|coin| world.value(coin)).sum();
                // All but one of its payouts may have to stay in it.
                let least = world.payments(version).map(|it| Sat::from(it.value)).min();
                let kept = paid - least.unwrap_or_default();
                own - kept + self.spare_funds(&world) < replacement_fee(&world, version) * 2
            }
            Obstacle::MissingInput => world.inputs(version).any(|it| !world.is_present(it.txid)),
            Obstacle::HandMadeChild => cluster().iter().any(|&child| {
                world.authors[&child] != Author::Daemon
                    && world.is_send(child)
                    && !world.share_a_coin(child, version)
            }),
            Obstacle::Refused => !self.refusals(version).is_empty(),
            Obstacle::RelativeReplaced => {
                let is_related = |other: Txid| {
                    // A copy that was made by hand is a version too, and may have other parents.
                    let versions =
                        world.let_out.keys().filter(|&&it| world.share_a_coin(it, version));
                    let line: Vec<Txid> = versions.flat_map(|&it| package(&world, it)).collect();
                    let joins = |child: &Txid| {
                        let above = package(&world, *child);
                        above.contains(&version) && above.contains(&other)
                    };
                    package(&world, other).iter().any(|it| line.contains(it))
                        || world.let_out.keys().any(joins)
                };
                let signed = trace.signatures.iter().map(|it| it.txid);
                let signed = signed.chain(self.judge.just_let_out.iter().copied());
                let mut replaced = signed.flat_map(|txid| world.other_versions(txid));
                replaced.any(|old| !world.share_a_coin(old, version) && is_related(old))
            }
        }
    }

    /// What the confirmed coins that nothing has a claim on are worth at the market's rate.
    pub(super) fn spare_funds(&self, world: &World) -> Sat {
        let open = |txid: &&Txid| world.depth(**txid) == 0 && world.lineage(**txid).is_some();
        let claimed: Vec<_> =
            world.let_out.keys().filter(open).flat_map(|&it| world.inputs(it)).collect();
        let input_fee = world.market_rate().whole_fee(planned_weight(1, 0)) * 2;
        let frozen = self.frozen_money();
        let coins = world.holdings().spendable.into_iter().filter(|listed| {
            listed.confirmations >= self.settings.chain.deposit_confirmations
                && !claimed.contains(&listed.coin.outpoint)
                && !frozen.contains(&listed.coin.outpoint)
        });
        coins.map(|listed| (listed.coin.value - input_fee).max(Sat::ZERO)).sum()
    }
}

pub fn rivals_in_mempool(world: &World, version: Txid) -> BTreeSet<Txid> {
    world.inputs(version).filter_map(|coin| world.mempool_spender(coin)).collect()
}

/// The least that the node asks of a replacement of the same size.
fn replacement_fee(world: &World, version: Txid) -> Sat {
    let transaction = &world.let_out[&version];
    let displaced = world.total_fee(&world.with_descendants(rivals_in_mempool(world, version)));
    let weight = planned_weight(transaction.input.len(), transaction.output.len() + 1);
    (displaced + INCREMENT.whole_fee(weight)).max(world.mempool_min_fee.whole_fee(weight))
}
