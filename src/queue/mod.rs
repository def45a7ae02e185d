//! The operations that the CLI and the API share. None of them needs the daemon, and those on the
//! queue need no node.

mod answers;
mod coins;
mod error;
mod lookup;
pub mod phrases;
mod problems;
mod psbt;
mod quote;
mod restore;
mod status;
mod steer;
mod treasury;
mod webhook;

use std::sync::Arc;

pub use answers::{BumpOutcome, Bumped, wait_for};
use bitcoin::hex::DisplayHex;
pub use coins::{CoinView, Freeze};
pub use error::{QueueError, describe_conflict};
pub use lookup::{BatchDetail, Matched, PayoutDetail};
pub use problems::Problem;
pub use psbt::*;
pub use quote::Quote;
pub use restore::{RestoreStatus, Resumed};
pub use status::Status;
pub use steer::OutputPrefix;
pub use treasury::{Transfer, TreasuryStatus};
pub use webhook::WebhookStatus;

use crate::model::{Actor, NewPayout, PayoutState, Priority, Sat, Timestamp};
use crate::settings::{Live, Settings};
use crate::store::{Decision, PayoutView, Role, Store, Submission, Submitted, SumLimit};

pub type Result<T> = std::result::Result<T, QueueError>;

#[derive(Clone)]
pub struct Queue {
    pub store: Store,
    pub settings: Arc<Settings>,
}

impl Queue {
    pub async fn open(settings: Settings) -> anyhow::Result<Self> {
        let store =
            Store::open(&settings.database, settings.node.network, &settings.node.wallet).await?;
        Ok(Self { store, settings: Arc::new(settings) })
    }

    /// For a command that would mislead if it worked on a new, empty database.
    pub async fn open_existing(settings: Settings) -> anyhow::Result<Self> {
        let store = Store::open_existing(&settings.database).await?;
        store.check_owner(&settings.node.wallet).await?;
        Ok(Self { store, settings: Arc::new(settings) })
    }

    /// For settings so broken that they name no wallet.
    pub async fn open_unchecked(settings: Settings) -> anyhow::Result<Self> {
        let store = Store::open_existing(&settings.database).await?;
        Ok(Self { store, settings: Arc::new(settings) })
    }

    /// With the settings that are in force now.
    pub fn following(store: &Store, settings: &Live) -> Self {
        Self { store: store.clone(), settings: settings.borrow().clone() }
    }

    pub async fn is_daemon_running(&self) -> bool {
        self.store.daemons(&self.settings.database).await.is_ok_and(|daemons| daemons.is_running)
    }

    /// Without an amount, it takes the one in the address's URI.
    pub fn new_payout(
        &self,
        id: &str,
        address: &str,
        amount: impl Into<Option<Sat>>,
        priority: Priority,
    ) -> Result<NewPayout> {
        Ok(NewPayout::new(id, address, amount, priority, self.settings.node.network)?)
    }

    /// Applies the controls. What they object to is stored as `blocked`, so that a client never
    /// takes a refusal for proof that an earlier try was not queued.
    pub fn submission(&self, payouts: Vec<NewPayout>, actor: Actor) -> Submission {
        let controls = &self.settings.controls;
        controls.refresh();
        let entry = |payout: NewPayout| {
            let script = payout.address.script_pubkey();
            let blocks = controls.all_objections(&script, payout.amount, false).collect();
            Submitted { payout, blocks }
        };
        let customer_field = controls.customer_field.clone();
        let limit = controls.approval_above.map(|most| SumLimit { most, customer_field });
        Submission { entries: payouts.into_iter().map(entry).collect(), actor, limit }
    }

    /// Queues each submission whole or not at all, with one durable commit for all of them.
    /// Returns each payout as it now stands, and whether it is new.
    pub async fn submit(
        &self,
        submissions: &[Submission],
    ) -> Result<Vec<Result<Vec<(PayoutView, bool)>>>> {
        let receipts = self.store.submit(submissions, Timestamp::now(), false).await?;
        let accepted = submissions.iter().zip(&receipts).filter(|(_, receipt)| receipt.is_ok());
        let ids: Vec<&str> = accepted
            .flat_map(|(submission, _)| &submission.entries)
            .map(|e| e.payout.id.as_str())
            .collect();
        let mut views = self.timed(self.store.payouts_named(ids).await?).into_iter();
        let answer = |(submission, receipt): (&Submission, crate::store::Receipt)| match receipt {
            Ok(is_new) => Ok(views.by_ref().take(is_new.len()).zip(is_new).collect()),
            Err(conflicts) => Err(QueueError::conflicting(submission, &conflicts)),
        };
        Ok(submissions.iter().zip(receipts).map(answer).collect())
    }

    /// What would keep the submission from being queued. It stores nothing.
    pub async fn dry_run(&self, submission: Submission) -> Result<()> {
        let submissions = [submission];
        match self.store.submit(&submissions, Timestamp::now(), true).await?.pop() {
            Some(Err(conflicts)) => Err(QueueError::conflicting(&submissions[0], &conflicts)),
            _ => Ok(()),
        }
    }

    pub async fn decide(&self, id: &str, decision: Decision, actor: &Actor) -> Result<PayoutView> {
        let is_open = !matches!(
            self.payout(id).await?.state,
            PayoutState::Sent | PayoutState::Confirmed | PayoutState::Cancelled
        );
        if decision.is_cancelling() && is_open && self.is_daemon_running().await {
            self.await_reading().await?;
        }
        match self.store.decide(id, decision, actor, Timestamp::now()).await? {
            None => self.payout(id).await,
            Some(objection) => Err(QueueError::objecting(id, decision, objection)),
        }
    }

    /// The same decision on every payout that is blocked for this reason. Returns each with its
    /// refusal, if there was one.
    pub async fn decide_all(
        &self,
        reason: crate::ledger::BlockReason,
        decision: Decision,
        actor: &Actor,
    ) -> Result<Vec<(String, Option<QueueError>)>> {
        if decision.is_cancelling() && self.is_daemon_running().await {
            self.await_reading().await?;
        }
        let blocked = self.store.blocked().await?.into_iter().filter(|it| it.blocks.has(reason));
        let keys: Vec<_> = blocked.map(|payout| payout.payee.key).collect();
        let mut answers = Vec::new();
        for PayoutView { id, .. } in self.store.payouts_keyed(&keys).await? {
            let objection = self.store.decide(&id, decision, actor, Timestamp::now()).await?;
            let refusal = objection.map(|it| QueueError::objecting(&id, decision, it));
            answers.push((id, refusal));
        }
        Ok(answers)
    }

    pub fn approval(&self) -> Decision {
        Decision::Approve(self.settings.controls.approvals())
    }

    /// Returns the secret, which is not kept.
    pub async fn create_token(
        &self,
        name: &str,
        role: Role,
        actor: &Actor,
    ) -> anyhow::Result<String> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.@".contains(c);
        anyhow::ensure!(
            (1..=64).contains(&name.len()) && name.chars().all(is_plain),
            "a token's name must be 1 to 64 letters, digits, and the signs - _ . @"
        );
        let secret = format!("payoutd_{}", rand::random::<[u8; 32]>().as_hex());
        let is_added = self.store.add_token(name, role, &secret, actor, Timestamp::now()).await?;
        anyhow::ensure!(is_added, "a token named {name} exists or once did; choose another name");
        Ok(secret)
    }
}
