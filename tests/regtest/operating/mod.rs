//! What operators and backends do.

mod check;
mod connections;
mod search;
mod settings;
mod steering;
mod terminal;
mod webhooks;
