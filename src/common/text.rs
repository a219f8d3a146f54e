//! Text that people wrote: decoding their files, checking their names, printing them safely.

use std::borrow::{Borrow, Cow};
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Why a file could not be read as text.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("cannot read {}: {error}", path.display())]
    Io { path: PathBuf, error: io::Error },
    #[error("{} is larger than the limit of {} MiB", path.display(), limit >> 20)]
    TooLarge { path: PathBuf, limit: u64 },
    #[error("{}:{}: {error}", path.display(), error.line)]
    Encoding { path: PathBuf, error: DecodeError },
}

/// Bytes that are not text in the encoding that the file claims.
#[derive(Debug, thiserror::Error)]
#[error("this line is not valid {encoding}; save the file as UTF-8")]
pub struct DecodeError {
    pub line: usize,
    pub encoding: &'static str,
}

/// Reads and [decodes](decode) a file of at most `limit` bytes.
pub fn read(path: &Path, limit: u64) -> Result<String, ReadError> {
    decode(&read_bytes(path, limit)?, None).map_err(|error| ReadError::Encoding { path: path.to_owned(), error })
}

pub fn read_bytes(path: &Path, limit: u64) -> Result<Vec<u8>, ReadError> {
    let path = path.to_owned();
    let mut bytes = Vec::new();
    match File::open(&path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes)) {
        Err(error) => Err(ReadError::Io { path, error }),
        Ok(length) if length as u64 > limit => Err(ReadError::TooLarge { path, limit }),
        Ok(_) => Ok(bytes),
    }
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and turns every line ending into
/// `\n`. Legacy code pages cannot be told apart, so one is used only if it is `named`.
pub fn decode(bytes: &[u8], named: Option<&'static Encoding>) -> Result<String, DecodeError> {
    let unmarked = named.unwrap_or(match bytes {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ => UTF_8,
    });
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((unmarked, 0));
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if malformed {
        let before = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or("");
        return Err(DecodeError { line: before.matches('\n').count() + 1, encoding: encoding.name() });
    }
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into_owned() })
}

/// The line, from 1, that a byte of `text` is on.
pub fn line_at(text: &str, byte: usize) -> usize {
    clip(text, byte).matches('\n').count() + 1
}

/// A TOML error with its place. The line itself is not quoted, since it may hold a password.
pub fn toml_error(path: &Path, source: &str, error: &toml::de::Error) -> String {
    format!("{}:{}: {}", path.display(), line_at(source, error.span().map_or(0, |span| span.start)), error.message())
}

/// A hint for a word that is not among `known`: the nearest one, or else the first few.
pub fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    /// More choices than this are no help in an error message.
    const LISTED: usize = 12;
    let known: Vec<&str> = known.into_iter().collect();
    let word = clip(word, 64).to_lowercase();
    let nearest = known
        .iter()
        .map(|name| (strsim::jaro_winkler(&word, &name.to_lowercase()), name))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        None => "there are none".to_owned(),
        Some((similarity, name)) if similarity > 0.85 => format!("did you mean `{name}`?"),
        Some(_) if known.len() > LISTED => format!("expected one of: {}, …", known[..LISTED].join(", ")),
        Some(_) => format!("expected one of: {}", known.join(", ")),
    }
}

/// Up to `most` of `names`, and a count of the others.
pub fn some_of(names: &[impl Borrow<str>], most: usize) -> String {
    match names.split_at_checked(most).filter(|(_, rest)| !rest.is_empty()) {
        Some((first, rest)) => format!("{} and {} more", first.join(", "), rest.len()),
        None => names.join(", "),
    }
}

/// At most the first `bytes` bytes of `text`, cut between characters.
pub fn clip(text: &str, bytes: usize) -> &str {
    &text[..text.floor_char_boundary(bytes)]
}

/// `text` with control characters escaped, so that it cannot drive a terminal or forge a line.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    text.chars().map(escape).collect()
}

/// The first line of `text` that says anything, short enough to stand beside a reading.
pub fn note(text: &str) -> String {
    /// The length of a note: one line of a terminal.
    const BYTES: usize = 120;
    let line = text.lines().map(str::trim).find(|line| !line.is_empty()).unwrap_or("");
    let shown = printable(clip(line, 2 * BYTES));
    if shown.len() <= BYTES { shown.into_owned() } else { format!("{}…", clip(&shown, BYTES - '…'.len_utf8())) }
}

/// The same JSON, with the control characters escaped that JSON lets stand in a string. Some terminals obey those.
pub fn printable_json(json: &str) -> Cow<'_, str> {
    let is_unescaped = |c: char| ('\u{7f}'..='\u{9f}').contains(&c);
    if !json.contains(is_unescaped) {
        return json.into();
    }
    json.chars().map(|c| if is_unescaped(c) { format!("\\u{:04x}", u32::from(c)) } else { c.to_string() }).collect()
}

/// An error with its chain of causes, on one line.
pub fn causes(error: &dyn std::error::Error) -> String {
    let mut line = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()).map(|cause| cause.to_string()) {
        if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    line
}

/// A number to about four significant digits, without trailing zeros.
pub fn number(value: f64) -> String {
    let size = value.abs();
    if value == 0.0 || !value.is_finite() {
        return value.abs().to_string();
    }
    if !(1e-4..1e9).contains(&size) {
        return format!("{value:.2e}").replace(".00e", "e");
    }
    let decimals = (3 - size.log10().floor() as i32).max(0) as usize;
    let text = format!("{value:.decimals$}");
    if decimals == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').to_owned() }
}

/// A length of time in its two largest units, like `4 min 10 s`.
pub fn duration(seconds: f64) -> String {
    let seconds = seconds.round() as u64;
    match seconds {
        ..60 => format!("{seconds} s"),
        60..3_600 => format!("{} min {} s", seconds / 60, seconds % 60),
        3_600..86_400 => format!("{} h {} min", seconds / 3_600, seconds / 60 % 60),
        _ => format!("{} d {} h", seconds / 86_400, seconds / 3_600 % 24),
    }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Like `1 probe` or `2 probes`.
pub fn count(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A count as a share of another, in per cent.
pub fn share(part: u64, whole: u64) -> String {
    let percent = 100.0 * part as f64 / whole.max(1) as f64;
    format!("{}%", number((percent * 100.0).round() / 100.0))
}

/// A probability in per cent that never rounds to a certainty.
pub fn percent(probability: f64) -> String {
    match probability * 100.0 {
        p if p > 99.9999 => ">99.9999%".to_owned(),
        p if p > 99.9 => format!("{p:.4}%"),
        p if p >= 0.01 => format!("{p:.2}%"),
        _ => "<0.01%".to_owned(),
    }
}

/// A probability for people. Beyond 1 − δ nothing was tested, so no more than that is claimed.
pub fn chance(probability: f64, delta: f64) -> String {
    if probability < 1.0 - delta {
        return percent(probability);
    }
    let digits = format!("{:.4}", 100.0 * (1.0 - delta.max(1e-6)));
    format!("{}% or more", digits.trim_end_matches('0').trim_end_matches('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_marked_encoding_gives_the_same_text() {
        let text = "name = \"Größe\"\r\ndelta = 1\r";
        let utf16 = |mark: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            format!("{mark}{text}").encode_utf16().flat_map(order).collect()
        };
        for bytes in [
            text.as_bytes().to_vec(),
            format!("\u{feff}{text}").into_bytes(),
            utf16("\u{feff}", u16::to_le_bytes),
            utf16("\u{feff}", u16::to_be_bytes),
            utf16("", u16::to_le_bytes),
            utf16("", u16::to_be_bytes),
        ] {
            assert_eq!(decode(&bytes, None).unwrap(), "name = \"Größe\"\ndelta = 1\n");
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a\nb\nGr\xf6\xdfe", None).unwrap_err().line, 3);
    }

    #[test]
    fn numbers_are_short_and_never_falsely_certain() {
        assert_eq!([0.05, 422.09, 36000.0, 1e-10].map(number), ["0.05", "422.1", "36000", "1e-10"]);
        assert_eq!([1.0, 0.9995, 0.5, 0.0].map(percent), [">99.9999%", "99.9500%", "50.00%", "<0.01%"]);
        let shown = [(0.9998, 0.01), (0.98, 0.01), (1.0, 0.001), (1.0, 1e-12), (0.95, 0.1)].map(|(p, d)| chance(p, d));
        assert_eq!(shown, ["99% or more", "98.00%", "99.9% or more", "99.9999% or more", "90% or more"]);
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(printable("a\x1b[2J\nü"), "a\\u{1b}[2J\\nü");
    }
}
