//! A query prints as text that means the same, and the index judges an entry as the query itself does.
#![no_main]

use flowme_model::{Entry, Matcher, Profile, Query, Vocabulary, read_queries};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (entry, file) = text.split_once('\n').unwrap_or(("ip", text));
    let (Ok(name), Ok(lines)) = ("s1".parse(), read_queries(file)) else { return };
    let switch = Profile::new(name);
    for line in &lines {
        match line.query.to_string().parse::<Query>() {
            Ok(again) => assert!(again.means_same_as(&line.query), "{:?} prints as {}", line.query, line.query),
            Err(error) => assert!(error.message.contains("limit"), "{:?} prints as {}", line.query, line.query),
        }
        assert!(
            line.warnings(&Vocabulary::default())
                .into_iter()
                .all(|warning| warning.text.get(warning.error.span).is_some())
        );
    }
    let Ok(entry) = entry.parse::<Entry>() else { return };
    let mut matcher = Matcher::new(lines.iter().map(|line| &line.query).enumerate());
    let judgement = matcher.judge(&switch, &entry);
    for (slot, line) in lines.iter().enumerate() {
        let standing = line.query.judge(&switch, &entry);
        assert_eq!(standing.satisfies, judgement.satisfied.contains(slot));
        assert_eq!(standing.straddles, judgement.straddled.contains(slot));
    }
});
