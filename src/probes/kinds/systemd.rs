//! `systemd`: the state of a unit, as `systemctl` reports it.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use serde::Deserialize;

use super::{Contact, Definition, Job, Kind, Proof, RunResult, Yield};
use crate::common::template::Template;
use crate::common::value::Qualifier;
use crate::probes::escape;
use crate::probes::net::Read;
use crate::probes::process::Program;

pub(super) const DEFINITION: Definition = Definition {
    name: "systemd",
    build: |keys| Ok(Arc::new(Systemd::new(keys.try_into()?)?)),
    proof: |_| Proof::of_program(Contact::Presence),
};

const ACTIVE: &str = "active";
/// A unit may be starting because it waits for another. The other states can only be its own.
const STARTING: &str = "starting";
const OWN_FAULTS: [&str; 4] = ["failed", "inactive", "restarting", "frozen"];
const SHOW: [&str; 4] = ["systemctl", "show", "--property=LoadState,ActiveState,SubState,Result,FreezerState", "--"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    unit: Template,
    #[serde(default)]
    read: Read,
}

struct Systemd {
    keys: Keys,
    show: Program,
}

impl Systemd {
    fn new(keys: Keys) -> Result<Self> {
        ensure!(matches!(keys.read, Read::Outcome | Read::Success), "a unit reads `outcome` or `success`");
        let words = SHOW.iter().filter_map(|word| word.parse().ok());
        Ok(Self { show: Program::new(words.chain([keys.unit.clone()]).collect(), BTreeMap::new())?, keys })
    }
}

/// The outcome for what `systemctl show` printed, and its note.
fn judge(unit: &str, shown: &str) -> Result<(&'static str, String), String> {
    let property = |name: &str| shown.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('=')).unwrap_or("");
    let outcome = match (property("ActiveState"), property("SubState")) {
        ("inactive", _) if property("LoadState") == "not-found" => return Err(format!("there is no unit `{unit}`")),
        _ if property("FreezerState") == "frozen" => "frozen",
        ("active" | "reloading" | "refreshing", _) => return Ok((ACTIVE, String::new())),
        ("activating", step) if step.starts_with("auto-restart") => "restarting",
        ("activating", _) => STARTING,
        ("failed", _) => "failed",
        ("inactive" | "deactivating" | "maintenance", _) => "inactive",
        (state, _) => return Err(format!("systemctl gives `{unit}` the unknown state `{state}`")),
    };
    let why = Some(property("Result")).filter(|result| !["", "success"].contains(result));
    Ok((outcome, format!("the unit is {outcome}{}", why.map(|why| format!(": {why}")).unwrap_or_default())))
}

#[async_trait]
impl Kind for Systemd {
    async fn run(&self, job: &Job<'_>) -> RunResult {
        let unit = escape::name(&self.keys.unit, job)?;
        // The time that systemd takes says nothing of the unit.
        let finished = self.show.run(&job.aside()).await?;
        if finished.code != 0 {
            return Err(format!("cannot ask systemd: {}", finished.complaint()));
        }
        let (outcome, note) = judge(&unit, &finished.stdout)?;
        job.note(&note);
        if OWN_FAULTS.contains(&outcome) {
            job.qualify(Qualifier::OwnFault);
        }
        self.keys.read.value(ACTIVE, Ok(outcome), job)
    }

    fn rehearse(&self, job: &Job) -> Result<(), String> {
        escape::name(&self.keys.unit, job).map(drop)
    }

    fn yields(&self, _: &str) -> Yield {
        self.keys.read.yields([ACTIVE, STARTING].into_iter().chain(OWN_FAULTS).collect())
    }

    fn follows_input(&self) -> bool {
        self.keys.unit.has_placeholder()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `scripts/test-booted` tries the real thing.
    #[test]
    fn each_state_has_its_outcome() {
        let said =
            |shown: &str| judge("u", &shown.replace(' ', "\n")).map(|(outcome, note)| format!("{outcome}/{note}"));
        assert_eq!(said("ActiveState=active SubState=running").unwrap(), "active/");
        assert_eq!(said("Result=oom-kill ActiveState=failed").unwrap(), "failed/the unit is failed: oom-kill");
        assert!(said("ActiveState=activating SubState=auto-restart").unwrap().starts_with("restarting/"));
        assert!(said("ActiveState=active FreezerState=frozen").unwrap().starts_with("frozen/"));
        assert_eq!(said("LoadState=not-found ActiveState=inactive").unwrap_err(), "there is no unit `u`");
    }
}
