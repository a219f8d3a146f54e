//! Typed access to a TOML table that records what is wrong and carries on.

use std::ops::Range;
use std::time::Duration;

use indexmap::IndexMap;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::diagnostic::Findings;
use crate::common::text::{clip, suggest};
use crate::model::{Policy, check_delta, check_name};

pub(in crate::model) type Node<'a> = Spanned<DeValue<'a>>;

/// Where each hypothesis is declared, in the model's order.
pub(in crate::model) type Places<'a> = IndexMap<&'a str, Range<usize>>;

/// The numbers that a key takes, and how to say so.
#[derive(Clone, Copy)]
pub(in crate::model) struct Bounds(pub f64, pub f64, pub &'static str);

/// Parameters stay within 1e±30 so that squares of their ratios stay finite.
pub(in crate::model) const ANY: Bounds = Bounds(-1e30, 1e30, "a number between -1e30 and 1e30");
pub(in crate::model) const POSITIVE: Bounds = Bounds(1e-30, 1e30, "a number above 0 (1e-30 to 1e30)");
pub(in crate::model) const WEIGHT: Bounds = Bounds(0.0, 1e30, "a number of at least 0");
pub(in crate::model) const PROBABILITY: Bounds = Bounds(0.0, 1.0, "a probability from 0 to 1");

/// One key's value. Each conversion reports a value of the wrong kind and returns `None`.
#[derive(Clone, Copy)]
pub(in crate::model) struct Field<'a> {
    pub key: &'a str,
    pub node: &'a Node<'a>,
}

/// A table whose keys have been checked.
pub(in crate::model) struct Fields<'a> {
    pub table: &'a DeTable<'a>,
    pub span: Range<usize>,
}

impl<'a> Fields<'a> {
    /// Reports the keys of `table` that are not among `known`.
    pub fn new(table: &'a DeTable<'a>, span: Range<usize>, known: &[&str], out: &mut Findings) -> Self {
        for key in table.keys().filter(|key| !known.contains(&key.get_ref().as_ref())) {
            let hint = suggest(key.get_ref(), known.iter().copied());
            out.error(&key.span(), format!("unknown key `{}`", clip(key.get_ref(), 64)), hint);
        }
        Self { table, span }
    }

    pub fn get(&self, key: &'a str) -> Option<Field<'a>> {
        self.table.get(key).map(|node| Field { key, node })
    }

    /// Like [`get`](Self::get), but reports a missing key, with `example` as its value in the hint.
    pub fn need(&self, key: &'a str, example: &str, out: &mut Findings) -> Option<Field<'a>> {
        let field = self.get(key);
        if field.is_none() {
            out.error(&self.span, format!("`{key}` is missing"), format!("add it, like `{key} = {example}`"));
        }
        field
    }
}

impl<'a> Field<'a> {
    pub fn span(self) -> Range<usize> {
        self.node.span()
    }

    pub fn number(self, Bounds(low, high, expected): Bounds, out: &mut Findings) -> Option<f64> {
        let number = self.as_number().filter(|x| (low..=high).contains(x));
        number.or_else(|| self.wrong(expected, out))
    }

    pub fn count(self, low: u32, high: u32, out: &mut Findings) -> Option<u32> {
        let fits = |x: &f64| x.fract() == 0.0 && (f64::from(low)..=f64::from(high)).contains(x);
        let count = self.as_number().filter(fits).map(|x| x as u32);
        count.or_else(|| self.wrong(&format!("a whole number from {low} to {high}"), out))
    }

    pub fn flag(self, out: &mut Findings) -> Option<bool> {
        self.node.get_ref().as_bool().or_else(|| self.wrong("true or false", out))
    }

    pub fn text(self, out: &mut Findings) -> Option<&'a str> {
        let text = self.node.get_ref().as_str().filter(|text| text.len() <= 2_000);
        text.or_else(|| self.wrong("text in quotes, of at most 2,000 bytes", out))
    }

    pub fn name(self, out: &mut Findings) -> Option<&'a str> {
        let name = self.text(out)?;
        check_name(name)
            .map_err(|why| out.error(&self.span(), format!("`{}` {why}", self.key), "use a short, plain name"))
            .ok()
            .map(|()| name)
    }

    pub fn duration(self, out: &mut Findings) -> Option<Duration> {
        let parsed = self.node.get_ref().as_str().and_then(|text| humantime::parse_duration(text).ok());
        let duration = parsed.filter(|duration| duration.as_secs() <= 86_400);
        duration.or_else(|| self.wrong("a duration of up to a day in quotes, like \"2s\" or \"500ms\"", out))
    }

    /// The elements of an array that holds from `least` to `most` of them.
    pub fn list(self, least: usize, most: usize, out: &mut Findings) -> Option<Vec<Field<'a>>> {
        let Some(nodes) = self.node.get_ref().as_array() else {
            return self.wrong("a list: [a, b], or tables headed [[like this]]", out);
        };
        if !(least..=most).contains(&nodes.len()) {
            let hint =
                if least == most { format!("give exactly {least}") } else { format!("give from {least} to {most}") };
            out.error(&self.span(), format!("`{}` has {} entries", self.key, nodes.len()), hint);
            return None;
        }
        Some(nodes.iter().map(|node| Field { key: self.key, node }).collect())
    }

    pub fn numbers(self, least: usize, most: usize, bounds: Bounds, out: &mut Findings) -> Option<Vec<f64>> {
        self.list(least, most, out)?.into_iter().map(|item| item.number(bounds, out)).collect()
    }

    /// A table with any keys.
    pub fn table(self, out: &mut Findings) -> Option<&'a DeTable<'a>> {
        self.node.get_ref().as_table().or_else(|| self.wrong("a table, like { key = value }", out))
    }

    /// A table with keys from `known`.
    pub fn fields(self, known: &[&str], out: &mut Findings) -> Option<Fields<'a>> {
        Some(Fields::new(self.table(out)?, self.span(), known, out))
    }

    pub fn as_number(self) -> Option<f64> {
        match self.node.get_ref() {
            DeValue::Float(x) => x.as_str().parse().ok(),
            DeValue::Integer(n) => i128::from_str_radix(n.as_str(), n.radix()).ok().map(|n| n as f64),
            _ => None,
        }
    }

    fn wrong<T>(self, expected: &str, out: &mut Findings) -> Option<T> {
        let got = match self.node.get_ref() {
            DeValue::String(text) => format!("the text \"{}\"", clip(text, 40)),
            DeValue::Float(x) => x.as_str().to_owned(),
            DeValue::Integer(n) => n.as_str().to_owned(),
            other => format!("a TOML {}", other.type_str()),
        };
        out.error(&self.span(), format!("`{}` cannot be {got}", clip(self.key, 200)), format!("write {expected}"));
        None
    }
}

pub(in crate::model) fn delta(table: &Fields, out: &mut Findings) -> Option<f64> {
    let field = table.need("delta", "0.001", out)?;
    let checked =
        check_delta(field.number(Bounds(f64::MIN, f64::MAX, "a number above 0 and below 1, like 0.001"), out)?);
    checked.map_err(|why| out.error(&field.span(), why, "0.001 allows one wrong verdict in 1,000")).ok()
}

pub(in crate::model) fn policy(table: &Fields, out: &mut Findings) -> Policy {
    let written = table.get("policy").and_then(|field| {
        let parsed = field.text(out)?.parse();
        parsed.map_err(|why: String| out.error(&field.span(), why, "leave it out for `adaptive`")).ok()
    });
    written.unwrap_or_default()
}
