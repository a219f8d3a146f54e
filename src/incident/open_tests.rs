use super::*;
use crate::model::{ProbeSet, Value, testing};

const MODEL: &str = "
name = 'm'
delta = 0.01
unlisted = 0.1
hypotheses = [{ name = 'fine', all_clear = true }, { name = 'app_down' }, { name = 'cache_down' }]
[[probes]]
name = 'site'
cost = 1
family = 'categorical'
categories = ['ok', 'denied', 'error']
default = { weights = [998, 1, 1] }
when.app_down = { weights = [1, 1, 998] }
[[probes]]
name = 'app'
cost = 0.01
family = 'bernoulli'
default = { p = 0.999 }
when.app_down = { p = 0.001 }
[[probes]]
name = 'cache'
cost = 0.01
family = 'bernoulli'
default = { p = 0.999 }
when.cache_down = { p = 0.001 }
";

struct End {
    /// The verdict's causes, or the reason.
    words: String,
    unreadable: Vec<usize>,
    at: Seconds,
}

/// Each probe gives its answers in turn and then keeps to the last. `-` is a probe that nobody serves,
/// and `!` an error, after which the probe rests for a second.
fn diagnose(text: &str, answers: &[&str]) -> End {
    let model = testing::parse(text);
    let terms = Terms { deadline: 1_000.0, patience: 10.0, ..Terms::offline(&model) };
    let mut incident = Incident::new(Arc::new(Planner::new(model.clone())), terms);
    let mut now = 0.0;
    let mut back_at = vec![0.0; answers.len()];
    let mut asked = vec![0; answers.len()];
    loop {
        let trouble = |probe: usize| Trouble { probe, rounds: 1, waste: 0.0, wait: back_at[probe] - now };
        let offered = Offer {
            served: ProbeSet::matching(answers.len(), |probe| answers[probe] != "-"),
            troubles: (0..answers.len()).filter(|&probe| back_at[probe] > 0.0).map(trouble).collect(),
        };
        match incident.poll(now, &offered) {
            Command::Ask { ticket, probe } => {
                incident.handle(Event::Sent(ticket));
                asked[probe] += 1;
                let value = match answers[probe].split(' ').take(asked[probe]).last().unwrap() {
                    "!" => {
                        back_at[probe] = now + 1.0;
                        incident.handle(Event::Failed(ticket));
                        continue;
                    }
                    "timeout" => Value::TimedOut,
                    word => word.parse().map_or_else(|_| Value::Category(word.into()), Value::Number),
                };
                back_at[probe] = 0.0;
                incident.handle(Event::Answered(ticket, model.accept(probe, &value).unwrap()));
            }
            Command::Wait { until, .. } => now = until,
            Command::Solve(_) => unreachable!(),
            Command::End(ending) => {
                let words = match ending {
                    Ending::Inconclusive(reason) => reason.name().to_owned(),
                    _ => model.join(incident.belief().claim()),
                };
                return End { words, unreadable: incident.belief().unreadable(), at: now };
            }
        }
    }
}

#[test]
fn a_verdict_explains_every_reading() {
    for (answers, expected) in [
        (["ok", "1", "1"], "fine"),
        (["ok", "1", "0"], "cache_down"),
        (["error", "0", "0"], "app_down + cache_down"),
        // A dead cache does not hide an outage, and cheap passes do not outvote one.
        (["denied", "1", "0"], "no_fit"),
        (["denied", "1", "1"], "no_fit"),
        (["error", "1", "1"], "no_fit"),
        (["ok denied ok denied ok ok denied ok denied", "1", "1"], "no_fit"),
        // What no entry allows for is evidence too, but one fluke is only a reason to look again.
        (["teapot", "1", "0"], "no_fit"),
        (["timeout", "1", "0"], "no_fit"),
        (["ok", "7", "1"], "no_fit"),
        (["timeout ok", "1", "0"], "cache_down"),
    ] {
        assert_eq!(diagnose(MODEL, &answers).words, expected, "{answers:?}");
    }
}

#[test]
fn a_probe_that_cannot_be_read_blocks_only_an_all_clear() {
    let unserved = diagnose(MODEL, &["-", "1", "0"]);
    assert_eq!((&*unserved.words, &*unserved.unreadable, unserved.at), ("cache_down", &[0][..], 0.0));
    let failing = diagnose(MODEL, &["!", "1", "0"]);
    assert_eq!((&*failing.words, &*failing.unreadable, failing.at), ("cache_down", &[0][..], 1.0));
    assert_eq!(diagnose(MODEL, &["-", "1", "1"]).words, "no_agent");
    let lax = MODEL.replace("delta = 0.01", "delta = 0.3");
    assert_eq!(diagnose(&lax, &["-", "1", "1"]).words, "no_agent", "however little doubt is left");
}

#[test]
fn a_passing_error_hides_nothing() {
    assert_eq!(diagnose(MODEL, &["! denied", "1", "0"]).words, "no_fit");
    assert_ne!(diagnose(MODEL, &["denied !", "1", "0"]).words, "cache_down");
}

#[test]
fn sets_that_read_alike_end_as_ambiguous() {
    // Only `site` tells the two faults of the cache apart, and a dead app hides that.
    let text = MODEL.replace("{ name = 'cache_down' }", "{ name = 'cache_down' }, { name = 'cache_gone' }").replace(
        "when.app_down = { weights = [1, 1, 998] }",
        "when.app_down = { weights = [1, 1, 998] }\nwhen.cache_gone = { weights = [1, 1, 998] }",
    ) + "when.cache_gone = { p = 0.001 }";
    assert_eq!(diagnose(&text, &["error", "1", "0"]).words, "cache_gone");
    assert_eq!(diagnose(&text, &["error", "0", "0"]).words, "ambiguous");
}

#[test]
fn a_cause_that_no_probe_shows_is_not_named_however_likely_pairs_are() {
    let text = MODEL.replace("unlisted = 0.1", "unlisted = 0.9") + "when.app_down = { p = 0.001 }";
    assert_eq!(diagnose(&text, &["error", "0", "0"]).words, "app_down");
}

#[test]
fn a_cause_may_lack_a_mild_symptom_but_not_its_only_one() {
    let mild = "when.app_down = { weights = [1, 1, 998] }\nwhen.cache_down = { weights = [70, 0, 30] }";
    let text =
        MODEL.replace("when.app_down = { weights = [1, 1, 998] }", mild).replace("cost = 1\n", "cost = 0.0001\n");
    assert_eq!(diagnose(&text, &["ok", "1", "0"]).words, "cache_down");
    let strict = text.replace("delta = 0.01", "delta = 1e-30");
    assert_eq!(diagnose(&strict, &["ok", "1", "0"]).words, "cache_down", "however often it is found lacking");
    let only_mild =
        text.replace("when.cache_down = { p = 0.001 }", "").replace("{ name = 'fine', all_clear = true }, ", "");
    assert_eq!(diagnose(&only_mild, &["ok", "1", "1"]).words, "no_fit");
}

#[test]
fn a_probe_with_one_use_is_not_held_to_what_one_reading_cannot_show() {
    let text = MODEL.replace("cost = 1\n", "cost = 1\nmax_uses = 1\n").replace("[998, 1, 1]", "[85, 15, 0]");
    assert_eq!(diagnose(&text, &["denied", "1", "1"]).words, "fine");
    assert_eq!(diagnose(&text, &["error", "1", "1"]).words, "no_fit");
    for (keys, reading) in
        [("'bernoulli'\ndefault = { p = 0.99 }", "0"), ("'normal'\ndefault = { mean = 5, sd = 1 }", "5000")]
    {
        let text = format!("{MODEL}[[probes]]\nname = 'once'\ncost = 1\nmax_uses = 1\nfamily = {keys}");
        assert_ne!(diagnose(&text, &["ok", "1", "1", reading]).words, "fine", "{keys}");
    }
}

#[test]
fn no_verdict_leaves_a_reading_unexplained_however_lax_its_delta() {
    let text = MODEL.replace("delta = 0.01\nunlisted = 0.1", "delta = 0.3\nunlisted = 0.0001\ncross_checks = 3");
    assert_eq!(diagnose(&text, &["denied", "1", "0"]).words, "no_fit");
    assert_eq!(
        diagnose(&text.replace("cost = 1\n", "cost = 1\nmax_uses = 1\n"), &["denied", "1", "0"]).words,
        "no_fit"
    );
}
