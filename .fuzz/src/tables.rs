#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| payoutd_fuzz::tables(bytes));
