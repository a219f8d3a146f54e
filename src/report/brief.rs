//! An incident as it is told to someone who has just been woken: what it came to, what is abnormal,
//! and what to do next. The page, `show` and the notices each lay the same brief out.

use indexmap::IndexMap;

use super::view;
use crate::common::text::{count, number, some_of};
use crate::model::AND;
use crate::protocol::{Calibration, Finding, FindingStatus, Incident, IncidentState, InconclusiveReason};

/// What an incident comes to. Each has its own sign and word, so that colour is never the only cue.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Tone {
    Running,
    AllClear,
    /// All checks pass, although something alerted.
    NotSeen,
    Fault,
    Unexplained,
    NoVerdict,
    Cancelled,
    Refuted,
}

/// Findings of one status, under a heading.
pub struct Section {
    pub status: FindingStatus,
    pub title: &'static str,
    /// A probe, or several, and what it showed.
    pub lines: Vec<(String, String)>,
}

/// Probes that were never asked share a line, which names this many.
const NOT_ASKED: usize = 12;
/// So do those that read as usual, if there are more than this.
const USUAL: usize = 12;
/// In a map, lines that say the same are joined if there are more than this. The joined line has this many names.
const ALIKE: usize = 3;
/// A map's checks and suspects get at most this many lines under one heading.
const LINES: usize = 24;
/// Up to this many suspects get a line each.
const SUSPECTS: usize = 16;
/// A command with more causes than this is too long to be read before it is run.
const CAUSES_TO_COPY: usize = 24;

impl Tone {
    pub fn of(incident: &Incident) -> Self {
        match incident.state() {
            _ if view::is_refuted(incident) => Self::Refuted,
            _ if view::is_alert_unexplained(incident) => Self::NotSeen,
            IncidentState::Decided if incident.all_clear => Self::AllClear,
            IncidentState::Decided => Self::Fault,
            IncidentState::Inconclusive if incident.reason() == InconclusiveReason::NoFit => Self::Unexplained,
            IncidentState::Inconclusive => Self::NoVerdict,
            IncidentState::Cancelled => Self::Cancelled,
            IncidentState::Running | IncidentState::Unspecified => Self::Running,
        }
    }

    pub fn word(self) -> &'static str {
        match self {
            Self::Running => "Running",
            Self::AllClear => "All clear",
            Self::NotSeen => "Not seen",
            Self::Fault => "Cause found",
            Self::Unexplained => "Unexplained",
            Self::NoVerdict => "No verdict",
            Self::Cancelled => "Cancelled",
            Self::Refuted => "Refuted",
        }
    }

    pub fn sign(self) -> char {
        match self {
            Self::Running => '…',
            Self::AllClear => '✓',
            Self::Fault => '✕',
            Self::Unexplained => '!',
            Self::NoVerdict | Self::NotSeen => '?',
            Self::Cancelled => '–',
            Self::Refuted => '≠',
        }
    }
}

/// What follows the tone's word.
pub fn outcome(incident: &Incident) -> String {
    if incident.detail.is_empty() { view::headline(incident) } else { incident.detail.clone() }
}

/// Unexplained readings, then explained ones, then what was not read, then the rest. Empty sections
/// are left out.
pub fn sections(incident: &Incident, findings: &[Finding]) -> Vec<Section> {
    let is_decided = incident.state() == IncidentState::Decided;
    let titles = [
        (FindingStatus::Unexplained, if is_decided { "Not explained by the verdict" } else { "Unexplained readings" }),
        (
            FindingStatus::Explained,
            if is_decided { "Explained by the verdict" } else { "Abnormal, and like a listed cause" },
        ),
        (FindingStatus::Odd, "Odd at times, which may be chance"),
        (FindingStatus::Unreadable, "Not read"),
        (FindingStatus::Usual, "As usual"),
    ];
    let with = |status| findings.iter().filter(move |finding| finding.status() == status);
    let line = |finding: &Finding| {
        let mut shown = finding.summary.clone();
        if finding.status() < FindingStatus::Odd && !finding.usually.is_empty() {
            shown += &format!("; usually {}", finding.usually);
        }
        let probe = short(incident, &finding.probe);
        let is_own =
            |cause: &String| probe.strip_prefix(cause).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'));
        match &finding.causes[..] {
            [] => {}
            _ if incident.causes.len() == 1 => {}
            [cause] if incident.is_map && is_own(cause) => {}
            causes if incident.is_map && causes.len() > ALIKE => shown += &format!(" ← {} and others", causes[0]),
            causes => shown += &format!(" ← {}", causes.join(AND)),
        }
        (probe.to_owned(), shown)
    };
    let section = |(status, title)| {
        let mut lines: Vec<_> = with(status).map(line).collect();
        let not_asked: Vec<&str> =
            with(FindingStatus::NotAsked).map(|finding| short(incident, &finding.probe)).collect();
        if status == FindingStatus::Unreadable && !not_asked.is_empty() {
            let title = if incident.ended_at.is_some() { "never asked" } else { "not yet" };
            lines.push((title.to_owned(), some_of(&not_asked, NOT_ASKED)));
        }
        if status == FindingStatus::Usual && lines.len() > USUAL {
            let probes: Vec<String> = lines.drain(..).map(|(probe, _)| probe).collect();
            lines.push((format!("all {}", probes.len()), some_of(&probes, NOT_ASKED)));
        }
        if incident.is_map {
            lines = folded(lines);
        }
        // Leaving probes unasked is the point, and no cause for alarm.
        let status = if status == FindingStatus::Unreadable && with(status).count() == 0 {
            FindingStatus::NotAsked
        } else {
            status
        };
        (!lines.is_empty()).then_some(Section { status, title, lines })
    };
    titles.into_iter().filter_map(section).collect()
}

/// Each suspect with what would settle it, likeliest first.
pub fn suspects(incident: &Incident) -> Vec<(String, String)> {
    let lines =
        Vec::from_iter(incident.suspects.iter().map(|suspect| (suspect.component.clone(), suspect.reason.clone())));
    if lines.len() > SUSPECTS { folded(lines) } else { lines }
}

/// What the check of a map's first cause read, in its server's own words.
pub fn telling_reading(incident: &Incident, findings: &[Finding]) -> Option<String> {
    let cause = incident.causes.first().filter(|_| incident.is_map)?;
    let finding =
        findings.iter().find(|it| it.causes.contains(cause) && short(incident, &it.probe).starts_with(cause))?;
    Some(format!("{}: {}", short(incident, &finding.probe), finding.summary))
}

/// Lines of a name and some words, as few as can be read at a glance.
fn folded(lines: Vec<(String, String)>) -> Vec<(String, String)> {
    let mut names_by_words = IndexMap::<&str, Vec<&str>>::new();
    lines.iter().for_each(|(name, words)| names_by_words.entry(words).or_default().push(name));
    let mut kept = Vec::new();
    let mut rest = Vec::new();
    for (name, words) in &lines {
        let names = &names_by_words[&**words];
        let alike = if names.len() > ALIKE { &names[..] } else { &[&**name] };
        match kept.len() {
            _ if alike[0] != name => {}
            ..LINES => kept.push((some_of(alike, ALIKE), words.clone())),
            _ => rest.extend_from_slice(alike),
        }
    }
    kept.extend((!rest.is_empty()).then(|| (format!("{} more", rest.len()), some_of(&rest, NOT_ASKED))));
    kept
}

/// A map's checks begin with its name, which goes without saying here.
fn short<'a>(incident: &Incident, probe: &'a str) -> &'a str {
    probe.strip_prefix(&incident.model).and_then(|rest| rest.strip_prefix('/')).unwrap_or(probe)
}

/// A reason not to act on a verdict, which only a closed model can have.
pub fn caution(incident: &Incident, findings: &[Finding]) -> Option<&'static str> {
    let has_unexplained = findings.iter().any(|finding| finding.status() == FindingStatus::Unexplained);
    (has_unexplained && !incident.causes.is_empty() && !incident.is_map).then_some(
        "Doubt this verdict: it leaves readings unexplained, and its model has no `unlisted` to allow for that.",
    )
}

/// The one thing that a verdict's confidence takes for granted.
pub fn assumption(incident: &Incident) -> Option<&'static str> {
    (!incident.causes.is_empty() && !view::is_alert_unexplained(incident)).then_some(match incident.calibration() {
        Calibration::Calibrated => "that this incident is like those in the model's history",
        _ if incident.is_map && incident.all_clear => "that a fault would show in some check",
        _ if incident.is_map => "that the map shows what depends on what",
        _ if incident.unlisted > 0.0 => "that any other fault would read differently on some probe",
        _ => "that exactly one of the model's causes is present",
    })
}

/// The time from opening to ending.
pub fn took(incident: &Incident) -> Option<String> {
    view::age_at(incident, incident.ended_at).map(|seconds| format!("{} s", number(seconds)))
}

/// The model's price for the probes, which is not the time that they took.
pub fn paid(incident: &Incident) -> String {
    format!(
        "{} {} for {}",
        number(incident.paid_cost),
        incident.cost_unit,
        count(incident.probes_sent as usize, "probe")
    )
}

/// The command that records what an incident turned out to be, until someone has done so.
pub fn confirm_command(incident: &Incident) -> Option<String> {
    let causes: Vec<String> = incident.causes.iter().map(|cause| quoted(cause)).collect();
    let causes = match Tone::of(incident) {
        Tone::Unexplained => "CAUSE --new-cause".to_owned(),
        Tone::NotSeen => "CAUSE".to_owned(),
        _ if causes.is_empty() || causes.len() > CAUSES_TO_COPY => "CAUSE".to_owned(),
        _ if incident.causes.iter().any(|cause| cause.starts_with('-')) => format!("-- {}", causes.join(" ")),
        _ => causes.join(" "),
    };
    (incident.ended_at.is_some() && incident.confirmed_causes.is_empty())
        .then(|| format!("probewise confirm {} {causes}", incident.id))
}

/// `word` as one argument for a POSIX shell.
fn quoted(word: &str) -> String {
    let is_plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "_-./:".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

/// Whether `text` may be shown as a link. Anything else, such as `javascript:`, stays text.
pub fn is_link(text: &str) -> bool {
    text.starts_with("https://") || text.starts_with("http://")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_command_to_copy_passes_any_name_through_a_shell() {
        let causes = ["-f", "it's $(down); `x`", "a b"].map(String::from).to_vec();
        let incident = Incident { id: "1".into(), ended_at: Some(Default::default()), causes, ..Incident::default() };
        let script = confirm_command(&incident).unwrap().replace("probewise confirm", "printf '%s|'");
        let output = std::process::Command::new("sh").args(["-c", &script]).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), "1|--|-f|it's $(down); `x`|a b|");
    }
}
