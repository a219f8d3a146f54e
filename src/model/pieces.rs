//! Cuts a model file into its `[[probes]]` tables and the rest.
//!
//! Parsing TOML takes about fifty times the text's size in memory, and the probes are nearly all of
//! a large model. Parsed one at a time, they never take much.

use std::ops::Range;

/// The text with its probes blanked out, so that places in it stay the same, and where they were.
/// `None` if the file is not laid out plainly enough to be cut by looking at lines.
pub fn cut(text: &str) -> Option<(String, Vec<Range<usize>>)> {
    if text.contains("\"\"\"") || text.contains("'''") {
        return None;
    }
    let (mut rest, mut pieces, mut in_probe) = (String::with_capacity(text.len()), Vec::<Range<usize>>::new(), false);
    for line in text.split_inclusive('\n') {
        match line.split('#').next().unwrap_or("").trim() {
            "[[probes]]" => {
                pieces.push(rest.len()..rest.len());
                in_probe = true;
            }
            "[[hypotheses]]" => in_probe = false,
            header if in_probe && header.starts_with("[probes.") => {}
            // Any other header may belong to an earlier probe, or be a calibration that covers them.
            other if other.starts_with('[') || !in_probe && other.contains("calibration") => return None,
            _ => {}
        }
        match pieces.last_mut().filter(|_| in_probe) {
            Some(piece) => {
                rest.extend(std::iter::repeat_n(' ', line.len()));
                piece.end = rest.len();
            }
            None => rest += line,
        }
    }
    Some((rest, pieces))
}
