//! Repeats the cycle until told to stop.

pub(super) mod standby;
pub(super) mod webhooks;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::{info, warn};

use super::{Daemon, WrongWallet};
use crate::model::{Timestamp, Warning};
use crate::node::{Bitcoind, NodeError};
use crate::settings::Live;

/// How soon a `flush`, a `bump` or a high-priority payout is noticed between cycles.
const NUDGE_POLL: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(300);
/// A smaller step of the clock moves no deadline by much.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);
/// How long a step of the clock stays in `status`.
const CLOCK_NOTICE: Duration = Duration::from_hours(1);

/// What the last reload left for a person to do.
type ReloadNotice = watch::Receiver<Option<Warning>>;

impl Daemon<Bitcoind> {
    /// Returns only if the settings point at the wrong network or wallet.
    pub async fn run(&mut self, mut live: Live, mut reload: ReloadNotice) -> Result<()> {
        let (mut clock, mut told, mut timeouts) = (Clock::default(), Told::default(), 0);
        loop {
            let reload_notice = reload.borrow_and_update().clone();
            let settings = live.borrow_and_update().clone();
            if !Arc::ptr_eq(&settings, &self.settings) {
                self.node = Bitcoind(settings.node.clone());
                self.set_settings(settings.clone());
            }
            settings.controls.refresh();
            let notices = [
                reload_notice,
                settings.controls.trouble().map(Warning::Blocklist),
                clock.notice(Timestamp::now(), Instant::now()),
            ];
            told.notices(notices.into_iter().flatten().collect());
            self.notices.clone_from(&told.notices);

            let nudges = self.nudges().await;
            let outcome = tokio::select! {
                outcome = self.run_cycle(Timestamp::now()) => outcome,
                // New controls must hold from the very next signature.
                Ok(()) = live.changed() => continue,
            };
            timeouts = match outcome {
                Err(error) if is_fatal(&error) => return Err(error),
                Err(error) if matches!(error.downcast_ref(), Some(NodeError::TimedOut)) => {
                    timeouts + 1
                }
                // The cycle has put any other error in its report.
                _ => 0,
            };
            told.trouble(self.report.trouble.as_deref());
            tokio::select! {
                () = self.rest(nudges, timeouts) => {}
                Ok(()) = reload.changed() => {}
            }
        }
    }

    /// Waits for the next cycle. A nudge cuts that short, but not the rest that a slow node needs.
    /// A command that asks for a reading gets one, and nothing is signed for it.
    async fn rest(&mut self, nudges: Option<i64>, timeouts: u32) {
        let next = Instant::now() + self.settings.cycle;
        sleep(backoff(self.settings.node.timeout, timeouts)).await;
        loop {
            let wallet = self.store.wallet().await.ok();
            if wallet.as_ref().is_some_and(|it| it.readings_asked != it.readings_made) {
                // The next cycle reports whatever went wrong.
                _ = self.read_wallet(Timestamp::now()).await;
            }
            if Instant::now() >= next || wallet.map(|it| it.nudges) != nudges {
                return;
            }
            sleep_until(next.min(Instant::now() + NUDGE_POLL)).await;
        }
    }

    async fn nudges(&self) -> Option<i64> {
        self.store.wallet().await.ok().map(|wallet| wallet.nudges)
    }
}

/// The node goes on with a call that we gave up on, so asking again at once would fill its queue.
fn backoff(timeout: Duration, timeouts_in_a_row: u32) -> Duration {
    match timeouts_in_a_row {
        0 => Duration::ZERO,
        count => MAX_BACKOFF.min(timeout * (1 << (count - 1).min(3))),
    }
}

/// What the log has said, so that it says each thing once.
#[derive(Default)]
struct Told {
    trouble: Option<String>,
    notices: Vec<Warning>,
}

impl Told {
    fn notices(&mut self, notices: Vec<Warning>) {
        for notice in notices.iter().filter(|notice| !self.notices.contains(notice)) {
            warn!(kind = %notice.kind(), reason = notice.to_string(), "needs attention");
        }
        self.notices = notices;
    }

    fn trouble(&mut self, trouble: Option<&str>) {
        if self.trouble.as_deref() == trouble {
            return;
        }
        match trouble {
            Some(reason) => warn!(reason, "cannot pay"),
            None => info!("paying again"),
        }
        tell_systemd(NotifyState::Status(trouble.unwrap_or("running")));
        self.trouble = trouble.map(str::to_owned);
    }
}

/// Holds the wall clock against the monotonic one, which nobody can set.
#[derive(Default)]
struct Clock {
    last_reading: Option<(Timestamp, Instant)>,
    last_step: Option<(Warning, Instant)>,
}

impl Clock {
    fn notice(&mut self, wall: Timestamp, steady: Instant) -> Option<Warning> {
        if let Some((last_wall, last_steady)) = self.last_reading.replace((wall, steady)) {
            let expected = last_wall + (steady - last_steady);
            let step = expected.since(wall).max(wall.since(expected));
            if step > CLOCK_TOLERANCE {
                let (is_back, by) = (wall < expected, Duration::from_secs(step.as_secs()));
                self.last_step = Some((Warning::ClockStepped { is_back, by, to: wall }, steady));
            }
        }
        self.last_step.take_if(|(_, at)| steady - *at > CLOCK_NOTICE);
        self.last_step.as_ref().map(|(warning, _)| warning.clone())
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_of_the_clock_is_told_for_an_hour_and_a_long_wait_is_none() {
        let (mut clock, start) = (Clock::default(), Instant::now());
        let mut read = |wall, steady| {
            clock.notice(
                Timestamp(0) + Duration::from_mins(wall),
                start + Duration::from_mins(steady),
            )
        };
        assert_eq!([read(1000, 0), read(1500, 500)], [None, None]);
        assert!(read(1381, 501).unwrap().to_string().contains("back by 2h"));
        assert!(read(1440, 560).is_some());
        assert_eq!(read(1442, 562), None);
        assert!(read(1448, 563).unwrap().to_string().contains("forward by 5m"));
    }

    #[test]
    fn the_rest_after_a_time_out_doubles_up_to_a_limit() {
        let rests =
            |timeout| [0, 1, 2, 99].map(|n| backoff(Duration::from_secs(timeout), n).as_secs());
        assert_eq!([rests(30), rests(200)], [[0, 30, 60, 240], [0, 200, 300, 300]]);
    }
}
