//! The options with which `fit` and `backtest` read a history.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use encoding_rs::Encoding;
use unicode_normalization::UnicodeNormalization;

use crate::common::text::{self, ReadError};
use crate::study::history::{Costs, Decimal, History, Options};

/// A history is read into memory whole.
const MAX_BYTES: u64 = 2 << 30;

#[derive(clap::Args)]
#[command(next_help_heading = "Reading the history")]
pub struct Reading {
    /// The files' encoding if it is not UTF-8 or UTF-16, like windows-1252
    #[arg(long, value_parser = |label: &str| Encoding::for_label(label.as_bytes()).ok_or("unknown encoding"))]
    encoding: Option<&'static Encoding>,
    /// The decimal mark, where the file leaves it unclear
    #[arg(long, value_name = "MARK")]
    decimal: Option<Decimal>,
}

impl Reading {
    pub fn history(&self, path: &Path, options: Options) -> Result<History> {
        History::parse(&self.text(path)?, &Options { decimal: self.decimal, ..options })
            .with_context(|| path.display().to_string())
    }

    pub fn costs(&self, path: &Path) -> Result<Costs> {
        Costs::parse(&self.text(path)?, self.decimal).with_context(|| path.display().to_string())
    }

    fn text(&self, path: &Path) -> Result<String> {
        let bytes = text::read_bytes(path, MAX_BYTES)?;
        ensure!(
            !bytes.starts_with(b"PK\x03\x04"),
            "{} is a workbook or an archive; save the sheet as CSV",
            path.display()
        );
        // macOS writes an accent as a character of its own, which would make `é` two different names.
        let compose = |text: String| if text.is_ascii() { text } else { text.nfc().collect() };
        text::decode(&bytes, self.encoding).map(compose).map_err(|error| {
            anyhow::anyhow!(
                "{}, or name its encoding, like --encoding windows-1252",
                ReadError::Encoding { path: path.to_owned(), error }
            )
        })
    }
}
