//! News as text without any markup, and how a message is made to fit its receiver.

use super::news::News;
use crate::common::text::printable;
use crate::report::brief::{self, Tone};
use crate::report::{outage, verdict};

/// Stands for the lines that were left out.
const MORE: &str = "…";

/// Like `Cause found: db is down (shop)`.
pub fn title(news: &News) -> String {
    let incident = &news.incident;
    let place = if incident.target.is_empty() { String::new() } else { format!(" on {}", incident.target) };
    let what = match news.is_recovery() {
        true => outage::farewell(incident).1,
        false => format!("{}: {}", Tone::of(incident).word(), brief::outcome(incident)),
    };
    let is_flapping = !news.is_recovery() && incident.outage.as_ref().is_some_and(|outage| outage.is_flapping);
    let flapping = if is_flapping { ", flapping" } else { "" };
    printable(&format!("{what}{flapping} ({}{place})", incident.model)).into_owned()
}

/// What follows the title, the most urgent first.
pub fn details(news: &News) -> Vec<String> {
    if news.is_recovery() {
        return Vec::new();
    }
    let News { incident, report, .. } = news;
    let mut lines = Vec::from_iter(outage::context(incident));
    lines.extend(brief::telling_reading(incident, &report.findings));
    lines.extend(brief::caution(incident, &report.findings).map(str::to_owned));
    lines.extend(incident.alert.iter().map(|alert| format!("Alert: {} {}", alert.name, alert.summary)));
    for paragraph in verdict::paragraphs(incident) {
        let label = if paragraph.label.is_empty() { String::new() } else { format!("{}: ", paragraph.label) };
        let runbook = (!paragraph.runbook.is_empty()).then(|| format!("Runbook: {}", paragraph.runbook));
        let texts = paragraph.description.lines().chain(paragraph.remarks.lines()).chain(runbook.as_deref());
        lines.extend(texts.map(|text| format!("{label}{text}")));
    }
    lines.extend(brief::suspects(incident).iter().map(|(component, reason)| format!("Suspect: {component}: {reason}")));
    lines.extend(incident.map_mistakes.iter().map(|mistake| format!("Mistake in the map: {mistake}")));
    lines
        .extend(incident.failures.iter().map(|failure| format!("Not read: {}: {}", failure.probe, failure.last_error)));
    lines.iter().map(|line| printable(line.trim_end()).into_owned()).collect()
}

/// The lines in at most `limit` bytes, which is never fewer characters however a receiver counts them. The first line
/// and the `ending` always stay. Of the others, the first that do not fit are dropped with all after them.
pub fn fitted(lines: &[String], ending: &[String], limit: usize) -> String {
    let size = |lines: &[String]| lines.iter().map(|line| line.len() + 1).sum::<usize>();
    if size(lines) + size(ending) <= limit {
        return [lines, ending].concat().join("\n");
    }
    let ending = if size(ending) <= limit / 2 { ending } else { &[] };
    let mut room = limit.saturating_sub(size(ending) + MORE.len() + 1);
    let mut kept = Vec::new();
    for line in lines {
        // No one line may take all the room.
        let line = shortened(line, limit / 3);
        let Some(left) = room.checked_sub(line.len() + 1) else { break };
        room = left;
        kept.push(line);
    }
    kept.push(MORE.to_owned());
    [&kept, ending].concat().join("\n")
}

/// In at most `limit` bytes. A span of code that is cut is closed again.
pub fn shortened(line: &str, limit: usize) -> String {
    if line.len() <= limit {
        return line.to_owned();
    }
    let start = crate::common::text::clip(line, limit.saturating_sub(MORE.len() + 1));
    let closing = if start.matches('`').count() % 2 == 1 { "`" } else { "" };
    format!("{start}{MORE}{closing}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_fits_and_keeps_its_start_and_its_link() {
        let lines = [vec![format!("head `{}`", "é".repeat(900))], vec!["a line".to_owned(); 500]].concat();
        for limit in [200, 2_000] {
            let text = fitted(&lines, &["link".to_owned()], limit);
            assert!(text.len() <= limit && text.starts_with("head `é") && text.ends_with("a line\n…\nlink"), "{text}");
            assert_eq!(text.matches('`').count(), 2);
        }
    }
}
