//! Compose's variables: `${NAME:-default}` and its kin, and the files that set them.

use std::collections::HashMap;
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Result, anyhow, bail, ensure};
use regex::Regex;

use crate::common::text;

/// Far above any real `.env` file.
const MAX_FILE_BYTES: u64 = 4 << 20;
/// Each line of a file could double the one before. No real value is this long.
const MAX_VALUE_BYTES: usize = 256 << 10;
/// Defaults within defaults are read by recursion, which this keeps off the end of the stack.
const MAX_NESTING: usize = 32;

/// A name, and a value that is in single quotes, in double quotes, or bare. Quoted values may span lines.
static ASSIGNMENT: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r#"(?m)^[ \t]*(?:export[ \t]+)?([\w.-]+)[ \t]*[=:][ \t]*(?:'([^']*)'|"((?:[^"\\]|\\[\s\S])*)"|(.*))"#;
    Regex::new(pattern).expect("the pattern is valid")
});

#[derive(Clone, Default)]
pub struct Variables(HashMap<String, String>);

impl Variables {
    pub fn of_this_process() -> Self {
        let pairs =
            std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        Self(pairs.collect())
    }

    /// Adds those of a file like `.env`, if it is there. Those that are set already stay as they are.
    pub fn add_file(&mut self, path: &Path) -> Result<()> {
        if path.is_file() {
            for (name, value) in self.read_file(path, false)? {
                self.0.entry(name).or_insert(value);
            }
        }
        Ok(())
    }

    /// In a file that `is_raw`, a dollar sign is only that.
    pub fn read_file(&self, path: &Path, is_raw: bool) -> Result<Vec<(String, String)>> {
        let source = text::read(path, MAX_FILE_BYTES)?;
        let mut known = self.clone();
        let mut pairs = Vec::new();
        let mut bytes = 0;
        for found in ASSIGNMENT.captures_iter(&source) {
            let place = || format!("{}:{}", path.display(), text::line_at(&source, found.get_match().start()));
            let value = match (found.get(2), found.get(3), found.get(4)) {
                (Some(literal), ..) => Ok(literal.as_str().to_owned()),
                (_, quoted, bare) if is_raw => Ok(quoted.or(bare).map_or("", |it| it.as_str()).to_owned()),
                (_, Some(quoted), _) => known.fill(&quoted.as_str().replace("\\\"", "\"").replace("\\$", "$$")),
                (.., bare) => known.fill(bare.map_or("", |bare| bare.as_str()).split(" #").next().unwrap_or("").trim()),
            };
            let value = value.map_err(|error| anyhow!("{}: {error}", place()))?;
            bytes += value.len() as u64;
            ensure!(bytes <= MAX_FILE_BYTES, "{}: its values come to more than {} MiB", place(), MAX_FILE_BYTES >> 20);
            if !self.0.contains_key(&found[1]) {
                known.0.insert(found[1].to_owned(), value.clone());
            }
            pairs.push((found[1].to_owned(), value));
        }
        Ok(pairs)
    }

    pub fn set_unless_set(&mut self, name: &str, value: &str) {
        self.0.entry(name.to_owned()).or_insert_with(|| value.to_owned());
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// `text` with its variables filled in. An error never quotes a value.
    pub fn fill(&self, text: &str) -> Result<String> {
        self.fill_within(text, 0)
    }

    fn fill_within(&self, text: &str, nesting: usize) -> Result<String> {
        ensure!(nesting < MAX_NESTING, "variables are nested deeper than the limit of {MAX_NESTING}");
        let mut filled = String::new();
        let mut rest = text;
        while let Some((before, after)) = rest.split_once('$') {
            filled += before;
            let (name, after_name) = split_name(after);
            rest = if let Some(after) = after.strip_prefix('{') {
                let end = closing_brace(after).ok_or_else(|| anyhow!("`${{` has no `}}`"))?;
                filled += &self.substitute(&after[..end], nesting)?;
                &after[end + 1..]
            } else if name.is_empty() {
                filled.push('$');
                after.strip_prefix('$').unwrap_or(after)
            } else {
                filled += self.get(name).unwrap_or("");
                after_name
            };
            ensure!(
                filled.len() <= MAX_VALUE_BYTES.max(text.len()),
                "a value grows past {} KiB",
                MAX_VALUE_BYTES >> 10
            );
        }
        Ok(filled + rest)
    }

    /// For what stands between `${` and `}`.
    fn substitute(&self, inside: &str, nesting: usize) -> Result<String> {
        let (name, rest) = split_name(inside);
        // With a colon, an empty value counts as none.
        let value = self.get(name).filter(|value| !rest.starts_with(':') || !value.is_empty());
        let rest = rest.strip_prefix(':').unwrap_or(rest);
        match (rest.split_at_checked(1), value) {
            _ if name.is_empty() => bail!("`${{` is not followed by the name of a variable"),
            (Some(("-", other)), None) | (Some(("+", other)), Some(_)) => self.fill_within(other, nesting + 1),
            (Some(("?", _)), None) => bail!("the variable {name} is required, and is not set; set it here or in .env"),
            (Some(("-" | "+" | "?", _)), _) => Ok(value.unwrap_or("").to_owned()),
            _ if rest.is_empty() => Ok(value.unwrap_or("").to_owned()),
            _ => bail!("after `${{` and a name must come `}}`, `:-`, `:?` or `:+`"),
        }
    }
}

fn split_name(text: &str) -> (&str, &str) {
    let length = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len());
    text.split_at(if text.starts_with(|c: char| c.is_ascii_digit()) { 0 } else { length })
}

fn closing_brace(text: &str) -> Option<usize> {
    let mut depth = 0_usize;
    text.bytes().position(|byte| {
        depth += usize::from(byte == b'{');
        let closes = byte == b'}' && depth == 0;
        depth = depth.saturating_sub((byte == b'}').into());
        closes
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_are_filled_in_as_compose_does() {
        let variables = Variables([("A".into(), "a".into()), ("E".into(), String::new())].into());
        for (text, expected) in [
            ("$A-${A}$U", "a-a"),
            ("${E:-x} ${E-x} ${U-x}", "x  x"),
            ("${A:+y}${E:+y}${E+z}", "yz"),
            ("${U:-${E:-${A}}}!", "a!"),
            ("$$A $1 5$ ${E?}", "$A $1 5$ "),
        ] {
            assert_eq!(variables.fill(text).unwrap(), expected, "{text}");
        }
        for text in ["${E:?say why}", "${U?}", "${A", "${}", "${A/x}"] {
            assert!(variables.fill(text).is_err(), "{text}");
        }
    }
}
