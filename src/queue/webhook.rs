//! Where the webhook stands, and moving it by hand.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Queue, QueueError, Result};
use crate::model::{Actor, Timestamp};
use crate::store::WalletRow;

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct WebhookStatus {
    /// The event that goes next, if it exists yet and passes `webhook.events`.
    pub next_seq: i64,
    /// Why the receiver did not take that event.
    pub last_answer: Option<String>,
    pub failing_since: Option<Timestamp>,
}

impl WebhookStatus {
    pub(super) fn of(wallet: &WalletRow) -> Self {
        Self {
            next_seq: wallet.webhook_seq + 1,
            last_answer: wallet.webhook_answer.clone(),
            failing_since: wallet.webhook_failed_at,
        }
    }
}

impl Queue {
    async fn webhook(&self) -> Result<WebhookStatus> {
        if self.settings.webhook.is_none() {
            return Err(QueueError::WrongState("there is no webhook; set webhook.url".to_owned()));
        }
        Ok(WebhookStatus::of(&self.store.wallet().await?))
    }

    /// Gives up the events up to `through`, or else the one that is being refused.
    pub async fn skip_webhooks(
        &self,
        through: Option<i64>,
        actor: &Actor,
    ) -> Result<WebhookStatus> {
        let (now, last) = (self.webhook().await?, self.store.last_event().await?);
        let refusal = match through.or(now.last_answer.is_some().then_some(now.next_seq)) {
            None => "the receiver is refusing no event; name the last one to skip".to_owned(),
            Some(seq) if seq > last => format!("there is no event {seq}; the last is {last}"),
            // So that asking twice is harmless.
            Some(seq) if seq < now.next_seq => return Ok(now),
            Some(seq) => return self.move_webhook(seq + 1, actor).await,
        };
        Err(QueueError::WrongState(refusal))
    }

    /// Sends the events from `from` on again, or else tries the next one at once.
    pub async fn resend_webhooks(&self, from: Option<i64>, actor: &Actor) -> Result<WebhookStatus> {
        let next = self.webhook().await?.next_seq;
        match from.unwrap_or(next) {
            seq if (1..=next).contains(&seq) => self.move_webhook(seq, actor).await,
            seq => Err(QueueError::WrongState(format!(
                "event {seq} has not been sent; name one from 1 to {next}"
            ))),
        }
    }

    async fn move_webhook(&self, next: i64, actor: &Actor) -> Result<WebhookStatus> {
        self.store.move_webhook(next, actor, Timestamp::now()).await?;
        Ok(WebhookStatus { next_seq: next, last_answer: None, failing_since: None })
    }
}
