//! Tests a reply that may not be complete against a regular expression.

use regex::Regex;
use regex_automata::hybrid::dfa::DFA;
use regex_automata::util::start;
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct Expect {
    pattern: Regex,
    /// The same pattern, in a form that can say when no continuation could match.
    machine: Option<Box<DFA>>,
    /// Otherwise only the first line counts, so that `200` does not match in a later header.
    spans_lines: bool,
}

#[derive(Debug, PartialEq)]
pub enum Progress {
    Matched,
    /// Nothing that follows can make it match.
    Hopeless,
    /// It starts as it should, and the rest is awaited.
    Begun,
    /// The match may be anywhere in what is still to come.
    Open,
}

/// What a pattern's first group matched, or without groups all of it.
pub struct Capture {
    pub text: String,
    /// Whether nothing that could end a number has come after it yet.
    pub may_go_on: bool,
}

impl TryFrom<String> for Expect {
    type Error = regex::Error;

    fn try_from(text: String) -> Result<Self, regex::Error> {
        let pattern = Regex::new(&text)?;
        let machine = DFA::builder().configure(DFA::config().unicode_word_boundary(true)).build(&text);
        let spans_lines = Regex::new(r"\(\?[a-zA-Z]*[ms]|\\n|\n|\\x0[aA]")?.is_match(&text);
        Ok(Self { pattern, machine: machine.ok().map(Box::new), spans_lines })
    }
}

impl Expect {
    pub fn judge(&self, reply: &[u8]) -> Progress {
        let text = as_text(reply);
        // `$` also stands for the end of the first line.
        let first_line = text.split('\n').next().unwrap_or("").trim_end_matches('\r');
        if self.spans_lines && self.pattern.is_match(&text) || self.pattern.is_match(first_line) {
            return Progress::Matched;
        }
        let is_anchored = self.machine.as_ref().is_some_and(|machine| machine.get_nfa().is_always_start_anchored());
        // The last bytes may be half of a character or of a line's end.
        match self.is_hopeless(text.trim_end_matches(|c: char| c == '\r' || !c.is_ascii())) {
            Some(true) => Progress::Hopeless,
            _ if text.contains('\n') && !self.spans_lines => Progress::Hopeless,
            _ if is_anchored && !text.contains('\n') => Progress::Begun,
            _ => Progress::Open,
        }
    }

    pub fn capture(&self, reply: &[u8]) -> Option<Capture> {
        let text = as_text(reply);
        let first_line = text.split('\n').next().unwrap_or("").trim_end_matches('\r');
        let groups =
            self.pattern.captures(&text).filter(|_| self.spans_lines).or_else(|| self.pattern.captures(first_line))?;
        let found = groups.get(usize::from(groups.len() > 1))?;
        Some(Capture { text: found.as_str().to_owned(), may_go_on: matches!(&text[found.end()..], "" | ".") })
    }

    fn is_hopeless(&self, text: &str) -> Option<bool> {
        let machine = self.machine.as_ref()?;
        let mut cache = machine.create_cache();
        let mut state = machine.start_state(&mut cache, &start::Config::new()).ok()?;
        for byte in text.bytes() {
            if state.is_dead() || state.is_quit() {
                break;
            }
            state = machine.next_state(&mut cache, state, byte).ok()?;
        }
        Some(state.is_dead())
    }
}

/// A byte that is not UTF-8 becomes the character with its number, so that `\xff` and `.` match it.
fn as_text(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        text.extend(chunk.invalid().iter().copied().map(char::from));
    }
    text
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Progress::*;
    use super::*;

    fn judge(pattern: &str, reply: &[u8]) -> Progress {
        Expect::try_from(pattern.to_owned()).unwrap().judge(reply)
    }

    #[test]
    fn a_reply_is_judged_as_soon_as_it_can_be() {
        for (pattern, reply, expected) in [
            ("^S", &b"N"[..], Hopeless),
            (r"^\+PONG$", b"+PONG\r\nmore", Matched),
            (r"^\+PONG", b"+PO", Begun),
            (r"^\+PONG", b"-LOADING\r\n", Hopeless),
            ("200", b"HTTP/1.1 503 No\r\nContent-Length: 200\r\n", Hopeless),
            ("(?im)^220 ", b"220-hello\r\n", Open),
            ("(?m)^220 ", b"220-hello\r\n", Open),
            ("(?m)^220 ", b"220-hello\r\n220 ready\r\n", Matched),
            (r"(?s)^.{3}\x00\x0a", b"\x8a\0\0\0\x0a8.4.0\0", Matched),
            (r"(?s)^.{3}\x00\x0a", b"\x17\0\0\0\xff\x10\x04Too many connections", Hopeless),
        ] {
            assert_eq!(judge(pattern, reply), expected, "{pattern}");
        }
    }

    proptest! {
        #![proptest_config(crate::property_tests())]

        #[test]
        fn no_start_of_a_good_reply_is_hopeless(reply in "[aé\r\n]{1,8}", cut in 0..16usize) {
            let pattern = format!("^{}$", regex::escape(&reply));
            prop_assert_ne!(judge(&pattern, &reply.as_bytes()[..cut.min(reply.len())]), Hopeless);
        }
    }
}
