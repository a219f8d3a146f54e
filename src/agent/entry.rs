//! What a probe's entry needs, in an agent's file or in a map.

use std::path::Path;

use anyhow::{Result, ensure};
use toml::Table;

use crate::common::{paths, text};
use crate::probes::allow::Allowed;
use crate::probes::kinds::Kind;

/// A mistake in the table that begins at the byte `start`.
pub fn problem_at(path: &Path, source: &str, start: usize, problem: &anyhow::Error) -> String {
    let words = format!("{problem:#}").trim().replace('\n', " ");
    format!("{}:{}: error: {words}", path.display(), text::line_at(source, start))
}

pub fn require_targets(label: &str, kind: &dyn Kind, allowed: &Allowed) -> Result<()> {
    ensure!(
        !kind.follows_input() || !allowed.globs().is_empty(),
        "{label} has placeholders, so the file needs `targets`: the globs that may be probed, or [\"*\"] for all"
    );
    Ok(())
}

/// Makes a probe's paths relative to its file, and catches the commonest slips in its addresses.
pub fn prepare_keys(table: &mut Table, path: &Path) -> Result<()> {
    paths::rebase(table, path, &|key, _| key == "model" || key.ends_with("socket") || key.ends_with("_file"));
    for key in ["url", "address"] {
        let text = table.get(key).and_then(toml::Value::as_str).unwrap_or("");
        ensure!(
            !text.contains('{') || text.contains("{{"),
            "a placeholder in `{key}` takes double braces, like {{{{target}}}}"
        );
    }
    Ok(())
}
