//! The parsers that payoutd wrote itself. They are private to its crate, so they are included by path.

#![allow(dead_code, unused_imports)]

#[path = "../../src/files/mod.rs"]
mod files;
#[path = "../../src/model/mod.rs"]
mod model;

pub use files::invariants::{tables, values};
