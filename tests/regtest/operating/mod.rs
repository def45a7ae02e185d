//! What operators and backends do.

mod check;
mod connections;
mod guide;
mod search;
mod settings;
mod steering;
mod terminal;
mod webhooks;
