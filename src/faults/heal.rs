//! The faults stop, people do what they are asked to, and everything payable must confirm.

use std::time::Duration;

use anyhow::Result;

use super::FINALITY;
use super::checks::Rule;
use super::meddle::pending;
use super::run::Run;
use super::truth::Owed;
use super::world::INCREMENT;
use crate::model::{BLOCK_INTERVAL, PayoutState, Sat};
use crate::store::PayoutView;

const HEALING_CYCLES: usize = 30;
/// A real wallet resends what it has within 36 hours. Nothing else brings back a payment whose mined
/// copy was undone and cannot be relayed.
const RESEND_ROUND: usize = 10;
/// By now the operator has stopped waiting for a payment that no node takes.
const GIVE_UP_ROUND: usize = 15;
const DAY: Duration = Duration::from_hours(24);

impl Run {
    pub async fn heal(&mut self) -> Result<()> {
        self.note("the faults stop");
        self.move_market(10);
        self.connect(8);
        self.lock(false);
        self.rescan();
        self.pause(false).await?;
        self.node.world.borrow_mut().floor = INCREMENT;
        let owed: Sat = self.truth.owed.iter().filter(|it| it.is_payable()).map(Owed::amount).sum();
        self.node.world.borrow_mut().deposit(&[Sat(3_000_000.max(owed.0 / 3)); 4], false);
        if !self.settle().await? {
            return Ok(());
        }
        self.note("a miner takes all that is left, and that becomes final");
        let rest = pending(&self.node.world.borrow());
        for _ in 0..FINALITY {
            self.node.world.borrow_mut().mine(&rest.repeat(rest.len()));
        }
        if !self.settle().await? {
            return Ok(());
        }
        self.check_final_books().await?;
        self.check_audit().await
    }

    /// Cycles, decisions and ordinary blocks. Says whether every payable payout has confirmed, and
    /// none is left blocked.
    async fn settle(&mut self) -> Result<bool> {
        let mut unfinished = Vec::new();
        for round in 1..=HEALING_CYCLES {
            self.wait(if self.scenario.daily_cap.is_some() { DAY } else { BLOCK_INTERVAL * 3 });
            unfinished = self.cycle().await?;
            let mut owed = self.truth.owed.iter();
            unfinished.retain(|payout| {
                let is_payable = owed.next().is_some_and(|owed| {
                    owed.is_payable()
                        && self.scenario.daily_cap.is_none_or(|cap| owed.amount() <= cap)
                });
                is_payable && payout.state != PayoutState::Confirmed
                    || payout.state == PayoutState::Blocked
            });
            if unfinished.is_empty() {
                return Ok(true);
            }
            if round == RESEND_ROUND {
                self.note("the wallet resends");
                self.node.world.borrow_mut().resend_wallet();
            }
            if round == GIVE_UP_ROUND {
                self.void_absent_payments(&unfinished);
            }
            self.decide_on(&unfinished).await?;
            self.speed_up_outside_payments(&unfinished);
            self.node.world.borrow_mut().mine_at_market();
        }
        let PayoutView { id, state, reason, .. } = &unfinished[0];
        self.breach(Rule::Finishes, format!("payout {id} stays {state}: {reason:?}"));
        Ok(false)
    }
}
