//! Tokens and passwords. They come from files, and print as a placeholder.

use std::fmt;
use std::path::{Path, PathBuf};

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::common::text;

/// Far more than any token has.
const MAX_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub struct Secret(String);

#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error(transparent)]
    Read(#[from] text::ReadError),
    #[error("the file {} must hold one line that is not empty", .0.display())]
    NotOneLine(PathBuf),
}

/// Reads a file of one line, without the white space around it.
pub fn read(path: &Path) -> Result<Secret, SecretError> {
    one_line(text::read(path, MAX_BYTES)?.trim(), path)
}

/// The same for a password, which may begin or end with a space.
pub fn read_password(path: &Path) -> Result<Secret, SecretError> {
    one_line(text::read(path, MAX_BYTES)?.trim_end_matches(['\r', '\n']), path)
}

fn one_line(text: &str, path: &Path) -> Result<Secret, SecretError> {
    match text {
        line if line.is_empty() || line.contains(char::is_control) => Err(SecretError::NotOneLine(path.to_owned())),
        line => Ok(Secret(line.to_owned())),
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl Secret {
    /// The forms in which a server may echo it. A header's scheme, like `Bearer`, may have been left off.
    pub fn spellings(&self) -> Vec<String> {
        let token = self.0.split_once(' ').filter(|(scheme, _)| is_scheme(scheme)).map_or(&*self.0, |(_, token)| token);
        // A password may only look as if it began with a scheme.
        let whole = &*self.0;
        let in_json = serde_json::to_string(token).unwrap_or_default();
        let in_json = in_json.trim_matches('"');
        let in_url = utf8_percent_encode(token, NON_ALPHANUMERIC).to_string();
        let from_url = percent_decode_str(token).decode_utf8_lossy();
        let all = [whole, token, in_json, &in_json.replace('/', "\\/"), &in_url, &from_url];
        all.into_iter().filter(|spelling| !spelling.is_empty()).map(str::to_owned).collect()
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

fn is_scheme(word: &str) -> bool {
    word.chars().all(|c| c.is_ascii_alphabetic() || c == '-')
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
