//! `pause`, `flush` and `webhook`.

use anyhow::Result;
use serde_json::json;

use super::context::actor;
use super::output::Out;
use crate::model::Timestamp;
use crate::queue::Queue;

#[derive(clap::Subcommand)]
pub enum WebhookCommand {
    /// Give up on the event that the receiver refuses, so that later ones go
    Skip {
        /// Give up on all events up to and including this one
        seq: Option<i64>,
    },
    /// Try the waiting event at once, or send earlier ones again
    Resend {
        /// Send this event and all later ones again
        seq: Option<i64>,
    },
}

pub async fn pause(queue: &Queue, out: Out) -> Result<()> {
    queue.store.set_paused(true, &actor(), Timestamp::now()).await?;
    let text = "Paused. What is already signed is still followed and resent.";
    out.show(&json!({"paused": true}), |_| text.to_owned())
}

pub async fn flush(queue: &Queue, out: Out) -> Result<()> {
    let due = queue.store.flush(&actor(), Timestamp::now()).await?;
    out.show(&json!({"due": due}), |_| format!("Queued payouts now due: {due}."))
}

pub async fn webhook(queue: &Queue, command: WebhookCommand, out: Out) -> Result<()> {
    let webhook = match command {
        WebhookCommand::Skip { seq } => queue.skip_webhooks(seq, &actor()).await?,
        WebhookCommand::Resend { seq } => queue.resend_webhooks(seq, &actor()).await?,
    };
    out.show(&webhook, |webhook| format!("The webhook goes on with event {}.", webhook.next_seq))
}
