#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| routewarden_gobgp::fuzz::gobgp(data));
