//! What operators and backends do.
