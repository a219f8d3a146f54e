//! Text with `{{target}}`, `{{host}}`, `{{port}}` and `{{labels.NAME}}` in it.
//!
//! The values come from whoever opens an incident. There is no way to render them as they are:
//! each use says how they are made harmless where they go.

use std::collections::BTreeMap;
use std::str::FromStr;

use serde::Deserialize;

use crate::common::text::clip;

/// How the complaint about a missing label begins.
pub const NO_LABEL: &str = "there is no label";

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Template(Vec<Part>);

#[derive(Debug, Clone)]
enum Part {
    Text(String),
    Target,
    Host,
    Port,
    Label(String),
}

/// What placeholders stand for.
#[derive(Debug, Clone, Copy)]
pub struct Values<'a> {
    pub target: &'a str,
    pub labels: &'a BTreeMap<String, String>,
}

impl Template {
    /// Fills in `values`. `escape` gets the text so far and a value, and returns what to add.
    pub fn render(
        &self,
        values: Values,
        escape: impl Fn(&str, &str) -> Result<String, String>,
    ) -> Result<String, String> {
        let mut text = String::new();
        for part in &self.0 {
            let value = match part {
                Part::Text(literal) => {
                    text += literal;
                    continue;
                }
                Part::Target => values.target,
                Part::Host => split_target(values.target).0,
                Part::Port => split_target(values.target).1.ok_or("the target has no port")?,
                Part::Label(name) => values.labels.get(name).ok_or_else(|| format!("{NO_LABEL} `{name}`"))?,
            };
            text += &escape(&text, value).map_err(|why| format!("`{}` {why}", clip(value, 64).escape_debug()))?;
        }
        Ok(text)
    }

    /// The text before each placeholder, with `x` for earlier ones: for checking where they stand.
    pub fn contexts(&self) -> Vec<String> {
        let mut text = String::new();
        let mut contexts = Vec::new();
        for part in &self.0 {
            match part {
                Part::Text(literal) => text += literal,
                _ => {
                    contexts.push(text.clone());
                    text.push('x');
                }
            }
        }
        contexts
    }

    pub fn uses_target(&self) -> bool {
        self.0.iter().any(|part| matches!(part, Part::Target | Part::Host | Part::Port))
    }

    /// The names of the labels that it needs.
    pub fn labels(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|part| if let Part::Label(name) = part { Some(&**name) } else { None })
    }

    pub fn has_placeholder(&self) -> bool {
        self.literal().is_none()
    }

    /// The text, if it has no placeholder.
    pub fn literal(&self) -> Option<&str> {
        match &self.0[..] {
            [Part::Text(text)] => Some(text),
            _ => None,
        }
    }
}

/// The host and port of `host`, `host:port`, `[v6]:port`, or a URL.
fn split_target(target: &str) -> (&str, Option<&str>) {
    let authority =
        target.split_once("://").map_or(target, |(_, rest)| rest.split(['/', '?', '#']).next().unwrap_or(""));
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, port)) if !host.contains(':') || host.ends_with(']') => (host, Some(port)),
        _ => (authority, None),
    };
    (host.trim_start_matches('[').trim_end_matches(']'), port)
}

impl FromStr for Template {
    type Err = String;

    fn from_str(mut text: &str) -> Result<Self, String> {
        let mut parts = Vec::new();
        while let Some(start) = text.find("{{") {
            // In `{{{target}}`, the first brace is text.
            let start = start + text[start..].bytes().take_while(|&byte| byte == b'{').count() - 2;
            let (name, rest) = text[start + 2..].split_once("}}").ok_or("a `{{` is never closed")?;
            parts.push(Part::Text(text[..start].to_owned()));
            parts.push(match (name.trim(), name.trim().strip_prefix("labels.")) {
                ("target", _) => Part::Target,
                ("host", _) => Part::Host,
                ("port", _) => Part::Port,
                ("braces", _) => Part::Text("{{".to_owned()),
                (_, Some(label)) if !label.is_empty() => Part::Label(label.to_owned()),
                _ => {
                    return Err(format!(
                        "unknown placeholder `{}`; use target, host, port or labels.NAME",
                        clip(name, 64)
                    ));
                }
            });
            text = rest;
        }
        parts.push(Part::Text(text.to_owned()));
        Ok(Self(parts))
    }
}

impl TryFrom<String> for Template {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn render(template: &str, target: &str) -> Result<String, String> {
        let labels = BTreeMap::from([("job".to_owned(), "{{target}}".to_owned())]);
        template.parse::<Template>()?.render(Values { target, labels: &labels }, |_, value| Ok(value.to_owned()))
    }

    #[test]
    fn placeholders_are_filled_once() {
        assert_eq!(render("{{{ target }}} {{labels.job}} {{braces}}", "a").unwrap(), "{a} {{target}} {{");
        for target in ["[::1]:80", "http://[::1]:80/x"] {
            assert_eq!(render("{{host}} {{port}}", target).unwrap(), "::1 80");
        }
        assert_eq!(render("{{host}}", "::1").unwrap(), "::1");
    }

    #[test]
    fn what_is_missing_is_named() {
        assert!(render("{{labels.zone}}", "a").unwrap_err().contains("no label `zone`"));
        assert!(render("{{port}}", "a").unwrap_err().contains("no port"));
        assert!(render("{{instance}}", "a").unwrap_err().contains("unknown placeholder `instance`"));
    }

    proptest! {
        #![proptest_config(crate::property_tests())]

        #[test]
        fn text_without_placeholders_is_unchanged(template in "(\\{|\\}|target|host|é| ){0,12}", target in "\\PC{0,12}") {
            let rendered = render(&template, &target);
            prop_assert!(template.contains("{{") || rendered == Ok(template));
        }
    }
}
