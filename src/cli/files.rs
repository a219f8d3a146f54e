//! Reading and writing the files that commands are given.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use rayon::prelude::*;

use super::output;
use crate::model::source;
use crate::model::{Model, Policy, check_delta};
use crate::policy::Planner;

/// Loads a model, and prints its warnings.
pub fn planner(path: &Path) -> Result<Arc<Planner>> {
    let parsed = Model::parse(&path.display().to_string(), &source::read(path)?);
    let (model, warnings) = parsed.map_err(|findings| anyhow!("the model is not valid\n{findings}"))?;
    warnings.iter().for_each(|warning| output::note(&warning.to_string()));
    Ok(Arc::new(Planner::new(Arc::new(model))))
}

/// Solves all of a policy's guides, on all cores.
pub fn solve_guides(planner: &Planner, policy: Policy) {
    let leaders = planner.model().hypotheses.len();
    let bar = output::progress("solving", leaders as u64);
    (0..leaders).into_par_iter().for_each(|leader| {
        planner.guide(policy, leader);
        bar.inc(1);
    });
}

/// Replaces a file whole or not at all, so that a failure or a daemon's reload never meets half of it.
pub fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    let replace = || {
        // A link is followed, and a device such as /dev/stdout is just written to.
        if fs::metadata(path).is_ok_and(|old| !old.is_file()) {
            return fs::write(path, &contents);
        }
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let draft = path.with_added_extension(format!("{}.part", std::process::id()));
        let written = fs::write(&draft, &contents).and_then(|()| {
            fs::metadata(&path).map_or(Ok(()), |old| fs::set_permissions(&draft, old.permissions()))?;
            fs::rename(&draft, &path)
        });
        written.inspect_err(|_| _ = fs::remove_file(&draft))
    };
    replace().with_context(|| format!("cannot write {}", path.display()))
}

/// Parses `--plot`. Asking for the extension keeps a slip from overwriting a model or a history.
pub fn svg(text: &str) -> Result<PathBuf, &'static str> {
    Some(PathBuf::from(text))
        .filter(|path| path.extension().is_some_and(|end| end.eq_ignore_ascii_case("svg")))
        .ok_or("plots are SVG, so the name must end in .svg")
}

/// Parses `--delta`.
pub fn delta(text: &str) -> Result<f64, String> {
    check_delta(text.parse().map_err(|_| "it is not a number like 0.01 or 1e-6")?)
}
