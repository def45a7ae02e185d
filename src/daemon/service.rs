//! Repeats the cycle until told to stop.

use std::time::Duration;

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::{Daemon, WrongWallet};
use crate::model::Moment;
use crate::node::{Node, NodeError};

/// How soon a `flush`, a `bump` or a high-priority payout is noticed between cycles.
const NUDGE_POLL: Duration = Duration::from_millis(250);

impl<N: Node> Daemon<N> {
    /// Returns only if the settings point at the wrong network or wallet.
    pub async fn run(&mut self) -> Result<()> {
        let mut last_trouble = None;
        loop {
            let nudges = self.nudges().await;
            match self.run_cycle(Moment::now()).await {
                Err(error) if is_fatal(&error) => return Err(error),
                // The cycle has put any other error in its report.
                _ if self.report.trouble == last_trouble => {}
                _ => {
                    last_trouble.clone_from(&self.report.trouble);
                    match &last_trouble {
                        Some(reason) => warn!(reason, "cannot pay"),
                        None => info!("paying again"),
                    }
                    tell_systemd(NotifyState::Status(last_trouble.as_deref().unwrap_or("running")));
                }
            }
            let next = Instant::now() + self.settings.cycle;
            while Instant::now() < next && self.nudges().await == nudges {
                tokio::time::sleep_until(next.min(Instant::now() + NUDGE_POLL)).await;
            }
        }
    }

    async fn nudges(&self) -> Option<i64> {
        self.store.wallet().await.ok().map(|wallet| wallet.nudges)
    }
}

fn is_fatal(error: &anyhow::Error) -> bool {
    error.is::<WrongWallet>()
        || matches!(error.downcast_ref(), Some(NodeError::WrongNetwork { .. }))
}

pub(super) fn feed_watchdog() {
    tell_systemd(NotifyState::Watchdog);
}

fn tell_systemd(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        warn!(%error, "cannot notify systemd");
    }
}

/// Runs `work` until it ends or SIGTERM or SIGINT comes, and returns `None` in the second case. A
/// cycle may be dropped at any point, so stopping waits for nothing.
///
/// The watchdog is fed from the task that runs the work, so it starves if that task is stuck.
pub async fn until_stopped<T>(work: impl Future<Output = Result<T>>) -> Result<Option<T>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let keep_alive = async {
        while let Some(limit) = sd_notify::watchdog_enabled() {
            feed_watchdog();
            sleep(limit / 3).await;
        }
        std::future::pending().await
    };
    tell_systemd(NotifyState::Ready);
    let outcome = tokio::select! {
        outcome = work => outcome.map(Some),
        never = keep_alive => never,
        _ = terminate.recv() => Ok(None),
        _ = interrupt.recv() => Ok(None),
    };
    tell_systemd(NotifyState::Stopping);
    outcome
}
