//! A map's check: a probe of any kind, judged as passed, slow or failed in one execution.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;
use serde::Deserialize;

use super::load;
use crate::common::text::number;
use crate::model::map::{self, FAILED, LEARNED_LIMIT, PASSED, Site, slow_category};
use crate::model::{Qualifier, Value};
use crate::probes::job::Job;
use crate::probes::kinds::{self, Kind};
use crate::probes::outcome::{RunResult, Yield};

pub struct CheckRunner {
    probe: Arc<dyn Kind>,
    test: Test,
    /// In seconds.
    usual: f64,
    slow: f64,
    site: Option<Site>,
    is_deep: bool,
}

/// Which values pass.
enum Test {
    OneOf(Vec<String>),
    Within { above: f64, below: f64 },
}

impl CheckRunner {
    /// Takes the keys of a check other than `kind` and those that the map itself reads.
    pub fn new(kind: &str, mut keys: toml::Table) -> Result<Self> {
        ensure!(kind != "simulated", "a check cannot be simulated; give a simulated probe the map as its `model`");
        let mut bound =
            |key: &str| keys.remove(key).map(f64::deserialize).transpose().with_context(|| format!("`{key}`"));
        let above = bound("above")?;
        let below = bound("below")?;
        let equals = keys.remove("equals").map(String::deserialize).transpose().context("`equals`")?;
        let follows_redirects = keys.get("follow_redirects").and_then(toml::Value::as_bool) == Some(true);
        let is_bounded = above.or(below).is_some();
        let probe = build(kind, keys, is_bounded)?;

        let within = Test::Within { above: above.unwrap_or(f64::NEG_INFINITY), below: below.unwrap_or(f64::INFINITY) };
        ensure!(
            above.unwrap_or(f64::MIN) < below.unwrap_or(f64::MAX),
            "no number is both above `above` and below `below`"
        );
        let test = match (probe.yields(""), equals) {
            (Yield::Categories(_) | Yield::AnyCategory, _) if is_bounded => {
                bail!("`above` and `below` need a number; choose one with `read`")
            }
            (Yield::Categories(known), Some(name)) if !known.contains(&&*name) => {
                bail!("it never reads `{name}`, only {}", known.join(", "))
            }
            (Yield::Categories(_) | Yield::AnyCategory, Some(name)) => Test::OneOf(vec![name]),
            (Yield::AnyCategory, None) => bail!("say which category passes, like `equals = \"green\"`"),
            // A redirect or a warning comes from something that works.
            (Yield::Categories(known), None) => {
                let works =
                    |name: &&&str| **name == known[0] || **name == "warning" || **name == "3xx" && !follows_redirects;
                Test::OneOf(known.iter().filter(works).map(|&name| name.to_owned()).collect())
            }
            (_, Some(_)) => bail!("`equals` needs a category; a number takes `above` and `below`"),
            (Yield::Flag, None) if !is_bounded => Test::Within { above: 0.0, below: f64::INFINITY },
            (Yield::Number, None) if !is_bounded => bail!("say which numbers pass, with `above`, `below` or both"),
            (_, None) => within,
        };
        Ok(Self { probe, test, usual: 0.0, slow: f64::INFINITY, site: None, is_deep: false })
    }

    /// Takes over what the map has settled about the check.
    pub fn timed(self, check: &map::Check) -> Self {
        if check.is_sampled() {
            return self;
        }
        let site = check.site.clone().filter(|_| self.follows_input());
        Self { usual: check.usual, slow: check.slow, site, is_deep: check.is_deep(), ..self }
    }

    /// The seconds that it usually takes, and those from which it is slow. A baseline holds where it was taken.
    fn timing(&self, job: &Job) -> (f64, f64) {
        if let Some(learned) = job.baseline {
            return (learned.usual.as_secs_f64(), learned.slow_after.as_secs_f64());
        }
        let is_here = |site: &Site| {
            (site.target.is_empty() || site.target == job.values.target)
                && site.labels.iter().all(|(name, value)| job.values.labels.get(name) == Some(value))
        };
        self.site
            .as_ref()
            .filter(|site| !is_here(site))
            .map_or((self.usual, self.slow), |site| (0.0, site.slow_elsewhere))
    }

    /// Why `value` fails, if it does.
    fn objection(&self, value: &Value, job: &Job) -> Option<String> {
        // A category may come with its secrets hidden.
        let is_same = |passing: &str, name: &str| passing == name || job.censor(passing) == name;
        match (&self.test, value) {
            (Test::OneOf(names), Value::Category(name)) if names.iter().any(|passing| is_same(passing, name)) => None,
            (_, Value::Number(_)) if job.has_timed_a_failure() => Some("it answered with a failure".to_owned()),
            (&Test::Within { above, below }, &Value::Number(x)) => match self.probe.yields("") {
                _ if above < x && x < below => None,
                Yield::Flag => Some("no match".to_owned()),
                _ if x <= above => Some(format!("{} is not above {}", number(x), number(above))),
                _ => Some(format!("{} is not below {}", number(x), number(below))),
            },
            _ => Some(value.to_string()),
        }
    }
}

/// Bounds say that a number is wanted, so a kind that can read one needs no `read`.
fn build(kind: &str, mut keys: toml::Table, is_bounded: bool) -> Result<Arc<dyn Kind>> {
    let probe = kinds::build(kind, keys.clone())?;
    if !is_bounded || keys.contains_key("read") || !matches!(probe.yields(""), Yield::Categories(_)) {
        return Ok(probe);
    }
    keys.insert("read".to_owned(), "number".into());
    Ok(kinds::build(kind, keys).unwrap_or(probe))
}

#[async_trait]
impl Kind for CheckRunner {
    async fn run(&self, job: &Job<'_>) -> RunResult {
        let value = load::discounting_stalls(self.probe.run(job), job).await?;
        let took = job.time_at_target();
        job.report_time(took);
        let seconds = took.as_secs_f64();
        // A timeout with a note is a refusal, from a probe that reads a latency.
        if value == Value::TimedOut && !job.has_note() {
            return Ok(value);
        }
        if let Some(objection) = self.objection(&value, job) {
            // A status says enough by itself, but a value from the body does not follow from it.
            let is_from_body = matches!(self.probe.yields(""), Yield::AnyCategory | Yield::Number);
            if is_from_body && value != Value::TimedOut {
                job.note_first(&objection)
            } else {
                job.note_at_least(&objection)
            }
            return Ok(Value::Category(FAILED.into()));
        }
        if let Some(place) = job.login_page().filter(|_| self.is_deep) {
            job.note(&format!("redirected to a login page, {place}"));
            return Ok(Value::Category(FAILED.into()));
        }
        let (usual, slow) = self.timing(job);
        if seconds <= slow {
            return Ok(Value::Category(PASSED.into()));
        }
        // Two digits, so that like readings are counted together.
        let took = format!("{seconds:.1e}").parse().map_or_else(|_| number(seconds), number);
        if seconds <= slow * load::slowdown(job.time_left() / 2).await {
            job.note(&format!("took {took} s on a busy host"));
            job.qualify_at_least(Qualifier::HostBusy);
            return Ok(Value::Category(PASSED.into()));
        }
        match job.baseline {
            Some(_) => job.note(&format!("took {took} s; {LEARNED_LIMIT} {} s", number(slow))),
            None => job.note(&format!("took {took} s")),
        }
        Ok(Value::Category(slow_category(seconds - usual).into()))
    }

    fn rehearse(&self, job: &Job) -> Result<(), String> {
        self.probe.rehearse(job)
    }

    fn yields(&self, _: &str) -> Yield {
        Yield::AnyCategory
    }

    fn follows_input(&self) -> bool {
        self.probe.follows_input()
    }
}
