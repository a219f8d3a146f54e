//! Tokens and passwords. They come from files, and print as a placeholder.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::text;

#[derive(Clone)]
pub struct Secret(String);

#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error(transparent)]
    Read(#[from] text::ReadError),
    #[error("{} must hold one line that is not empty", .0.display())]
    NotOneLine(PathBuf),
}

/// Reads a file of one line, without the white space around it.
pub fn read(path: &Path) -> Result<Secret, SecretError> {
    let text = text::read(path, 1 << 20)?;
    match text.trim() {
        line if line.is_empty() || line.contains(char::is_control) => Err(SecretError::NotOneLine(path.to_owned())),
        line => Ok(Secret(line.to_owned())),
    }
}

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
