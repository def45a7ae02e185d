//! What waits or is amiss, each with the command that fixes it.

use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use super::phrases::{btc, counted, relative, shell_word};
use super::webhook::WebhookStatus;
use super::{Queue, Result, Status};
use crate::model::{BatchId, Method, Notice, PayoutState, ProblemKind, Timestamp, WaitKind};
use crate::store::{BatchView, Finding, Outflow, Page, PayoutView, StuckPayouts, refill_request};

/// More payouts than this that are blocked for one kind of reason are one problem.
const NAMED: i64 = 3;
/// How many blocked payouts are read, to name them.
const READ: u32 = 100;
/// A running daemon that is this much overdue for a cycle is stuck.
const OVERDUE: Duration = Duration::from_mins(10);
/// A receiver that is back within this time was only restarting.
const WEBHOOK_GRACE: Duration = Duration::from_mins(5);

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Problem {
    /// One stable word.
    #[schema(value_type = String)]
    pub kind: ProblemKind,
    /// False for a wait that ends by itself.
    pub needs_person: bool,
    /// The payout that it is about, or the first of them.
    pub payout_id: Option<String>,
    /// How many more payouts it is about.
    pub more_payouts: i64,
    /// The batch that it is about, or that of them with the nearest deadline.
    pub batch: Option<BatchId>,
    /// How many more batches it is about.
    pub more_batches: i64,
    /// The cause and the remedy.
    pub text: String,
    /// Ready for a shell. Where there are several, a person picks.
    pub commands: Vec<String>,
}

impl Queue {
    /// The gravest first. Like problems are one.
    pub(super) async fn problems(&self, status: &Status) -> Result<Vec<Problem>> {
        // Until the client has submitted its payouts again, each of their payments is unexplained.
        let mut all = Vec::from_iter(match &status.restore {
            Some(restore) => Some(Problem::new(ProblemKind::Restore, restore, &["resume"])),
            None => Problem::of_outflows(status),
        });
        let paid =
            self.store.payouts_named(status.findings.iter().map(|it| &*it.payout_id)).await?;
        all.extend(
            status
                .findings
                .iter()
                .zip(&paid)
                .map(|(it, payout)| Problem::of_finding(it, payout.state)),
        );
        let unnamed = status.finding_count - status.findings.len() as i64;
        all.extend((unnamed > 0).then(|| {
            Problem::new(ProblemKind::Finding, counted(unnamed, "more finding"), &["audit"])
        }));
        all.extend(status.paused.then(|| Problem::of_pause(status.paused_at)));
        all.extend(
            status.trouble.as_ref().map(|why| Problem::of_trouble(why, status.trouble_since)),
        );
        let is_overdue = |at: &Timestamp| {
            status.daemon_running && Timestamp::now().since(*at) > self.settings.cycle + OVERDUE
        };
        all.extend(status.cycle_at.filter(is_overdue).map(|at| {
            let text = format!("the last cycle began {}; see the daemon's log", relative(at));
            Problem::new(ProblemKind::Overdue, text, &["check"])
        }));
        all.extend(status.warnings.iter().map(Problem::of_warning));
        all.extend(status.treasury.refill_sat.map(|amount| {
            let text = refill_request(amount, status.treasury.refill_address.as_deref());
            Problem::new(ProblemKind::Refill, text, &[])
        }));
        let (blocked, waiting): (Vec<_>, Vec<_>) =
            status.stuck_payouts.iter().partition(|group| group.state == PayoutState::Blocked);
        let oldest = self.store.payouts(Some(PayoutState::Blocked), Page::oldest(READ)).await?;
        // What a person has blocked is a decision, and no problem.
        for group in blocked.into_iter().filter(|group| group.waits_for != WaitKind::Manual) {
            let named: Vec<_> =
                oldest.iter().filter(|it| it.waits_for == Some(group.waits_for)).collect();
            match group.count <= NAMED && named.len() as i64 == group.count {
                true => all.extend(named.into_iter().filter_map(Problem::of_payout)),
                false => all.push(Problem::of_blocked(group)),
            }
        }
        all.extend(waiting.into_iter().map(Problem::of_group));
        for (&kind, count) in &status.stuck_batch_counts {
            let nearest = self.store.stuck_batches(Some(kind), 1).await?;
            let problem = nearest.first().and_then(|batch| Problem::of_batch(batch, status.paused));
            all.extend(problem.map(|problem| Problem { more_batches: count - 1, ..problem }));
        }
        all.extend(status.webhook.as_ref().and_then(Problem::of_webhook));
        Ok(all)
    }
}

impl Problem {
    fn new(kind: impl Into<ProblemKind>, text: impl ToString, commands: &[&str]) -> Self {
        let kind = kind.into();
        Self {
            kind,
            needs_person: kind.needs_person(),
            payout_id: None,
            more_payouts: 0,
            batch: None,
            more_batches: 0,
            text: text.to_string(),
            commands: commands.iter().map(|command| format!("payoutd {command}")).collect(),
        }
    }

    /// Ends each command with its argument.
    fn on(mut self, argument: &str) -> Self {
        self.commands.iter_mut().for_each(|command| *command += &format!(" {argument}"));
        self
    }

    fn of_pause(since: Option<Timestamp>) -> Self {
        let since = since.map(|at| format!(", as of {}", relative(at))).unwrap_or_default();
        Self::new(
            WaitKind::Pause,
            format!("payouts are paused{since}; run `payoutd resume`"),
            &["resume"],
        )
    }

    fn of_trouble(why: &str, since: Option<Timestamp>) -> Self {
        let since = since.map(|at| format!(" since {at} ({})", relative(at))).unwrap_or_default();
        Self::new(WaitKind::Trouble, format!("payments have stopped{since}: {why}"), &["check"])
    }

    fn of_outflows(status: &Status) -> Option<Self> {
        let Outflow { txid, vout, address, amount_sat, blocked_payout, .. } =
            status.unexplained.first()?;
        let others = match status.unexplained_count {
            ..=1 => String::new(),
            count => format!(
                " ({} in all, for {})",
                counted(count, "such output"),
                btc(status.unexplained_sat)
            ),
        };
        // Dismissing a payout's payment would have it paid again.
        let (remedy, command) = match blocked_payout {
            Some(id) => (
                "it may have paid a payout that is blocked, so decide on that",
                format!("show {}", shell_word(id)),
            ),
            None => (
                "if nobody meant it, pause and move the funds with `payoutd transfer --all`, and otherwise dismiss it",
                format!("dismiss {txid}:{vout}"),
            ),
        };
        let past = match status.unexplained_count > status.unexplained.len() as i64 {
            true => "; `payoutd dismiss --before TIME` covers what the wallet paid before payoutd",
            false => "",
        };
        let text = format!(
            "{} ({amount_sat}) left the wallet for {address} by {txid}:{vout}, which is no payout's{others}; {remedy}{past}",
            btc(*amount_sat)
        );
        Some(Self::new(ProblemKind::Unexplained, text, &["audit", &command]))
    }

    fn of_warning(warning: &Notice) -> Self {
        Self::new(warning.kind, &warning.text, warning.kind.commands())
    }

    fn of_finding(Finding { payout_id, txid, vout }: &Finding, state: PayoutState) -> Self {
        let how =
            if state == PayoutState::Cancelled { "although it is cancelled" } else { "twice" };
        let text = format!(
            "it may have been paid {how}, by {txid}:{vout}; if that is something else, dismiss it"
        );
        let problem =
            Self::new(ProblemKind::Finding, text, &["audit", &format!("dismiss {txid}:{vout}")]);
        Self { payout_id: Some(payout_id.clone()), ..problem }
    }

    fn of_webhook(webhook: &WebhookStatus) -> Option<Self> {
        let (seq, answer) = (webhook.next_seq, webhook.last_answer.as_ref()?);
        let since = webhook.failing_since?;
        let text = format!(
            "the webhook's receiver has not taken event {seq}, first tried {}, and later ones wait; \
             its last answer: {answer}",
            relative(since)
        );
        let problem = Self::new(
            ProblemKind::Webhook,
            text,
            &["webhook resend", &format!("webhook skip {seq}")],
        );
        Some(Self { needs_person: Timestamp::now().since(since) > WEBHOOK_GRACE, ..problem })
    }

    pub fn of_payout(payout: &PayoutView) -> Option<Self> {
        let kind = payout.waits_for.unwrap_or(WaitKind::Other);
        let problem = Self::new(kind, payout.reason.as_ref()?, kind.payout_commands())
            .on(&shell_word(&payout.id));
        Some(Self { payout_id: Some(payout.id.clone()), ..problem })
    }

    fn of_group(StuckPayouts { waits_for, count, first, reason, .. }: &StuckPayouts) -> Self {
        let problem =
            Self::new(*waits_for, reason, waits_for.payout_commands()).on(&shell_word(first));
        Self { payout_id: Some(first.clone()), more_payouts: count - 1, ..problem }
    }

    fn of_blocked(group: &StuckPayouts) -> Self {
        let mut problem = Self::of_group(group);
        problem.commands.push("payoutd list --state blocked".to_owned());
        problem
    }

    pub fn of_batch(batch: &BatchView, is_paused: bool) -> Option<Self> {
        batch.reason.as_ref()?;
        let kind = batch.waits_for.unwrap_or(WaitKind::Other);
        // `bump` would be refused.
        let cannot_bump = kind == WaitKind::Late
            && (is_paused || batch.fee_rate.is_none() || batch.method == Method::Adopted);
        let commands = if cannot_bump { &["batch"] } else { kind.batch_commands() };
        // Only a batch with payouts can be recalled.
        let commands: Vec<_> = commands
            .iter()
            .copied()
            .filter(|&it| it != "recall" || !batch.payouts.is_empty())
            .collect();
        let problem = Self::new(kind, batch.note(), &commands).on(&batch.id.to_string());
        let needs_person = problem.needs_person || kind == WaitKind::Mempool && batch.is_late;
        Some(Self { batch: Some(batch.id), needs_person, ..problem })
    }
}

impl std::fmt::Display for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (&self.payout_id, self.more_payouts, self.batch) {
            (Some(id), 0, _) => write!(f, "payout {id}: ")?,
            (Some(id), more, _) => write!(f, "payout {id} and {more} more: ")?,
            (None, _, Some(batch)) if self.more_batches > 0 => {
                write!(f, "batch {batch} and {} more: ", self.more_batches)?
            }
            (None, _, Some(batch)) => write!(f, "batch {batch}: ")?,
            (None, _, None) => {}
        }
        f.write_str(&self.text)
    }
}
