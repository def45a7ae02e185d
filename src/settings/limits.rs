//! The limits of each key, beyond those of its type.

use std::time::Duration;

use anyhow::ensure;

use super::{Depths, Settings, Webhook};
use crate::model::{Priority, Sat};
use crate::plan::Policy;

const DAY: Duration = Duration::from_hours(24);

impl Settings {
    pub(super) fn validate(&self) -> anyhow::Result<()> {
        ensure!(
            (Duration::from_millis(1)..=DAY).contains(&self.cycle),
            "cycle must be from 1ms to 24h"
        );
        for (key, timeout) in [("node", self.node.timeout), ("signer", self.signer.timeout)] {
            ensure!(
                !timeout.is_zero() && timeout <= DAY,
                "{key}.timeout must be above zero and at most 24h"
            );
        }
        validate_policy(&self.policy())?;
        self.validate_amounts()?;
        self.treasury.validate(self.node.network)?;
        validate_depths(self.chain)?;
        self.validate_http()?;
        self.node.validate()
    }

    fn validate_amounts(&self) -> anyhow::Result<()> {
        for (key, amount) in [
            ("fees.max_batch_fee", Some(self.fees.max_batch_fee)),
            ("consolidation.daily_budget", Some(self.consolidation.daily_budget)),
            ("coins.min_value", Some(self.coins.min_value)),
            ("controls.daily_cap", self.controls.daily_cap),
            ("controls.approval_above", self.controls.approval_above),
        ] {
            ensure!(amount.is_none_or(|amount| amount >= Sat::ZERO), "{key} must not be negative");
        }
        Ok(())
    }

    fn validate_http(&self) -> anyhow::Result<()> {
        ensure!(
            self.api.allow_remote
                || self.api.listen.is_none_or(|address| address.ip().is_loopback()),
            "api.listen is not a loopback address and the API has no TLS; \
             put a reverse proxy in front of 127.0.0.1, or set api.allow_remote = true"
        );
        ensure!(self.api.max_connections > 0, "api.max_connections must be at least 1");
        self.webhook.as_ref().map_or(Ok(()), Webhook::validate)
    }
}

fn validate_policy(policy: &Policy) -> anyhow::Result<()> {
    let most = usize::from(Policy::MAX_BATCH_SIZE);
    let (second_min, second_max) = policy.second_sizes.clone().into_inner();
    ensure!(
        (1..=most).contains(&policy.batch_size),
        "selection.batch_size must be from 1 to {most}"
    );
    ensure!(
        1 <= second_min && second_min <= second_max && second_max <= most,
        "selection.second_min and second_max must be from 1 to {most}, and in that order"
    );
    ensure!(
        policy.fees.min_rate <= Some(policy.fees.max_rate),
        "fees.min_rate is above fees.max_rate; lower the first, or raise the second"
    );
    for priority in Priority::ALL {
        let target = policy.urgency[priority].target_blocks;
        ensure!(
            (1..=1008).contains(&target),
            "priority.{priority}.target_blocks must be from 1 to 1008"
        );
    }
    Ok(())
}

fn validate_depths(depths: Depths) -> anyhow::Result<()> {
    let Depths { confirmations, finality, deposit_confirmations } = depths;
    ensure!(deposit_confirmations >= 1, "chain.deposit_confirmations must be at least 1");
    ensure!(
        (1..=finality).contains(&confirmations),
        "chain.confirmations must be at least 1, and at most chain.finality"
    );
    Ok(())
}
