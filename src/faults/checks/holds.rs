//! Each reason to block a payout stands until a person decides on that very reason.

use std::collections::BTreeMap;

use anyhow::Result;
use bitcoin::Txid;

use super::{Judge, Rule};
use crate::faults::run::Run;
use crate::ledger::BlockReason;
use crate::model::{BatchId, PayoutState};
use crate::store::{Decision, PayoutView};

/// Only those that no event on the chain can lift, short of paying the payout.
#[derive(Clone, Default)]
pub struct Holds(BTreeMap<usize, Vec<BlockReason>>);

impl Holds {
    fn of(&mut self, number: usize) -> &mut Vec<BlockReason> {
        self.0.entry(number).or_default()
    }

    fn add(&mut self, number: usize, block: BlockReason) {
        if !self.of(number).contains(&block) {
            self.of(number).push(block);
        }
    }
}

impl Judge {
    /// A recall counts from its order, although the payouts show it only once it is final.
    pub fn note_recall(&mut self, batch: BatchId, shown: &[PayoutView]) {
        let is_in_it = |it: &PayoutView| it.batch == Some(batch) && it.state == PayoutState::Sent;
        for (number, _) in shown.iter().enumerate().filter(|(_, payout)| is_in_it(payout)) {
            self.knowledge.holds.add(number, BlockReason::Recalled);
        }
    }

    pub fn note_block(&mut self, number: usize) {
        self.knowledge.holds.add(number, BlockReason::Manual);
    }

    pub(super) fn is_blocked_by_hand(&self, number: usize) -> bool {
        self.knowledge
            .holds
            .0
            .get(&number)
            .is_some_and(|blocks| blocks.contains(&BlockReason::Manual))
    }

    /// `shown` are the blocks that the person saw. A plain release is about the first.
    pub fn note_decision(&mut self, number: usize, decision: Decision, shown: &[BlockReason]) {
        self.knowledge.holds.of(number).retain(|block| match (decision, block) {
            (Decision::Approve(_), BlockReason::Approval) => false,
            (Decision::Release, _) => shown.first() != Some(block),
            (Decision::ReleaseFrom(named), _) => named != *block,
            _ => true,
        });
    }
}

impl Run {
    pub(super) async fn check_holds(&mut self, shown: &[PayoutView], new: &[Txid]) -> Result<()> {
        for (number, payout) in shown.iter().enumerate() {
            let blocks = self.blocks_shown(payout).await?;
            let holds = &mut self.judge.knowledge.holds;
            if payout.confirmations > 0 {
                holds.of(number).clear();
            }
            let is_signed_anew = new.iter().any(|txid| payout.txid == Some(txid.to_string()));
            let state = payout.state;
            let goes = is_signed_anew || matches!(state, PayoutState::Queued | PayoutState::Held);
            // A payment by hand needed no approval, and a restored database bumps it as its own.
            let world = self.node.world.borrow();
            let is_bump = is_signed_anew
                && self.judge.before_resume.iter().any(|&old| {
                    self.truth.fitting(&world, old, number) > 0
                        && new.iter().any(|&it| world.share_a_coin(old, it))
                });
            drop(world);
            let unlifted = holds
                .of(number)
                .iter()
                .copied()
                .find(|&it| goes && !(is_bump && it == BlockReason::Approval));
            for block in blocks {
                if matches!(
                    block,
                    BlockReason::Approval | BlockReason::Blocklist | BlockReason::Recalled
                ) {
                    holds.add(number, block);
                }
            }
            if let Some(block) = unlifted {
                let what =
                    format!("payout {number} is {state}, though nobody has lifted {block:?}");
                self.breach(Rule::KeepsBlocks, what);
            }
        }
        Ok(())
    }
}
