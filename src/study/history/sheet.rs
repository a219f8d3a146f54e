//! A table as people save it: any delimiter, perhaps a title above the header, blank rows.

use anyhow::{Context, Result, bail, ensure};
use csv::{ReaderBuilder, StringRecord, Trim};

use crate::common::text::clip;

/// The header is looked for among this many rows.
const PREAMBLE: usize = 50;

pub struct Sheet {
    pub header: Vec<String>,
    pub rows: Vec<Row>,
    pub delimiter: u8,
}

pub struct Row {
    pub line: u64,
    /// How many repeated headers come before it, as they do in files that were joined.
    pub part: usize,
    pub cells: StringRecord,
}

/// A heading without what people vary: case, and spaces for underscores.
pub fn loosely(name: &str) -> String {
    name.split(|c: char| c.is_whitespace() || c == '_' || c == '-').collect::<String>().to_lowercase()
}

/// The index of `name` among `names`: an exact match, or else the only loose one.
pub fn find<'a>(name: &str, names: impl Iterator<Item = &'a str> + Clone) -> Option<usize> {
    let wanted = loosely(name);
    let mut near = names.clone().enumerate().filter(|(_, other)| loosely(other) == wanted).map(|(index, _)| index);
    names.into_iter().position(|other| other == name).or_else(|| near.next().filter(|_| near.next().is_none()))
}

/// A cell without the apostrophe that spreadsheets put before text.
pub fn unmarked(cell: &str) -> &str {
    cell.strip_prefix('\'').unwrap_or(cell)
}

impl Sheet {
    /// Finds the delimiter and the header by looking for a row with the `required` headings.
    pub fn parse(text: &str, required: [&str; 2]) -> Result<Self> {
        let is_header =
            |row: &StringRecord| required.iter().all(|name| row.iter().any(|cell| loosely(unmarked(cell)) == *name));
        // Line by line, so that a stray quote in a title cannot swallow the header.
        let starts =
            text.split_inclusive('\n').scan(0, |at, line| Some((std::mem::replace(at, *at + line.len()), line)));
        let found = starts.take(PREAMBLE).enumerate().find_map(|(skipped, (start, line))| {
            let splits = |&delimiter: &u8| {
                records(line, delimiter).next().is_some_and(|row| row.is_ok_and(|row| is_header(&row)))
            };
            Some((skipped as u64, start, [b',', b';', b'\t', b'|'].into_iter().find(splits)?))
        });
        let Some((skipped, start, delimiter)) = found else {
            let first = text.lines().find(|line| !line.trim().is_empty()).context("the file is empty")?;
            bail!(
                "no header row has the columns `{}` and `{}`; the file starts with `{}`",
                required[0],
                required[1],
                clip(first, 60)
            );
        };

        let mut all = records(&text[start..], delimiter);
        let header = all.next().context("there is no header")??;
        let width = header.iter().rev().skip_while(|cell| cell.is_empty()).count();
        let mut rows = Vec::new();
        let mut counted = start;
        let mut line = skipped + 1;
        let mut part = 0;
        for cells in all {
            let cells = cells?;
            // The reader's own position stands before any blank lines that it passed over.
            let rest = &text[start + cells.position().map_or(0, |position| position.byte() as usize)..];
            let at = text.len() - rest.trim_start_matches('\n').len();
            line += text[std::mem::replace(&mut counted, at)..at].matches('\n').count() as u64;

            let filled = cells.iter().rev().skip_while(|cell| cell.is_empty()).count();
            let is_repeat = cells.iter().eq(&header);
            part += usize::from(is_repeat);
            if filled == 0 || filled == 1 && cells[0].starts_with('#') || is_repeat {
                continue;
            }
            // Empty cells past the header's are fine if every row has them. In one row, they mean a shift.
            let longest = rows.first().map_or(cells.len(), |first: &Row| first.cells.len()).max(header.len());
            let hint = if cells.len() > width && delimiter == b',' {
                "; a decimal comma needs quotes or another delimiter"
            } else {
                ""
            };
            ensure!(
                (width..=longest).contains(&cells.len()) && filled <= width,
                "line {line} has {} cells, and the header {width}{hint}",
                cells.len()
            );
            rows.push(Row { line, part, cells });
        }
        Ok(Self { header: header.iter().take(width).map(|name| unmarked(name).to_owned()).collect(), rows, delimiter })
    }

    pub fn column(&self, name: &str) -> Option<usize> {
        self.header.iter().position(|heading| loosely(heading) == loosely(name))
    }
}

/// Cells come trimmed.
fn records(text: &str, delimiter: u8) -> impl Iterator<Item = csv::Result<StringRecord>> {
    let reader = ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .trim(Trim::All)
        .delimiter(delimiter)
        .from_reader(text.as_bytes());
    reader.into_records()
}
