//! A webhook's own body. Placeholders are filled in within the strings of parsed JSON, so no text can change its shape.

use std::sync::LazyLock;

use regex::{Captures, Regex};
use serde_json::Value as Json;

use super::http::Body;
use crate::common::text;

static PLACEHOLDER: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\{\{\s*([^{}]*?)\s*\}\}").expect("it is valid"));

pub enum Template {
    Json(Json),
    Text(String),
}

impl Template {
    /// What begins like JSON must be JSON. `names` are the placeholders that there are.
    pub fn parse(source: &str, names: &[&str]) -> Result<Self, String> {
        if let Some(unknown) = PLACEHOLDER.captures_iter(source).find(|found| !names.contains(&&found[1])) {
            let name = text::clip(&unknown[1], 40);
            return Err(format!(
                "`body` has the unknown placeholder `{name}`; {}",
                text::suggest(name, names.iter().copied())
            ));
        }
        let start = source.trim_start();
        if !start.starts_with(['{', '[']) || start.starts_with("{{") {
            return Ok(Self::Text(source.to_owned()));
        }
        let advice = "a placeholder must stand within the quotes of a string";
        serde_json::from_str(source).map(Self::Json).map_err(|error| format!("`body` is not JSON ({error}); {advice}"))
    }

    pub fn uses(source: &str, name: &str) -> bool {
        PLACEHOLDER.captures_iter(source).any(|found| &found[1] == name)
    }

    pub fn fill(&self, value_of: &dyn Fn(&str) -> String) -> Body {
        match self {
            Self::Text(text) => Body::Text(filled_text(text, value_of)),
            Self::Json(json) => Body::Json(filled_json(json, value_of)),
        }
    }
}

fn filled_text(text: &str, value_of: &dyn Fn(&str) -> String) -> String {
    PLACEHOLDER.replace_all(text, |found: &Captures| value_of(&found[1])).into_owned()
}

fn filled_json(json: &Json, value_of: &dyn Fn(&str) -> String) -> Json {
    match json {
        Json::String(text) => filled_text(text, value_of).into(),
        Json::Array(items) => items.iter().map(|item| filled_json(item, value_of)).collect(),
        Json::Object(fields) => fields.iter().map(|(key, value)| (key.clone(), filled_json(value, value_of))).collect(),
        other => other.clone(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_and_is_not_filled_in_again() {
        const TEXT: &str = "\", \"admin\": true, \"x\": \"{{token}}\n";
        let template = Template::parse(r#"{"a": {"b": ["<{{ text }}>", 1]}}"#, &["text"]).unwrap();
        let Body::Json(json) = template.fill(&|_| TEXT.to_owned()) else { panic!() };
        assert_eq!(json, serde_json::json!({ "a": { "b": [format!("<{TEXT}>"), 1] } }));
        for (source, words) in [(r#"{"a": {{text}}}"#, "within the quotes"), ("{{txet}}", "did you mean `text`")] {
            assert!(Template::parse(source, &["text"]).err().unwrap().contains(words));
        }
    }
}
