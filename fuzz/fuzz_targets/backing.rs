//! Every parser of backing bytes. The input's first byte picks one; `crates/simulator/src/fuzz.rs` lists them.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| regenfs_simulator::fuzz(input));
