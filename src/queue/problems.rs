//! What waits or is amiss, each with the command that mends it.

use serde::Serialize;
use utoipa::ToSchema;

use super::phrases::{counted, relative, shell_word};
use super::webhook::WebhookStatus;
use crate::model::{BatchId, Moment, Notice, PayoutState, ProblemKind, WaitKind};
use crate::store::{BatchView, Finding, PayoutView, StuckPayouts};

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
    pub batch: Option<BatchId>,
    /// The cause and the remedy.
    pub text: String,
    /// Ready for a shell. Where there are several, a person picks.
    pub commands: Vec<String>,
}

impl Problem {
    pub(super) fn new(
        kind: impl Into<ProblemKind>,
        text: impl ToString,
        commands: &[&str],
    ) -> Self {
        let kind = kind.into();
        Self {
            kind,
            needs_person: kind.needs_person(),
            payout_id: None,
            more_payouts: 0,
            batch: None,
            text: text.to_string(),
            commands: commands.iter().map(|command| format!("payoutd {command}")).collect(),
        }
    }

    /// Ends each command with its argument.
    fn on(mut self, argument: &str) -> Self {
        self.commands.iter_mut().for_each(|command| *command += &format!(" {argument}"));
        self
    }

    pub(super) fn of_pause(since: Option<Moment>) -> Self {
        let since = since.map(|at| format!(", as of {}", relative(at))).unwrap_or_default();
        Self::new(
            WaitKind::Pause,
            format!("payouts are paused{since}; run `payoutd resume`"),
            &["resume"],
        )
    }

    pub(super) fn of_warning(warning: &Notice) -> Self {
        Self::new(warning.kind, &warning.text, warning.kind.commands())
    }

    pub(super) fn of_finding(Finding { payout_id, txid, vout }: &Finding) -> Self {
        let text = format!(
            "it may have been paid twice, by {txid}:{vout}; if that is something else, dismiss it"
        );
        let problem = Self::new(ProblemKind::Finding, text, &["audit", &format!("dismiss {txid}")]);
        Self { payout_id: Some(payout_id.clone()), ..problem }
    }

    pub(super) fn of_webhook(webhook: &WebhookStatus) -> Option<Self> {
        let (seq, answer) = (webhook.next_seq, webhook.last_answer.as_ref()?);
        let text = format!(
            "the webhook's receiver has not taken event {seq}, first tried {}, and later ones wait; \
             its last answer: {answer}",
            relative(webhook.failing_since?)
        );
        Some(Self::new(
            ProblemKind::Webhook,
            text,
            &["webhook resend", &format!("webhook skip {seq}")],
        ))
    }

    pub fn of_payout(payout: &PayoutView) -> Option<Self> {
        let kind = payout.waits_for.unwrap_or(WaitKind::Other);
        let problem = Self::new(kind, payout.reason.as_ref()?, kind.payout_commands())
            .on(&shell_word(&payout.id));
        Some(Self { payout_id: Some(payout.id.clone()), ..problem })
    }

    /// `named` are the blocked payouts that have a problem of their own.
    pub(super) fn of_group(group: &StuckPayouts, named: &[PayoutView]) -> Option<Self> {
        let StuckPayouts { waits_for, count, first, reason, .. } = group;
        if group.state != PayoutState::Blocked {
            let problem = Self::new(*waits_for, reason, &[]);
            return Some(Self {
                payout_id: Some(first.clone()),
                more_payouts: count - 1,
                ..problem
            });
        }
        let is_named = |payout: &&PayoutView| payout.waits_for.as_ref() == Some(waits_for);
        let rest = count - named.iter().filter(is_named).count() as i64;
        let text = format!("{} blocked ({waits_for})", counted(rest, "more payout"));
        (rest > 0).then(|| Self::new(*waits_for, text, &["list --state blocked"]))
    }

    pub fn of_batch(batch: &BatchView) -> Option<Self> {
        batch.reason.as_ref()?;
        let kind = batch.waits_for.unwrap_or(WaitKind::Other);
        let problem =
            Self::new(kind, batch.note(), kind.batch_commands()).on(&batch.id.to_string());
        Some(Self { batch: Some(batch.id), ..problem })
    }
}

impl std::fmt::Display for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (&self.payout_id, self.more_payouts, self.batch) {
            (Some(id), 0, _) => write!(f, "payout {id}: ")?,
            (Some(id), more, _) => write!(f, "payout {id} and {more} more: ")?,
            (None, _, Some(batch)) => write!(f, "batch {batch}: ")?,
            (None, _, None) => {}
        }
        f.write_str(&self.text)
    }
}
