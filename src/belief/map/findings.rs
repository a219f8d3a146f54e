//! Sorts the checks that were read by what they showed.

use indexmap::IndexMap;

use super::assessment::Assessment;
use super::facts::Facts;
use super::history::Symptom;
use crate::belief::interface::{Finding, Status};
use crate::model::Causes;
use crate::model::map::{ComponentSet, Outcome};
use crate::probing::Step;

/// The causes that one finding lists.
const MOST_CAUSES: usize = 8;

/// `named` are the causes of the verdict. They are given, since an earlier version may have reached it.
pub fn findings(facts: Facts, assessment: &Assessment, steps: &[Step], named: &[usize]) -> Vec<Finding> {
    let mut worst_of = IndexMap::<usize, usize>::new();
    for (place, step) in steps.iter().enumerate() {
        let worst = worst_of.entry(step.probe).or_insert(place);
        if Outcome::of(step.reading) > Outcome::of(steps[*worst].reading) {
            *worst = place;
        }
    }
    let finding = |(probe, oddest): (usize, usize)| {
        let symptom = facts.histories[probe].state.symptom();
        let causes = symptom.map(|symptom| explaining(facts, assessment, probe, symptom, named)).unwrap_or_default();
        let status = match symptom {
            Some(_) if causes.is_empty() => Status::Unexplained,
            Some(_) => Status::Explained,
            None if Outcome::of(steps[oddest].reading) >= Outcome::RateLimited => Status::Odd,
            None => Status::Usual,
        };
        Finding { probe, status, causes, oddest, usual: None }
    };
    let mut findings = Vec::from_iter(worst_of.into_iter().map(finding));
    // The causes' own checks lead.
    findings
        .sort_by_key(|finding| (finding.status, !finding.causes.contains(&facts.map.checks[finding.probe].component)));
    findings
}

/// Those of `named` that account for the symptom of `check`. What only slows it does so only if nothing else can.
fn explaining(facts: Facts, assessment: &Assessment, check: usize, symptom: Symptom, named: &[usize]) -> Causes {
    let map = facts.map;
    let component = map.checks[check].component;
    if named.contains(&component) {
        return Causes::from_slice(&[component]);
    }
    if assessment.cases.iter().any(|case| case.root.component == component) {
        return Causes::new();
    }
    let among = |beneath: &ComponentSet| -> Causes {
        named
            .iter()
            .copied()
            .filter(|cause| map.all().contains(cause) && beneath.contains(*cause))
            .take(MOST_CAUSES)
            .collect()
    };
    let needed = among(map.beneath(component));
    let beneath =
        if symptom == Symptom::Slow || needed.is_empty() { among(map.beneath_or_used(component)) } else { needed };
    match map.groups_of(component).find(|&group| map.components[group].quorum > 1) {
        Some(cluster) if beneath.is_empty() => among(map.beneath(cluster)),
        _ => beneath,
    }
}
