//! What each probe of an incident showed, in a line apiece.

use indexmap::IndexMap;

use crate::belief::{self, Status};
use crate::common::text::{count, number, some_of};
use crate::explain::Explained;
use crate::model::Value;
use crate::model::map::{LEARNED_LIMIT, is_slow_category};
use crate::protocol::{Finding, FindingStatus};
use crate::store::StoredReading;

/// Different readings that one line spells out. More numbers than this become a range.
const SPELT_OUT: usize = 3;

/// One finding for each probe of the model, the most alarming first.
pub fn list(explained: &Explained) -> Vec<Finding> {
    let model = &explained.model;
    let record = &explained.record;
    let read = explained.findings.iter().map(|belief::Finding { probe, status, causes, oddest, usual }| {
        let name = &model.probes[*probe].name;
        let status = match status {
            Status::Unexplained => FindingStatus::Unexplained,
            Status::Explained => FindingStatus::Explained,
            Status::Odd => FindingStatus::Odd,
            Status::Usual => FindingStatus::Usual,
        };
        let check = model.as_map().map(|map| &map.checks[*probe]);
        let worst = &record.readings[*oddest];
        let shown = |reading: &StoredReading| if check.is_some() { plainly(reading, worst) } else { reading.clone() };
        let readings: Vec<_> = record.readings.iter().filter(|reading| reading.probe == *name).map(shown).collect();
        let usually = match check {
            Some(_) if worst.note.as_ref().is_some_and(|note| note.contains(LEARNED_LIMIT)) => String::new(),
            Some(check) if is_slow(&worst.value) => format!("under {} s", number(check.slow)),
            None if model.is_related(*probe) => usual.map_or(String::new(), |[low, high]| {
                let given = match references(explained, *probe, *oddest) {
                    names if !names.is_empty() => format!(", given {}", some_of(&names, SPELT_OUT)),
                    _ if *oddest > 0 => ", given the readings before it".to_owned(),
                    _ => String::new(),
                };
                format!("{} to {}{given}", number(low), number(high))
            }),
            None if model.has_usual_states => model.states(*probe).usually(),
            _ => String::new(),
        };
        Finding {
            probe: name.to_string(),
            status: status.into(),
            causes: causes.iter().map(|&cause| model.hypotheses[cause].name.to_string()).collect(),
            summary: summary(&readings.iter().collect::<Vec<_>>(), &shown(worst)),
            reading: Some(*oddest as u32),
            usually,
        }
    });
    let unread = explained.not_read.iter().map(|name| {
        let (status, summary) = match record.why_unreadable(name) {
            Some(why) => (FindingStatus::Unreadable, why),
            None => (FindingStatus::NotAsked, "not asked"),
        };
        Finding { probe: name.to_string(), status: status.into(), summary: summary.to_owned(), ..Finding::default() }
    });
    let mut findings: Vec<Finding> = read.chain(unread).collect();
    findings.sort_by_key(|finding| finding.status);
    findings
}

/// The probes that `probe` follows or is followed by, and that were read before the reading at `place`.
fn references(explained: &Explained, probe: usize, place: usize) -> Vec<&str> {
    let pairs = explained.model.relations().into_iter().flat_map(|relations| relations.pairs());
    let names = pairs.filter(|pair| pair.contains(&probe)).map(|[a, b]| &*explained.model.probes[a + b - probe].name);
    names.filter(|name| explained.record.readings[..place].iter().any(|reading| *reading.probe == **name)).collect()
}

fn is_slow(value: &Value) -> bool {
    matches!(value, Value::Category(name) if is_slow_category(name))
}

/// A check's slow readings are counted together. If the `worst` is one of them, its time stands for all.
fn plainly(reading: &StoredReading, worst: &StoredReading) -> StoredReading {
    if !is_slow(&reading.value) {
        return reading.clone();
    }
    let note = worst.note.clone().filter(|_| is_slow(&worst.value));
    StoredReading { value: Value::Category("slow".into()), note, ..reading.clone() }
}

/// Like `4xx (403 Forbidden) ×4, 2xx ×9`, or `0.13 to 0.2 in 5 readings`. The `oddest` leads.
fn summary(readings: &[&StoredReading], oddest: &StoredReading) -> String {
    let note = |reading: &StoredReading| reading.note.as_deref().unwrap_or("").to_owned();
    let number_of = |reading: &StoredReading| if let Value::Number(x) = reading.value { Some(x) } else { None };
    let mut numbers: Vec<f64> = readings.iter().filter_map(|reading| number_of(reading)).collect();
    numbers.sort_by(f64::total_cmp);
    numbers.dedup();
    // Numbers that are to be a range are grouped by their notes alone.
    let in_range = |reading: &StoredReading| number_of(reading).filter(|_| numbers.len() > SPELT_OUT);
    let key = |reading: &StoredReading| (in_range(reading).is_none().then(|| reading.value.to_string()), note(reading));
    let mut groups = IndexMap::from([(key(oddest), Vec::new())]);
    readings.iter().for_each(|&reading| groups.entry(key(reading)).or_default().push(reading));

    let words = |group: &Vec<&StoredReading>| {
        let first = group[0];
        let numbers = group.iter().filter_map(|reading| in_range(reading));
        match numbers.map(|x| (x, x)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))) {
            _ if group.len() == 1 => first.value.with_note(&note(first)),
            None => format!("{} ×{}", first.value.with_note(&note(first)), group.len()),
            Some((low, high)) => {
                let note = first.note.as_ref().map(|note| format!(" ({note})")).unwrap_or_default();
                format!("{} to {}{note} in {}", number(low), number(high), count(group.len(), "reading"))
            }
        }
    };
    some_of(&groups.values().map(words).collect::<Vec<_>>(), SPELT_OUT + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn summary_of(values: &[(Value, &str)], oddest: usize) -> String {
        let stored = |(value, note): &(Value, &str)| {
            let note = (!note.is_empty()).then(|| (*note).into());
            StoredReading {
                probe: "p".into(),
                value: value.clone(),
                note,
                qualifier: None,
                alone: false,
                at: 0.0,
                paid: 0.0,
            }
        };
        let readings: Vec<_> = values.iter().map(stored).collect();
        summary(&readings.iter().collect::<Vec<_>>(), &readings[oddest])
    }

    #[test]
    fn readings_are_counted_with_the_oddest_first() {
        let good = (Value::Category("2xx".into()), "");
        let bad = (Value::Category("4xx".into()), "403 Forbidden");
        assert_eq!(summary_of(&[good.clone(), bad, good], 1), "4xx (403 Forbidden), 2xx ×2");
        let mut latencies = [0.2, 0.1, 0.4, 0.3].map(|x| (Value::Number(x), "")).to_vec();
        latencies.push((Value::TimedOut, "connection refused"));
        assert_eq!(summary_of(&latencies, 4), "no answer (connection refused), 0.1 to 0.4 in 4 readings");
    }
}
