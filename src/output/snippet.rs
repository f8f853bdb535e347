//! Errors and warnings that point into a line.

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use flowme_model::{LineError, ParseError};

/// How much of a long line is shown on each side of the fault's start.
const CONTEXT_BYTES: usize = 400;

#[derive(Clone, Copy)]
pub(crate) enum Severity {
    Error,
    Warning,
}

/// Prints a fault on a line of a file.
pub(crate) fn point_at_line(severity: Severity, file: &str, fault: &LineError) {
    super::note(render(severity, Some((file, fault.line)), &fault.text, &fault.error));
}

/// Prints a fault in text that came from no file.
pub(crate) fn point_into(severity: Severity, text: &str, fault: &ParseError) {
    super::note(render(severity, None, text, fault));
}

fn render(severity: Severity, place: Option<(&str, usize)>, text: &str, fault: &ParseError) -> String {
    let boundary = |at: usize| (0..=at.min(text.len())).rfind(|&at| text.is_char_boundary(at)).unwrap_or(0);
    let start = boundary(fault.span.start);
    let (from, to) = (boundary(start.saturating_sub(CONTEXT_BYTES)), boundary(start + CONTEXT_BYTES));
    let span = start - from..boundary(fault.span.end).clamp(start, to) - from;

    let mut snippet = Snippet::source(&text[from..to]).annotation(AnnotationKind::Primary.span(span));
    let mut message = fault.message.clone();
    if let Some((file, line)) = place {
        snippet = snippet.path(file).line_start(line);
        message = format!("line {line}: {message}");
    }
    let level = match severity {
        Severity::Error => Level::ERROR,
        Severity::Warning => Level::WARNING,
    };
    let report =
        level.primary_title(message).element(snippet).elements(fault.hint.iter().map(|hint| Level::HELP.message(hint)));
    Renderer::plain().render(&[report])
}
