//! A file is never taken for nothing, and an error points at a piece of its line.
#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    let file = flowme_model::read_tables(text);
    assert!(!file.tables.is_empty() || file.bad_line_count > 0);
    assert!(file.bad_lines.into_iter().all(|bad| bad.text.get(bad.error.span).is_some()));
});
