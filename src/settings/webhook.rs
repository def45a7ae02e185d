//! `[webhook]`: where events go, and which.

use std::borrow::Cow;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::ensure;
use serde::Deserialize;
use utoipa::openapi::{ObjectBuilder, RefOr, Schema, Type};

use crate::model::quoted;

const EVENT_TYPES: &[&str] = &[
    "payout.queued",
    "payout.blocked",
    "payout.approved",
    "payout.reprioritized",
    "payout.held",
    "payout.sent",
    "payout.confirmed",
    "payout.final",
    "payout.cancelled",
    "batch.held",
    "batch.sent",
    "batch.confirmed",
    "batch.dissolved",
    "batch.conflicted",
    "bump.requested",
    "recall.requested",
    "consolidation.requested",
    "queue.paused",
    "queue.resumed",
    "queue.flushed",
    "audit.finding",
    "audit.unexplained",
    "audit.dismissed",
    "token.created",
    "token.revoked",
    "webhook.skipped",
    "webhook.resent",
];

/// One of the types of event that exist.
pub struct EventType;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Webhook {
    pub url: String,
    pub secret_file: PathBuf,
    /// Types, or families such as `payout.*`. All, if it is not set.
    events: Option<Vec<String>>,
}

fn matches(pattern: &str, kind: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == kind, |family| kind.starts_with(family))
}

impl Webhook {
    /// The record of a skip is never sent: a receiver that refused it would need another skip.
    pub fn wants(&self, kind: &str) -> bool {
        let is_named = |patterns: &Vec<String>| patterns.iter().any(|it| matches(it, kind));
        !kind.starts_with("webhook.") && self.events.as_ref().is_none_or(is_named)
    }

    pub(super) fn validate(&self) -> anyhow::Result<()> {
        ensure!(
            self.url.starts_with("http://") || self.url.starts_with("https://"),
            "webhook.url must start with https:// or http://"
        );
        ensure!(
            self.events.as_ref().is_none_or(|patterns| !patterns.is_empty()),
            "webhook.events is empty; name a type, or remove the key to send all"
        );
        for pattern in self.events.iter().flatten() {
            ensure!(
                EVENT_TYPES.iter().any(|kind| matches(pattern, kind)),
                "webhook.events has {}, which is no type of event; use a family like \"payout.*\", or some of {}",
                quoted(pattern),
                EVENT_TYPES.join(", ")
            );
        }
        Ok(())
    }
}

impl FromStr for EventType {
    type Err = ();

    fn from_str(name: &str) -> Result<Self, ()> {
        EVENT_TYPES.contains(&name).then_some(Self).ok_or(())
    }
}

impl utoipa::PartialSchema for EventType {
    fn schema() -> RefOr<Schema> {
        let names = EVENT_TYPES.iter().copied();
        ObjectBuilder::new().schema_type(Type::String).enum_values(Some(names)).into()
    }
}

impl utoipa::ToSchema for EventType {
    fn name() -> Cow<'static, str> {
        "EventType".into()
    }
}
