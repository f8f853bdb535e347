//! An entry prints as text that reads back as itself, and an error points at a piece of the input.
#![no_main]

use flowme_model::Entry;

libfuzzer_sys::fuzz_target!(|text: &str| {
    match text.parse::<Entry>() {
        Ok(entry) => assert_eq!(entry.to_string().parse().as_ref(), Ok(&entry)),
        Err(error) => assert!(text.get(error.span).is_some()),
    }
});
