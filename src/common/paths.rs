//! Paths in configuration files are relative to the file, wherever the program was started.

use std::path::Path;

use toml::{Table, Value};

/// Rebases every text under a key for which `is_path` holds, at any depth.
pub fn rebase(table: &mut Table, file: &Path, is_path: &impl Fn(&str, &str) -> bool) {
    let directory = file.parent().unwrap_or(Path::new(""));
    for (key, value) in table {
        match value {
            Value::String(text) if is_path(key, text) => *text = directory.join(&*text).to_string_lossy().into_owned(),
            Value::Table(inner) if key == "header_files" => rebase(inner, file, &any_key),
            Value::Table(inner) if key != "match" && key != "headers" && key != "env" => rebase(inner, file, is_path),
            Value::Array(items) => {
                items.iter_mut().filter_map(Value::as_table_mut).for_each(|item| rebase(item, file, is_path))
            }
            _ => {}
        }
    }
}

fn any_key(_: &str, _: &str) -> bool {
    true
}
