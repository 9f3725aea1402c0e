//! Any input to any model gets a sane answer or an error.
#![no_main]

#[path = "../../tests/model/sanity.rs"]
mod sanity;

libfuzzer_sys::fuzz_target!(|words: sanity::Words| sanity::check(&words));
