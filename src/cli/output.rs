//! Tables for people, JSON for programs, and progress on a terminal.

use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use unicode_width::UnicodeWidthStr;

use crate::common::text::{printable, printable_json};

#[derive(Clone, Copy, clap::Args)]
pub struct Format {
    /// Print JSON instead of text
    #[arg(long)]
    pub json: bool,
}

/// Prints one line. Control characters in it are escaped, since they may come from anyone.
pub fn line(text: &str) -> io::Result<()> {
    writeln!(io::stdout(), "{}", printable(text).trim_end())
}

/// Prints lines on standard error, where a failure is not worth another.
pub fn note(text: &str) {
    text.trim_end().lines().for_each(|line| _ = writeln!(io::stderr(), "{}", printable(line)));
}

pub fn json(value: &serde_json::Value) -> io::Result<()> {
    print_json(&format!("{value:#}"))
}

pub fn json_on_one_line(value: &serde_json::Value) -> io::Result<()> {
    print_json(&value.to_string())
}

fn print_json(json: &str) -> io::Result<()> {
    writeln!(io::stdout(), "{}", printable_json(json))
}

/// Prints aligned columns. A header that starts with `>` aligns its column to the right.
pub fn table<const N: usize>(headers: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> io::Result<()> {
    let titles = headers.map(|header| header.trim_start_matches('>').to_owned());
    let cells = rows.into_iter().map(|row| row.map(|cell| printable(&cell).into_owned()));
    let rows: Vec<[String; N]> = std::iter::once(titles).chain(cells).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    rows.iter().try_for_each(|row| {
        let padded: [String; N] = std::array::from_fn(|column| {
            let cell = &row[column];
            let padding = " ".repeat(widths[column] - row[column].width());
            if headers[column].starts_with('>') { padding + cell } else { format!("{cell}{padding}") }
        });
        line(&padded.join("  "))
    })
}

/// Like [`progress`], for work of unknown length.
pub fn spinner() -> ProgressBar {
    let spinner = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(std::time::Duration::from_millis(100));
    spinner
}

/// A bar that shows only when standard error is a terminal, and goes when it is dropped.
pub fn progress(label: &'static str, steps: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}% {elapsed}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(steps).with_style(style).with_message(label).with_finish(ProgressFinish::AndClear)
}
