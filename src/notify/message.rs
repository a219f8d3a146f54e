//! An ending in the three formats that sinks take.

use indexmap::IndexSet;
use serde_json::{Value as Json, json};

use super::gather::Waiting;
use crate::model::AND;
use crate::protocol::{Alert, FindingStatus, GetIncidentResponse, Incident};
use crate::report::brief::{self, Section, Tone};
use crate::report::verdict::{self, Paragraph};
use crate::report::view;
use crate::store::Timestamp;
use crate::text::{clip, printable, some_of};

/// Lines of one section in a message. The page has them all.
const LINES: usize = 8;
/// A zero-width space.
const BREAK: char = '\u{200b}';
/// How long a posted alert fires. Alertmanager's own default of five minutes is too short to be seen.
const ALERT_SECONDS: f64 = 3_600.0;

pub struct News<'a> {
    pub incident: &'a Incident,
    pub report: &'a GetIncidentResponse,
    pub link: &'a str,
}

impl News<'_> {
    pub fn webhook(&self) -> Json {
        let mut body = view::incident_json(self.incident);
        body["findings"] = view::findings_json(&self.report.findings);
        body["evidence"] = view::key_evidence(self.report).into_iter().map(view::reading_json).collect();
        body["assumes"] = brief::assumption(self.incident).into();
        body["confirm"] = brief::confirm_command(self.incident).into();
        body["link"] = self.link.into();
        body
    }

    /// `alike` are all the endings that it stands for, if there are several.
    pub fn slack(&self, alike: &[Waiting]) -> Json {
        let (incident, tone) = (self.incident, Tone::of(self.incident));
        let (outcome, model, target) =
            (escape(&brief::outcome(incident)), code(&incident.model), code(&incident.target));
        let mut lines = vec![format!("{} *{}: {outcome}* · {model} on {target}", emoji(tone), tone.word())];
        lines.extend((alike.len() > 1).then(|| count_line(alike)));
        lines.extend(incident.alert.as_ref().map(alert_line));
        lines.extend(brief::caution(incident, &self.report.findings).map(|caution| format!(":warning: {caution}")));
        lines.extend(verdict::paragraphs(incident).iter().map(advice_line));
        let suspect = |(component, reason): &(String, String)| format!("{}: {}", escape(component), escape(reason));
        lines.extend(bullets("Suspects, likeliest first", brief::suspects(incident).iter().map(suspect).collect()));
        lines.extend(bullets("Mistakes in the map", incident.map_mistakes.iter().map(|it| escape(it)).collect()));
        for Section { status, title, lines: findings } in brief::sections(incident, &self.report.findings) {
            if status == FindingStatus::Usual {
                let probes: Vec<String> = findings.iter().map(|(probe, _)| escape(probe)).collect();
                lines.push(format!("{title}: {}", some_of(&probes, LINES)));
                continue;
            }
            let line = |(probe, shown): &(String, String)| format!("{}: {}", escape(probe), code(clip(shown, 300)));
            lines.extend(bullets(title, findings.iter().map(line).collect()));
        }
        lines.extend(view::shortlist(incident).map(|list| format!("Likeliest, with no promise: {}", escape(&list))));
        lines.extend(brief::assumption(incident).map(|assumption| format!("This assumes {assumption}.")));
        let (took, paid) = (brief::took(incident).unwrap_or_default(), escape(&brief::paid(incident)));
        lines.push(format!("Took {took}. Paid {paid}. <{}|Details>", self.link));
        // A name that had to be changed to be shown would make it another command.
        let is_intact = |command: &String| !command.contains('`') && !escape(command).contains(BREAK);
        lines.extend(brief::confirm_command(incident).filter(is_intact).map(|command| code(&command)));
        json!({ "text": lines.join("\n"), "unfurl_links": false })
    }

    /// The incident's labels are not passed on. With them, the verdict would match whatever routes
    /// and silences its alert does.
    pub fn alert(&self) -> Json {
        let incident = self.incident;
        let mut labels = json!({
            "alertname": if incident.cause.is_empty() { "ProbewiseNoVerdict" } else { "ProbewiseVerdict" },
            view::OWN_ALERT_LABEL: incident.id,
            "model": incident.model,
            "target": incident.target,
            "state": view::state(incident),
            "cause": incident.cause,
            "causes": if incident.causes.len() > 1 { incident.causes.join(AND) } else { String::new() },
            "all_clear": if incident.all_clear { "true" } else { "" },
        });
        let paragraphs = verdict::paragraphs(incident);
        let descriptions = paragraphs.iter().map(|advice| &*advice.description).filter(|text| !text.is_empty());
        let suspects =
            brief::suspects(incident).into_iter().map(|(component, reason)| format!("{component}: {reason}"));
        let mut annotations = json!({
            "summary": format!("{} on {}: {}", incident.model, incident.target, view::headline(incident)),
            "description": descriptions.collect::<Vec<_>>().join("\n"),
            "confidence": incident.confidence.min(1.0 - incident.delta).to_string(),
            "suspects": Vec::from_iter(suspects).join("\n"),
            "map_mistakes": incident.map_mistakes.join("\n"),
            "runbook_url": incident.runbook,
            "evidence": self.evidence().join("\n"),
            "shortlist": view::shortlist(self.incident).unwrap_or_default(),
            "link": self.link,
        });
        for map in [&mut labels, &mut annotations].into_iter().filter_map(Json::as_object_mut) {
            map.retain(|_, value| value != "");
        }
        json!([{
            "labels": labels,
            "annotations": annotations,
            "startsAt": view::time_json(incident.ended_at),
            "endsAt": Timestamp::now().plus(ALERT_SECONDS).to_string(),
            "generatorURL": self.link,
        }])
    }

    fn evidence(&self) -> Vec<String> {
        let sections = brief::sections(self.incident, &self.report.findings).into_iter();
        let lines = |Section { title, lines, .. }| {
            lines.into_iter().take(LINES).map(move |(probe, shown)| format!("{title}: {probe}: {shown}"))
        };
        sections.filter(|section| section.status != FindingStatus::Usual).flat_map(lines).collect()
    }
}

fn emoji(tone: Tone) -> &'static str {
    match tone {
        Tone::AllClear => ":white_check_mark:",
        Tone::Fault | Tone::Refuted => ":x:",
        Tone::Unexplained => ":exclamation:",
        Tone::NoVerdict | Tone::NotSeen | Tone::Running => ":grey_question:",
        Tone::Cancelled => ":heavy_minus_sign:",
    }
}

/// The first of `items` under a heading, or nothing if there are none.
fn bullets(title: &str, items: Vec<String>) -> Vec<String> {
    let mut lines = Vec::from_iter((!items.is_empty()).then(|| format!("*{title}*")));
    lines.extend(items.iter().take(LINES).map(|item| format!("• {item}")));
    lines.extend((items.len() > LINES).then(|| format!("• and {} more", items.len() - LINES)));
    lines
}

fn count_line(alike: &[Waiting]) -> String {
    let list = |texts: IndexSet<&str>| some_of(&texts.into_iter().map(code).collect::<Vec<_>>(), LINES);
    let (alerts, targets) =
        (alike.iter().map(|one| &*one.alert).collect(), alike.iter().map(|one| &*one.target).collect());
    format!(
        "*{} alerts* ended this way: {} on {}. What follows is of the first.",
        alike.len(),
        list(alerts),
        list(targets)
    )
}

fn alert_line(Alert { name, summary, link }: &Alert) -> String {
    let link = url::Url::parse(link).ok().filter(|_| brief::is_link(link));
    let link = link.map(|url| format!("<{}|Source>", url.as_str().replace('|', "%7C").replace('&', "&amp;")));
    // Like a target, these come from outside, and get no formatting of their own.
    let code_lines =
        |text: &String| text.lines().map(str::trim).filter(|line| !line.is_empty()).map(code).collect::<Vec<_>>();
    let texts = [name, summary].into_iter().map(|text| code_lines(text).join("\n")).filter(|text| !text.is_empty());
    format!("Alert: {}", texts.chain(link).collect::<Vec<_>>().join(" "))
}

fn advice_line(Paragraph { label, description, runbook, remarks }: &Paragraph) -> String {
    let runbook = (!runbook.is_empty()).then(|| format!("Runbook: {}", escape(runbook)));
    let texts = [description, remarks].into_iter().filter(|text| !text.is_empty()).map(|text| paragraph(text));
    let parts: Vec<String> = texts.chain(runbook).collect();
    let label = if label.is_empty() { String::new() } else { format!("*{}*: ", escape(label)) };
    label + &parts.join(" ")
}

/// Keeps text from becoming a mention or a disguised link. Slack needs the three entities; the
/// zero-width space is for receivers such as Mattermost, which act on a bare `@channel`.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in printable(text).chars() {
        match c {
            '&' => escaped += "&amp;",
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '@' if could_start_mention(&escaped) => escaped.extend(['@', BREAK]),
            c => escaped.push(c),
        }
    }
    escaped
}

/// Inside a name or a URL's path an `@` mentions nobody, and an invisible character would spoil what is copied.
fn could_start_mention(before: &str) -> bool {
    let word = before.rsplit(' ').next().unwrap_or("");
    let url = word.trim_start_matches(['(', '"']);
    let path = url.strip_prefix("https://").or(url.strip_prefix("http://")).map(|path| path.replace("&amp;", "&"));
    // Any other character could end the link.
    let is_plain = |c: char| c.is_alphanumeric() || "-.:/_~%?=&#+,@".contains(c);
    let is_in_url = path.is_some_and(|path| path.starts_with(char::is_alphanumeric) && path.chars().all(is_plain));
    !is_in_url && !word.ends_with(|c: char| c.is_ascii_alphanumeric())
}

/// The model's own text, with its lines.
fn paragraph(text: &str) -> String {
    text.trim().lines().map(|line| escape(&line.replace('\t', "    "))).collect::<Vec<_>>().join("\n")
}

/// A client's text, shown without any formatting of its own.
fn code(text: &str) -> String {
    format!("`{}`", if text.is_empty() { "-".to_owned() } else { escape(text).replace('`', "'") })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Advice;

    #[test]
    fn only_an_at_sign_that_could_mention_is_broken() {
        for text in ["see https://host/@team/page", "(https://host/a_b/@c?d=@e)", "postgresql@15-main"] {
            assert_eq!(escape(text), text);
        }
        for text in [
            "@channel",
            "a @channel",
            "a/@channel",
            "(@channel",
            "https://host/ @channel",
            "http://@channel",
            "http://a<@channel",
        ] {
            assert!(!escape(text).contains("@channel"), "{text}");
        }
    }

    #[test]
    fn lines_are_kept_and_so_is_the_command_for_a_name_with_an_at_sign() {
        let incident = Incident {
            ended_at: Some(Default::default()),
            causes: vec!["pg@15".into()],
            advice: vec![Advice { description: "First.\r\nThen.\n".into(), ..Advice::default() }],
            alert: Some(Alert { name: "A".into(), summary: "one\n\n*two*".into(), link: String::new() }),
            ..Incident::default()
        };
        let message = News { incident: &incident, report: &GetIncidentResponse::default(), link: "" }.slack(&[]);
        let text = message["text"].as_str().unwrap();
        assert!(text.contains("`A` `one`\n`*two*`\nFirst.\nThen.\n") && text.ends_with("'pg@15'`"), "{text}");
    }
}
