//! Fixes a payout's deadline once it is due, so that a wait in the queue can make it late. One that
//! went early has only a forecast until then.

use anyhow::Result;

use crate::daemon::Daemon;
use crate::daemon::decide::requests::due_at;
use crate::model::{Height, Priority, Timestamp};
use crate::node::{Node, NodeStatus};
use crate::plan::{PastRates, Urgency};
use crate::store::WalletRow;

impl<N: Node> Daemon<N> {
    /// A payout that is due and has no deadline fell due since the wallet was last read, so this
    /// must come before it is read again. After an outage, the blocks' times say at which of them.
    pub(super) async fn fix_deadlines(
        &self,
        now: Timestamp,
        wallet: &WalletRow,
        node: &NodeStatus,
    ) -> Result<()> {
        let last_read = wallet.tip_height.unwrap_or(0);
        let bounds = Priority::ALL.map(|priority| {
            let Urgency { max_wait, target_blocks } = self.policy.urgency[priority];
            (priority, now - max_wait, last_read + Height::from(target_blocks))
        });
        let mut undated = self.store.queued_without_deadline().await?;
        undated.extend(self.store.with_loose_deadline(bounds).await?);
        let due: Vec<_> = undated
            .into_iter()
            .map(|payout| (payout, due_at(&self.policy, wallet, now, payout)))
            .filter(|&(_, due_at)| due_at <= now)
            .collect();
        let Some(earliest) = due.iter().map(|&(_, due_at)| due_at).min() else { return Ok(()) };
        let unseen = node.height.saturating_sub(last_read) as usize;
        let times = match unseen.min(PastRates::BLOCKS) {
            most if most == 0 || node.tip_time <= earliest => Vec::new(),
            most => self.node.block_times(node.mark.tip, earliest, most).await?,
        };
        let deadlines = due.into_iter().map(|(payout, due_at)| {
            let fell_due = node.height.saturating_sub(blocks_since(&times, due_at, now));
            let target = self.policy.urgency[payout.priority].target_blocks;
            (payout.key, payout.priority, fell_due + Height::from(target))
        });
        Ok(self.store.set_deadlines(&Vec::from_iter(deadlines)).await?)
    }
}

/// How many of these latest blocks are known to have been found after `moment`.
fn blocks_since(times: &[Option<Timestamp>], moment: Timestamp, now: Timestamp) -> Height {
    let is_after = |time: &Option<Timestamp>| time.is_some_and(|time| moment < time && time <= now);
    times.iter().position(is_after).map_or(0, |first| (times.len() - first) as Height)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_time_that_can_be_believed_makes_a_block_count() {
        let count = |times: &[Option<i64>]| {
            let times: Vec<_> = times.iter().map(|time| time.map(Timestamp)).collect();
            blocks_since(&times, Timestamp(100), Timestamp(200))
        };
        assert_eq!(count(&[Some(90), Some(110), None, Some(105)]), 3);
        assert_eq!(count(&[None, None, Some(150)]), 1);
        assert_eq!(count(&[Some(7000), Some(150)]), 1, "a miner's clock is fast");
        assert_eq!(count(&[Some(100), None]), 0);
    }
}
