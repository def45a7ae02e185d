//! `[webhook]`: where events go, and which.

use std::path::PathBuf;

use anyhow::ensure;
use serde::Deserialize;
use strum::VariantNames;

use crate::model::{EventKind, quoted};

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
                EventKind::VARIANTS.iter().any(|kind| matches(pattern, kind)),
                "webhook.events has {}, which is no type of event; use a family like \"payout.*\", or some of {}",
                quoted(pattern),
                EventKind::VARIANTS.join(", ")
            );
        }
        Ok(())
    }
}
