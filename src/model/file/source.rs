//! The text of a model or a map, as it is parsed, fingerprinted and stored.
//!
//! A map's baseline is a file of its own, so that the map stays as its author wrote it. It is appended
//! here, which makes a stored incident whole, and a new baseline a new version of the model.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};

use crate::common::text;
use crate::model::MAX_FILE_BYTES;
use crate::model::map::is_map;

/// It does not end in `.toml`, so that it is never taken for a model.
pub fn baseline_path(map: &Path) -> PathBuf {
    map.with_extension("baseline")
}

pub fn read(path: &Path) -> Result<String> {
    let source = text::read(path, MAX_FILE_BYTES)?;
    // As a command that failed leaves it, when its output was sent there.
    ensure!(!source.trim().is_empty(), "{} is empty; `probewise discover` can write a map", path.display());
    let beside = baseline_path(path);
    if !is_map(&source) || !beside.exists() {
        return Ok(source);
    }
    let baseline = text::read(&beside, MAX_FILE_BYTES)?;
    let again = "remove it, or run `probewise baseline` again";
    let table: toml::Table = toml::from_str(&baseline)
        .map_err(|error| anyhow!("{}; {again}", text::toml_error(&beside, &baseline, &error)))?;
    ensure!(table.keys().all(|key| key == "baseline"), "{} is not a baseline; {again}", beside.display());
    Ok(format!("{source}\n{}", toml::to_string(&table)?))
}
