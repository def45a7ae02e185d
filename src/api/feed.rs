//! What all event streams share, so that no number of them can delay paying.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};

use crate::store::Store;

/// Commands write events from other processes, so the database is the only place to look.
const POLL: Duration = Duration::from_millis(200);
/// An idle stream gets a comment this often, so that no proxy takes it for dead.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// A client that stops reading holds one piece of this many events, each of at most 2 kB or so.
const MAX_EVENTS_AT_ONCE: u32 = 25;

#[derive(Clone)]
pub struct Feed {
    store: Store,
    /// The last event's number, or the highest that there can be while it cannot be read.
    newest: watch::Sender<i64>,
    /// The streams read one at a time, in the order in which they ask.
    turn: Arc<Mutex<()>>,
}

/// One client's place in the log.
pub struct Follower {
    feed: Feed,
    newest: watch::Receiver<i64>,
    secret: String,
    after: i64,
    limit: u32,
}

impl Feed {
    pub fn start(store: Store) -> Self {
        let feed = Self { store, newest: watch::Sender::new(0), turn: Arc::default() };
        let Self { store, newest, .. } = feed.clone();
        tokio::spawn(async move {
            loop {
                if !newest.is_closed() {
                    let last = store.last_event().await.unwrap_or(i64::MAX);
                    newest.send_if_modified(|known| std::mem::replace(known, last) != last);
                }
                sleep(POLL).await;
            }
        });
        feed
    }

    pub fn follow(&self, secret: String, after: i64, limit: u32) -> Follower {
        let (newest, limit) = (self.newest.subscribe(), limit.min(MAX_EVENTS_AT_ONCE));
        Follower { feed: self.clone(), newest, secret, after, limit }
    }
}

impl Follower {
    /// The next events, as messages. `None` on an error, or once the token is revoked, which is an
    /// event itself.
    pub async fn next(&mut self) -> Option<Bytes> {
        let Feed { store, turn, .. } = &self.feed;
        loop {
            self.newest.mark_unchanged();
            let turn = turn.lock().await;
            let events = store.events(self.after, self.limit).await.ok()?;
            store.live_token(&self.secret).await.ok()??;
            drop(turn);
            let mut messages = String::new();
            for event in &events {
                let data = serde_json::to_string(event).ok()?;
                messages += &format!("id: {}\ndata: {data}\n\n", event.seq);
                self.after = event.seq;
            }
            if !messages.is_empty() {
                return Some(messages.into_boxed_str().into_boxed_bytes().into());
            }
            match timeout(KEEP_ALIVE, self.newest.changed()).await {
                Ok(changed) => changed.ok()?,
                Err(_) => return Some(Bytes::from_static(b":\n\n")),
            }
        }
    }
}
