//! Readers take turns within their own kind, so that no kind starves another or delays paying.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::Response;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use super::error::ApiError;
use super::routes::refuse;

/// The node locks its wallet while it answers, and the cycle then waits. So after a read that may
/// ask the node, its lane rests this many times as long.
const REST: u32 = 4;
/// More slow reads than this would hold the connections that `/health` and submissions need.
const MOST_SLOW_READS: usize = 64;

/// All the turns, and one for the event streams, leave the cycle one of `Store::READERS`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Metrics,
    Status,
    Lookup,
    List,
    Export,
    Search,
    Coins,
    History,
}

#[derive(Clone)]
pub struct Lane {
    turns: Arc<Semaphore>,
    places: Arc<Semaphore>,
    rest: u32,
}

impl Lane {
    pub fn new(kind: Kind) -> Self {
        let (turns, places, rest) = match kind {
            Kind::Metrics | Kind::Status | Kind::List => (1, Semaphore::MAX_PERMITS, 0),
            Kind::Lookup => (2, Semaphore::MAX_PERMITS, 0),
            Kind::Export => (1, MOST_SLOW_READS, 0),
            Kind::Search | Kind::Coins | Kind::History => (1, MOST_SLOW_READS, REST),
        };
        let [turns, places] = [turns, places].map(|count| Arc::new(Semaphore::new(count)));
        Self { turns, places, rest }
    }
}

pub async fn take_turn(State(lane): State<Lane>, request: Request, next: Next) -> Response {
    let Ok(_place) = lane.places.try_acquire() else {
        let message = "too many reads of this kind are waiting; send it again later";
        let busy = ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "busy", message);
        return refuse(request.uri(), request.headers(), busy);
    };
    let turn = lane.turns.acquire_owned().await;
    if lane.rest == 0 {
        return next.run(request).await;
    }
    // A read that has begun ends even if its client has gone, as the node's part of it does.
    let read = tokio::spawn(async move {
        let (started, response) = (Instant::now(), next.run(request).await);
        let rest = sleep(started.elapsed() * lane.rest);
        tokio::spawn(async move {
            rest.await;
            drop(turn);
        });
        response
    });
    read.await.unwrap_or_else(|failure| std::panic::resume_unwind(failure.into_panic()))
}
