//! A map as an agent's file: its checks become probes.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use indexmap::IndexMap;
use serde::Deserialize;
use toml::{Spanned, Table};
use wildmatch::WildMatch;

use super::check::CheckRunner;
use super::entry::{prepare_keys, problem_at, require_targets};
use crate::model::Model;
use crate::model::map::CHECK_KEYS;
use crate::probes::allow::Allowed;
use crate::probes::kinds::{Kind, certain_failure};

/// What the model's parser passes over. It reports whatever is malformed, so nothing is reported here.
#[derive(Deserialize, Default)]
#[serde(default)]
struct Written {
    components: Vec<Component>,
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct Component {
    agent: Option<String>,
    checks: Vec<Spanned<Table>>,
}

/// The checks that the agent called `name` may run, or with `None` all. Reports every mistake at once.
pub fn probes(
    path: &Path,
    source: &str,
    name: Option<&str>,
    allowed: &Allowed,
) -> Result<IndexMap<String, Arc<dyn Kind>>> {
    let parsed = Model::parse(&path.display().to_string(), source);
    let mut problems = Vec::from_iter(parsed.as_ref().err().map(ToString::to_string));
    let mut checks = Vec::new();
    for Component { agent, checks: written } in toml::from_str::<Written>(source).unwrap_or_default().components {
        for entry in written {
            let start = entry.span().start;
            let mut keys = entry.into_inner();
            let glob = keys.get("agent").and_then(toml::Value::as_str).or(agent.as_deref());
            // Another host's check may need files that only it has.
            let is_ours = glob.zip(name).is_none_or(|(glob, name)| WildMatch::new(glob).matches(name));
            keys.retain(|key, _| !CHECK_KEYS.contains(&key));
            let built = if is_ours { build(keys, path, allowed) } else { Ok(None) };
            match built {
                Ok(check) => checks.push(check),
                Err(problem) => problems.push(problem_at(path, source, start, &problem)),
            }
        }
    }
    ensure!(problems.is_empty(), problems.join("\n"));
    let (model, _) = parsed?;
    let map = model.as_map().ok_or_else(|| anyhow!("{} is not a map", path.display()))?;
    let timed =
        checks.into_iter().zip(&map.checks).map(|(check, own)| Some(Arc::new(check?.timed(own)) as Arc<dyn Kind>));
    Ok(model.probes.iter().zip(timed).filter_map(|(probe, check)| Some((probe.name.to_string(), check?))).collect())
}

/// `None` for a check without a kind, which the model's parser has reported.
fn build(mut keys: Table, path: &Path, allowed: &Allowed) -> Result<Option<CheckRunner>> {
    let Some(toml::Value::String(kind)) = keys.remove("kind") else { return Ok(None) };
    prepare_keys(&mut keys, path)?;
    let check = CheckRunner::new(&kind, keys).with_context(|| format!("{kind} check"))?;
    require_targets("the check", &check, allowed)?;
    if let Some(why) = certain_failure(&check) {
        bail!("{kind} check: {why}");
    }
    Ok(Some(check))
}
