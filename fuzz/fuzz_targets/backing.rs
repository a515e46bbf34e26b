//! Every parser of backing bytes. The input's first byte picks one; `src/sim/fuzz.rs` lists them.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| regenfs::harness::fuzz(input));
