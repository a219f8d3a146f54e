//! Numbers as people write them. `1,234` means two things, so the file as a whole has to show
//! which mark it uses for decimals.

use anyhow::{Result, bail};

use super::sheet::Sheet;
use super::units;

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Decimal {
    Point,
    Comma,
}

impl Decimal {
    /// The mark that the cells of `columns` use.
    pub fn detect(sheet: &Sheet, columns: &[usize]) -> Result<Self> {
        let mut point = None;
        let mut comma = None;
        let mut unclear = None;
        for row in &sheet.rows {
            for cell in columns.iter().map(|&column| &row.cells[column]).filter(|cell| cell.contains([',', '.'])) {
                let (number, rest) = units::split(cell.strip_prefix("'-").unwrap_or(cell));
                let has_unit = units::Unit::of(rest.trim()).is_known || rest.starts_with([' ', '°']);
                let cell = if has_unit { number } else { cell };
                let witness = match (Self::Point.parse(cell), Self::Comma.parse(cell)) {
                    (Some(_), None) => &mut point,
                    (None, Some(_)) => &mut comma,
                    (Some(_), Some(_)) if cell.contains(',') || sheet.delimiter == b';' => &mut unclear,
                    _ => continue,
                };
                witness.get_or_insert((row.line, cell));
            }
        }
        match (point, comma, unclear) {
            (Some((a, x)), Some((b, y)), _) => {
                bail!("line {a} has a decimal point (`{x}`), but line {b} a decimal comma (`{y}`)")
            }
            (None, None, Some((line, cell))) => {
                bail!(
                    "line {line}: `{cell}` could have a decimal mark or a thousands mark; say which with --decimal point or --decimal comma"
                )
            }
            (_, Some(_), _) => Ok(Self::Comma),
            _ => Ok(Self::Point),
        }
    }

    /// A finite number. Thousands may be set apart by the other mark, a space or an apostrophe.
    pub fn parse(self, cell: &str) -> Option<f64> {
        let (mark, other) = if self == Self::Point { ('.', ',') } else { (',', '.') };
        if let Some(plain) = cell.parse::<f64>().ok().filter(|_| !cell.contains(other)) {
            return plain.is_finite().then_some(plain);
        }
        let cell = cell.replace('\u{2212}', "-");
        let digits = cell.trim_start_matches(['-', '+']);
        let (whole, fraction) = digits.split_at(digits.find([mark, 'e', 'E']).unwrap_or(digits.len()));
        let groups: Vec<&str> = whole.split([other, ' ', '\u{a0}', '\u{202f}', '\'', '’']).collect();
        let is_grouped = (1..=3).contains(&groups[0].len())
            && !groups[0].starts_with('0')
            && groups[1..].iter().all(|g| g.len() == 3);
        if groups.len() > 1 && !is_grouped || fraction.contains(other) {
            return None;
        }
        let sign = &cell[..cell.len() - digits.len()];
        format!("{sign}{}{}", groups.concat(), fraction.replace(',', ".")).parse().ok().filter(|x: &f64| x.is_finite())
    }
}
