//! A payout that is late always has a reason.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::Judge;
use crate::faults::run::Run;
use crate::model::{BLOCK_INTERVAL, BatchId, Height, PayoutState};
use crate::plan::Urgency;
use crate::store::PayoutView;

/// How far past its target a sent payout may be before it counts as late.
const GRACE_BLOCKS: Height = 3;
/// A payment that a person adopted was not bid for the payout's target, and is late after this many.
const ADOPTED_BLOCKS: Height = 6;
/// A step of the clock this small may go unnoticed, and lengthen a wait.
const UNNOTICED_STEP: Duration = Duration::from_hours(1);

/// When a payout was first seen in its present state and batch. It can go back to the queue and out
/// again within one cycle.
pub struct Wait {
    state: PayoutState,
    batch: Option<BatchId>,
    since: Duration,
    height: Height,
}

impl Judge {
    pub(super) fn was_held(&self, number: usize) -> bool {
        self.waits.get(&number).is_some_and(|wait| wait.state == PayoutState::Held)
    }
}

impl Run {
    pub(super) fn check_reasons(&mut self, shown: &[PayoutView]) -> Result<()> {
        let height = self.node.world.borrow().height();
        let slack = if self.judge.has_clock_stepped { UNNOTICED_STEP } else { Duration::ZERO };
        for (number, payout) in shown.iter().enumerate() {
            let fresh =
                || Wait { state: payout.state, batch: payout.batch, since: self.elapsed, height };
            let wait = self.judge.waits.entry(number).or_insert_with(fresh);
            if (wait.state, wait.batch) != (payout.state, payout.batch) {
                *wait = fresh();
            }
            let Urgency { max_wait, target_blocks } = self.policy.urgency[payout.priority];
            let is_late = match payout.state {
                // A step back that time has made up for leaves no trace on the host's clock.
                PayoutState::Queued => {
                    self.elapsed - wait.since >= max_wait + slack
                        && !(payout.created_at..payout.created_at + max_wait).contains(&self.now)
                }
                PayoutState::Blocked | PayoutState::Held => true,
                PayoutState::Sent => {
                    let suspects = &self.truth.owed[number].suspects;
                    let is_adopted = suspects.iter().any(|it| Some(it.to_string()) == payout.txid);
                    // What goes early has the rest of its wait to bid low in.
                    let early = (max_wait.as_secs() / BLOCK_INTERVAL.as_secs()) as Height;
                    height > wait.height + early + Height::from(target_blocks) + GRACE_BLOCKS
                        && (!is_adopted || height >= wait.height + ADOPTED_BLOCKS)
                }
                PayoutState::Confirmed | PayoutState::Cancelled => false,
            };
            ensure!(
                !is_late || payout.reason.is_some(),
                "payout {number} has been {} since height {}, with no reason at {height}",
                payout.state,
                wait.height
            );
        }
        Ok(())
    }
}
