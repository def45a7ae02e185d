//! How a restore stands, and ending it.

use serde::Serialize;
use utoipa::ToSchema;

use super::phrases::{btc, counted};
use super::{Queue, QueueError, Result};
use crate::ledger::{Memory, Restore};
use crate::model::{Actor, Timestamp};
use crate::store::{NoResume, RestoreCounts};

const UNVOUCHED: &str = "the node's wallet has no current mark of payoutd's, so it may be a new one or another node's: it may not have seen every payment, \
    and it has kept no freeze, block, pause or revocation since the copy, so all the copy's tokens are revoked. \
    Run `bitcoin-cli keypoolrefill N` with more than the addresses that were ever handed out, and `bitcoin-cli rescanblockchain`. \
    Repeat those decisions, and then run `payoutd resume --wallet-checked`";

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct RestoreStatus {
    /// What happened after this is lost. Null for a database that is no copy of the wallet's last one.
    pub copied_at: Option<Timestamp>,
    /// Whether the node's wallet has kept the later freezes, blocks, pause and revocations. Null until it is read.
    pub has_kept_stops: Option<bool>,
    #[serde(flatten)]
    pub counts: RestoreCounts,
}

#[derive(Serialize, ToSchema)]
pub struct Resumed {
    /// True only if a restore has ended, and the lost database was paused. Resume once more to end that.
    pub paused: bool,
    /// How the restore stands that this has ended, or could not end.
    pub restore: Option<RestoreStatus>,
    /// Why the restore goes on, though the pause has ended.
    pub not_ended: Option<String>,
}

impl RestoreStatus {
    pub fn tally(&self) -> String {
        let RestoreCounts {
            matched_payouts,
            unmatched_outputs,
            unmatched_sat,
            unconfirmed_payouts,
            blocked_payouts,
        } = self.counts;
        format!(
            "Matched to forgotten payments: {}. Payments that no payout was submitted for: {unmatched_outputs}, for {}. \
             Blocked: {blocked_payouts}, of which {unconfirmed_payouts} were open in the copy and have not been submitted again",
            counted(matched_payouts, "payout"),
            btc(unmatched_sat)
        )
    }
}

impl std::fmt::Display for RestoreStatus {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.copied_at {
            Some(at) => write!(
                f,
                "this database is a restored copy or one of two, and lacks what happened after {at}"
            )?,
            None => write!(
                f,
                "another database has used this wallet, and this one lacks what that did"
            )?,
        }
        write!(f, ", so it signs nothing. ")?;
        let next = "Stop any other payoutd on this wallet, have the client submit again every payout since then and every open one, and run `payoutd resume`";
        match self.has_kept_stops {
            None => write!(f, "The wallet has yet to be read. {next}"),
            Some(true) => write!(f, "{}. {next}", self.tally()),
            Some(false) => write!(
                f,
                "{}. Have the client submit its payouts again. Also, {UNVOUCHED}",
                self.tally()
            ),
        }
    }
}

impl Queue {
    pub(super) async fn restore_status(
        &self,
        restore: Option<&Restore>,
    ) -> Result<Option<RestoreStatus>> {
        let Some(restore) = restore else { return Ok(None) };
        Ok(Some(RestoreStatus {
            copied_at: restore.copied_at.map(Timestamp),
            has_kept_stops: match restore.memory {
                Memory::Unread => None,
                memory => Some(matches!(memory, Memory::Kept { .. })),
            },
            counts: self.store.restore_counts(restore).await?,
        }))
    }

    /// Ends a pause, and a restore if that is safe. Without a daemon, the caller has read the wallet.
    pub async fn resume(&self, is_wallet_checked: bool, actor: &Actor) -> Result<Resumed> {
        if self.store.wallet().await?.restore.is_some() && self.is_daemon_running().await {
            self.await_reading().await?;
        }
        let (before, now) = (self.store.wallet().await?, Timestamp::now());
        let ended = match before.restore {
            Some(_) => self.store.end_restore(is_wallet_checked, actor, now).await?,
            None => Ok(false),
        };
        let not_ended = ended.err().map(|why| match why {
            NoResume::Unvouched => format!("the restore goes on, since {UNVOUCHED}"),
            NoResume::WalletUnread => {
                "the restore goes on, since the wallet could not be read whole; `payoutd check` says why".to_owned()
            }
        });
        if let Some(why) = not_ended.clone().filter(|_| !before.paused) {
            return Err(QueueError::WrongState(why));
        }
        let paused = ended == Ok(true);
        if !paused {
            self.store.set_paused(false, actor, now).await?;
        }
        Ok(Resumed {
            paused,
            restore: self.restore_status(before.restore.as_ref()).await?,
            not_ended,
        })
    }
}
