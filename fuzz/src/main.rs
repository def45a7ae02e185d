//! Gives each input to every parser that payoutd wrote itself. They are private to its crate, so
//! their sources are included by path.

#![no_main]
#![allow(dead_code, unused_imports)]

#[path = "../../src/files/mod.rs"]
mod files;
#[path = "../../src/model/mod.rs"]
mod model;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| files::invariants::check(bytes));
