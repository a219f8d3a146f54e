//! `slack`: posts `{"text": …}` and nothing else, which Mattermost, Rocket.Chat, Discord and Google Chat take too.

use std::time::Duration;

use async_trait::async_trait;
use indexmap::IndexSet;
use serde::Deserialize;
use serde_json::json;

use super::{Channel, Definition, OwnKeys, checked_length, split_keys};
use crate::common::text::{clip, printable, some_of};
use crate::notify::courier::{Pace, Undelivered};
use crate::notify::http::{Body, Endpoint};
use crate::notify::news::News;
use crate::notify::plain;
use crate::protocol::{Alert, FindingStatus, Incident};
use crate::report::brief::{self, Section, Tone};
use crate::report::verdict::{self, Paragraph};
use crate::report::{outage, view};

pub(super) const DEFINITION: Definition = Definition { name: "slack", build };

/// Slack allows a webhook one message a second.
const GAP: Duration = Duration::from_secs(1);
/// The alerts of one outage come seconds apart, and so do their verdicts.
const GROUP_WAIT: Duration = Duration::from_secs(3);
/// Nobody should wait longer than this to hear of an outage.
const LONGEST_GROUP_WAIT: Duration = Duration::from_secs(60);
/// Discord takes no more.
const MAX_LENGTH: usize = 2_000;
/// Lines of one section in a message. The page has them all.
const LINES: usize = 8;
/// A zero-width space.
const BREAK: char = '\u{200b}';

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    /// How long the ending of an alert waits for others like it.
    #[serde(default, with = "humantime_serde")]
    group_wait: Option<Duration>,
    max_length: Option<usize>,
}

struct Slack {
    endpoint: Endpoint,
    group_wait: Duration,
    max_length: usize,
}

fn build(keys: OwnKeys) -> Result<Box<dyn Channel>, String> {
    let (http, keys): (_, Keys) = split_keys(keys)?;
    let group_wait = keys.group_wait.unwrap_or(GROUP_WAIT);
    if group_wait > LONGEST_GROUP_WAIT {
        return Err("`group_wait` is at most 1m".to_owned());
    }
    Ok(Box::new(Slack {
        endpoint: http.one_endpoint()?,
        group_wait,
        max_length: checked_length(keys.max_length, MAX_LENGTH)?,
    }))
}

#[async_trait]
impl Channel for Slack {
    async fn send(&self, news: &News) -> Result<(), Undelivered> {
        self.endpoint.post(&Body::Json(json!({ "text": message(news, self.max_length) }))).await
    }

    fn receiver(&self) -> String {
        self.endpoint.receiver("Slack")
    }

    fn pace(&self) -> Pace {
        Pace { group_wait: self.group_wait, gap: GAP }
    }

    fn is_for_people(&self) -> bool {
        true
    }
}

fn message(news: &News, max_length: usize) -> String {
    let incident = &news.incident;
    let link = format!("<{}|Details>", news.link);
    if news.is_recovery() {
        let (tone, words) = outage::farewell(incident);
        let headline = format!("{} *{}* · {}", emoji(tone), escape(&words), place(incident));
        return plain::fitted(&[headline], &[link], max_length);
    }
    let took = brief::took(incident).unwrap_or_default();
    let paid = escape(&brief::paid(incident));
    let mut ending = vec![format!("Took {took}. Paid {paid}. {link}")];
    // A name that had to be changed to be shown would make it another command.
    let is_intact = |command: &String| !command.contains('`') && !escape(command).contains(BREAK);
    let is_short = |command: &String| command.len() < max_length / 4;
    ending.extend(brief::confirm_command(incident).filter(is_intact).filter(is_short).map(|command| code(&command)));
    plain::fitted(&story(news), &ending, max_length)
}

fn story(news: &News) -> Vec<String> {
    let News { incident, report, .. } = news;
    let tone = Tone::of(incident);
    let outcome = brief::outcome(incident);
    // The reason for the lack of a verdict may quote the target, or an agent's error.
    let outcome = if outcome.contains('`') { code(&outcome) } else { escape(&outcome) };
    let mut lines = vec![format!("{} *{}: {outcome}* · {}", emoji(tone), tone.word(), place(incident))];
    lines.extend(outage::context(incident).map(|context| escape(&context)));
    lines.extend(count_line(news));
    lines.extend(incident.alert.as_ref().map(alert_line));
    lines.extend(brief::caution(incident, &report.findings).map(|caution| format!(":warning: {caution}")));
    lines.extend(verdict::paragraphs(incident).iter().map(advice_line));
    let suspect = |(component, reason): &(String, String)| format!("{}: {}", escape(component), escape(reason));
    lines.extend(bullets("Suspects, likeliest first", brief::suspects(incident).iter().map(suspect).collect()));
    lines.extend(bullets("Mistakes in the map", incident.map_mistakes.iter().map(|it| escape(it)).collect()));
    for Section { status, title, lines: findings } in brief::sections(incident, &report.findings) {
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
    lines
}

fn place(incident: &Incident) -> String {
    match &*incident.target {
        "" => code(&incident.model),
        target => format!("{} on {}", code(&incident.model), code(target)),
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

fn count_line(news: &News) -> Option<String> {
    let list = |texts: IndexSet<&str>| some_of(&texts.into_iter().map(code).collect::<Vec<_>>(), LINES);
    let alerts = list(news.alike.iter().map(|(alert, _)| &**alert).collect());
    let targets = list(news.alike.iter().map(|(_, target)| &**target).collect());
    let count = Some(news.alike.len()).filter(|&count| count > 1)?;
    Some(format!("*{count} alerts* ended this way: {alerts} on {targets}. What follows is of the first."))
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
/// zero-width space is for receivers such as Mattermost, which act on a bare `@channel` and on `[words](url)`.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in printable(text).chars() {
        match c {
            '&' => escaped += "&amp;",
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '@' if could_start_mention(&escaped) => escaped.extend(['@', BREAK]),
            '(' if escaped.ends_with(']') => escaped.extend([BREAK, '(']),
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

    fn message_about(incident: Incident) -> String {
        let test = News::of_test(uuid::Uuid::nil(), crate::store::Topic::Ending, &"http://a/".parse().unwrap());
        message(&News { incident: Incident { ended_at: Some(Default::default()), ..incident }, ..test }, MAX_LENGTH)
    }

    #[test]
    fn lines_are_kept_and_so_is_the_command_for_a_name_with_an_at_sign() {
        let text = message_about(Incident {
            causes: vec!["pg@15".into()],
            advice: vec![Advice { description: "First.\r\nThen.\n".into(), ..Advice::default() }],
            alert: Some(Alert { name: "A".into(), summary: "one\n\n*two*".into(), link: String::new() }),
            ..Incident::default()
        });
        assert!(text.contains("`A` `one`\n`*two*`\nFirst.\nThen.\n") && text.ends_with("'pg@15'`"), "{text}");
    }

    #[test]
    fn a_target_never_leaves_its_span_of_code() {
        let target = "a` *bold* [words](http://b/) `c".to_owned();
        let text =
            message_about(Incident { detail: format!("no agent serves `{target}`"), target, ..Incident::default() });
        assert!(text.split('`').step_by(2).all(|outside| !outside.contains("bold")) && !text.contains("]("), "{text}");
    }

    #[test]
    fn a_wide_outage_fits_and_keeps_its_link() {
        let advice =
            |number| Advice { cause: format!("c{number}"), description: "long ".repeat(90), ..Advice::default() };
        let text = message_about(Incident { advice: (0..50).map(advice).collect(), ..Incident::default() });
        assert!(text.len() <= MAX_LENGTH && text.contains("|Details>"), "{text}");
    }
}
