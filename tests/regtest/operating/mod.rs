//! What operators and backends do.

mod settings;
