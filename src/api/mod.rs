//! The HTTP API. A handler checks the caller's role, calls one operation and returns its result.

mod auth;
mod batches;
mod error;
mod events;
mod extract;
mod intake;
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

use anyhow::Context;
use tokio::net::TcpListener;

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
    let listener = (TcpListener::bind(address).await).with_context(|| {
        format!("cannot listen on {address}; free that port, or change api.listen")
    })?;
    tracing::info!(address = %listener.local_addr()?, "listening");
    let intake = Intake::start(queue.store.clone(), settings.clone());
    let api = Api { store: queue.store.clone(), settings: settings.clone(), intake };
    tokio::spawn(server::serve(listener, routes::routes().with_state(api), settings));
    Ok(())
}
