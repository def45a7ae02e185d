//! Whether this host can take a payout now.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use tokio::time::{Instant, timeout};
use utoipa::ToSchema;

use super::error::{ApiError, ApiResult};
use super::state::Api;
use crate::model::Timestamp;
use crate::store::Store;

/// Anyone may ask, so a trial write is made no more often than this.
const FRESH: Duration = Duration::from_millis(500);
/// A write that takes longer is waiting its turn behind another, which is no failure.
const TIMEOUT: Duration = Duration::from_secs(2);
/// How long a submission that failed counts, unless a later one is stored. A nearly full disk can
/// take the trial's one page, and no more.
const MEMORY: Duration = Duration::from_secs(10);

#[derive(Serialize, ToSchema)]
pub struct Health {
    ok: bool,
}

/// How the latest writes went.
#[derive(Clone, Default)]
pub struct Writes(Arc<Mutex<Latest>>, Arc<tokio::sync::Mutex<()>>);

#[derive(Default)]
struct Latest {
    trial: Option<(Instant, Result<(), ApiError>)>,
    failed_submission: Option<(Instant, ApiError)>,
}

impl Writes {
    fn latest(&self) -> MutexGuard<'_, Latest> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn note_submission(&self, failure: Option<&ApiError>) {
        self.latest().failed_submission = failure.map(|error| (Instant::now(), error.clone()));
    }

    /// The trial runs on by itself if it is slow, and a later caller gets its outcome.
    async fn try_one(&self, store: &Store) {
        let turn = self.1.clone().lock_owned().await;
        if self.latest().trial.as_ref().is_some_and(|(at, _)| at.elapsed() < FRESH) {
            return;
        }
        let (writes, store) = (self.clone(), store.clone());
        let trial = async move {
            let outcome = store.try_write(Timestamp::now()).await.map_err(ApiError::from);
            writes.latest().trial = Some((Instant::now(), outcome));
            drop(turn);
        };
        _ = tokio::spawn(trial).await;
    }

    fn verdict(&self) -> Result<(), ApiError> {
        let latest = self.latest();
        match (&latest.failed_submission, &latest.trial) {
            (Some((at, error)), _) if at.elapsed() < MEMORY => Err(error.clone()),
            (_, Some((_, outcome))) => outcome.clone(),
            (_, None) => Ok(()),
        }
    }
}

/// Whether the API can read and write its database. It says nothing about the node.
#[utoipa::path(get, path = "/health", tag = "watching", responses(
    (status = 200, description = "Up", body = Health),
))]
pub async fn get_health(State(api): State<Api>) -> ApiResult<Health> {
    api.store.last_event().await?;
    _ = timeout(TIMEOUT, api.writes.try_one(&api.store)).await;
    api.writes.verdict().map(|()| Json(Health { ok: true }))
}
