#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| routewarden_speaker::fuzz::bgp(data));
