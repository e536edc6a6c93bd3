//! Lets libFuzzer choose the bytes. `cargo xtask fuzz` runs it.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fanward_fuzz::check(bytes));
