//! What operators and backends do.

mod connections;
mod settings;
