//! Findings about a model file, each with its place and a hint.

use std::fmt;
use std::ops::Range;

use serde::Serialize;

use crate::common::text::{line_at, printable};

/// More findings than this help nobody, and a generated file could hold millions.
const MOST: usize = 200;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Debug, Clone, Serialize)]
pub struct Diagnostic {
    pub severity: Severity,
    pub file: String,
    pub line: usize,
    pub message: String,
    pub hint: String,
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let severity = match self.severity {
            Severity::Error => "error",
            Severity::Warning => "warning",
        };
        let message = printable(&self.message);
        let hint = printable(&self.hint);
        write!(f, "{}:{}: {severity}: {message}\n  hint: {hint}", self.file, self.line)
    }
}

/// Everything found in a file that has at least one error.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.iter().map(Diagnostic::to_string).collect::<Vec<_>>().join("\n"))]
pub struct Rejected(pub Vec<Diagnostic>);

/// Collects findings while a file is read.
pub(in crate::model) struct Findings<'a> {
    file: &'a str,
    text: &'a str,
    found: Vec<Diagnostic>,
    errors: usize,
    /// Where in the file the text begins that places refer to.
    pub offset: usize,
}

impl<'a> Findings<'a> {
    pub fn new(file: &'a str, text: &'a str) -> Self {
        Self { file, text, found: Vec::new(), errors: 0, offset: 0 }
    }

    pub fn error(&mut self, at: &Range<usize>, message: impl Into<String>, hint: impl Into<String>) {
        self.errors += 1;
        if self.errors <= MOST {
            self.push(Severity::Error, at, message.into(), hint.into());
        }
    }

    pub fn warn(&mut self, at: &Range<usize>, message: impl Into<String>, hint: impl Into<String>) {
        if self.found.len() < MOST {
            self.push(Severity::Warning, at, message.into(), hint.into());
        }
    }

    /// A place in the text that is being read, as a place in the whole file.
    pub fn in_file(&self, at: Range<usize>) -> Range<usize> {
        self.offset + at.start..self.offset + at.end
    }

    /// The line, from 1, of a place in the text that is being read.
    pub fn line(&self, at: &Range<usize>) -> usize {
        line_at(self.text, self.offset + at.start)
    }

    /// Whether further errors would be dropped, so that their hints need not be worked out.
    pub fn is_full(&self) -> bool {
        self.errors >= MOST
    }

    /// The value with the warnings, or everything if there was an error.
    pub fn finish<T>(mut self, value: Option<T>) -> Result<(T, Vec<Diagnostic>), Rejected> {
        self.found.sort_by_key(|finding| finding.line);
        match value {
            Some(value) if self.errors == 0 => Ok((value, self.found)),
            _ => Err(Rejected(self.found)),
        }
    }

    fn push(&mut self, severity: Severity, at: &Range<usize>, message: String, hint: String) {
        let line = self.line(at);
        self.found.push(Diagnostic { severity, file: self.file.to_owned(), line, message, hint });
    }
}
