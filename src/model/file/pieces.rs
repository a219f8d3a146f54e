//! Cuts a model file into its probes and the rest.
//!
//! Parsing TOML takes about fifty times the text's size in memory, and the probes are nearly all of
//! a large model. Parsed one at a time, they never take much.

use std::ops::Range;

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

pub struct Pieces {
    /// The text with its probes blanked out, so that places in it stay the same.
    pub rest: String,
    /// Where each probe is. It is a `[[probes]]` table with its own tables, or an inline one.
    pub probes: Vec<Range<usize>>,
    pub are_inline: bool,
}

/// `None` if a probe's tables do not all stand together, which a parser must then make sense of.
pub fn cut(text: &str) -> Option<Pieces> {
    let mut probes = Vec::<Range<usize>>::new();
    let mut inline = None;
    let mut is_in_probe = false;
    let mut is_at_root = true;
    for statement in statements(text) {
        let words = &text[statement.span.clone()];
        if words.starts_with('[') {
            let path = words.trim_matches(['[', ']']);
            let is_probes = is_probes(path.split('.').next()?);
            match (is_probes, path.contains('.'), words.starts_with("[[")) {
                (true, false, true) => probes.push(statement.span.clone()),
                (true, true, _) if is_in_probe => {}
                (true, ..) => return None,
                (false, ..) => {}
            }
            is_in_probe = is_probes;
            is_at_root = false;
        } else if is_at_root && is_probes(words.split('=').next()?) {
            inline = Some(statement.listed_tables);
        }
        if is_in_probe {
            probes.last_mut()?.end = statement.span.end;
        }
    }
    let mut rest = text.as_bytes().to_vec();
    let are_inline = inline.is_some();
    let probes = match inline {
        Some(_) if !probes.is_empty() => return None,
        inline => inline.unwrap_or(probes),
    };
    for probe in &probes {
        // An inline table is left empty, so that its list stays whole.
        let kept = usize::from(are_inline);
        rest[probe.start + kept..probe.end - kept].fill(b' ');
    }
    Some(Pieces { rest: String::from_utf8(rest).ok()?, probes, are_inline })
}

fn is_probes(key: &str) -> bool {
    ["probes", "'probes'", "\"probes\""].contains(&key.trim())
}

/// A header, or a key with its value, however many lines that has.
struct Statement {
    span: Range<usize>,
    /// The inline tables in its list.
    listed_tables: Vec<Range<usize>>,
}

fn statements(text: &str) -> impl Iterator<Item = Statement> {
    let mut tokens = Source::new(text).lex();
    std::iter::from_fn(move || {
        let mut statement = None;
        let mut depth = 0usize;
        let mut table_start = 0;
        for token in tokens.by_ref() {
            let start = token.span().start();
            let end = token.span().end();
            match token.kind() {
                TokenKind::Newline if depth == 0 && statement.is_some() => break,
                TokenKind::Newline | TokenKind::Whitespace | TokenKind::Comment | TokenKind::Eof => continue,
                _ => {}
            }
            let statement = statement.get_or_insert_with(|| Statement { span: start..end, listed_tables: Vec::new() });
            statement.span.end = end;
            match (token.kind(), depth) {
                (TokenKind::LeftCurlyBracket, 1) => table_start = start,
                (TokenKind::RightCurlyBracket, 2) if table_start > 0 => {
                    statement.listed_tables.push(std::mem::take(&mut table_start)..end)
                }
                _ => {}
            }
            match token.kind() {
                TokenKind::LeftCurlyBracket | TokenKind::LeftSquareBracket => depth += 1,
                TokenKind::RightCurlyBracket | TokenKind::RightSquareBracket => depth = depth.saturating_sub(1),
                _ => {}
            }
        }
        statement
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn probes_are_found_in_any_layout() {
        let found = |text: &'static str| Some(Vec::from_iter(cut(text)?.probes.into_iter().map(|probe| &text[probe])));
        let text = "a = '''\n[[probes]]\n'''\n[[ probes ]] # b\nc = [\n[1],\n]\n[probes.when]\nd = 'é'\n\n[calibration]\n[['probes']]";
        assert_eq!(found(text).unwrap(), ["[[ probes ]] # b\nc = [\n[1],\n]\n[probes.when]\nd = 'é'", "[['probes']]"]);
        assert_eq!(
            found("a = [{}]\nprobes = [\n{ b = { c = '}' } }, # {\n{}]").unwrap(),
            ["{ b = { c = '}' } }", "{}"]
        );
        assert_eq!(found("[[probes]]\n[[hypotheses]]\n[probes.when]"), None);
    }
}
