//! An error in a FIMI or Burmeister file points at a piece of its line.
#![no_main]

use flowme_model::{read_burmeister, read_fimi};

libfuzzer_sys::fuzz_target!(|text: &str| {
    for bad in [read_fimi(text), read_burmeister(text)].into_iter().filter_map(Result::err) {
        assert!(bad.text.get(bad.error.span).is_some());
    }
});
