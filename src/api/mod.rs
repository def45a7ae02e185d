//! The HTTP API. `routes` says who may call what. A handler calls one operation and returns its result.

mod auth;
mod batches;
mod books;
mod coins;
mod error;
mod events;
mod extract;
mod feed;
mod health;
mod intake;
mod lanes;
mod limits;
mod metrics;
mod openapi;
mod overview;
mod page;
mod paging;
mod payouts;
mod psbts;
mod routes;
mod server;
mod state;
mod steer;
mod submit;
mod transfers;

use anyhow::Context;

use self::feed::Feed;
use self::health::Writes;
use self::intake::Intake;
use self::state::Api;
use crate::queue::Queue;
use crate::settings::Live;

/// Starts serving in the background, if `api.listen` is set.
pub async fn start(queue: &Queue) -> anyhow::Result<()> {
    start_with(queue, tokio::sync::watch::channel(queue.settings.clone()).1).await
}

/// The same, for settings that can be reloaded.
pub async fn start_with(queue: &Queue, settings: Live) -> anyhow::Result<()> {
    let Some(address) = queue.settings.api.listen else { return Ok(()) };
    let listener = server::listen(address).with_context(|| {
        format!("cannot listen on {address}; free that port, or change api.listen")
    })?;
    tracing::info!(address = %listener.local_addr()?, "listening");
    let (store, writes) = (queue.store.clone(), Writes::default());
    let intake = Intake::start(store.clone(), settings.clone(), writes.clone());
    let api = Api {
        listing: Default::default(),
        feed: Feed::start(store.clone()),
        store,
        settings: settings.clone(),
        intake,
        writes,
    };
    tokio::spawn(server::serve(listener, routes::router(api), settings));
    Ok(())
}
