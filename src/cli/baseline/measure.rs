//! Runs a map's checks to time them, as gently as a diagnosis does.

use std::time::Duration;

use anyhow::{Result, bail};
use tokio::time::Instant;

use super::Args;
use crate::agent::AgentFile;
use crate::cli::output;
use crate::common::subject::Subject;
use crate::model::map::{Check, FAILED, Timing};
use crate::model::{Model, Probe, Qualifier, Remarks, Value};

/// A check may fail this share of its runs, and no more, in a system that is well.
const FLUKES: f64 = 0.1;
/// The runs that are asked of a server which punishes visits, or has asked for fewer.
const FEW_RUNS: usize = 3;
/// A check with a long `min_interval` is run only as often as fits into this, or a few times. Nor is any server
/// waited for longer.
const LONGEST: Duration = Duration::from_secs(30);
/// After a 429 the pause is at least this, and doubles with each further one.
const PAUSE_AFTER_LIMIT: Duration = Duration::from_secs(1);

/// One check's runs.
pub struct Runs {
    /// Of those that passed.
    seconds: Vec<f64>,
    complaints: Vec<String>,
    pub was_cached: bool,
    pub was_limited: bool,
    limits_in_a_row: usize,
    /// How often it is to be run, the pause between two runs, and when the next may start.
    wanted: usize,
    pause: Duration,
    due: Instant,
}

/// Checks run one at a time, so that they do not slow each other. Gives up once one is unwell.
pub async fn all(args: &Args, model: &Model, agent: &AgentFile, subject: &Subject) -> Result<Vec<Runs>> {
    let checks = model.probes.iter().zip(model.as_map().into_iter().flat_map(|map| &map.checks));
    let planned =
        checks.map(|(probe, check)| Runs::planned(args, probe, check, agent.probes.contains_key(&*probe.name)));
    let mut all = Vec::from_iter(planned);
    let bar = output::progress("measuring", all.iter().map(|runs| runs.wanted as u64).sum());
    loop {
        // Each check gets its first run even so, which lets the error name all that are unwell.
        let has_trouble = all.iter().any(Runs::is_unwell);
        let is_wanted = |runs: &Runs| runs.count() < runs.wanted && !(has_trouble && runs.has_begun());
        let left = model.probes.iter().zip(&mut all).filter(|(_, runs)| is_wanted(runs));
        let Some((probe, runs)) = left.min_by_key(|(_, runs)| runs.due) else { break };
        tokio::time::sleep_until(runs.due).await;
        let started = Instant::now();
        let result = agent.run(&probe.name, "", subject, probe.timeout).await;
        runs.add(result, started.elapsed());
        bar.inc(1);
    }
    if all.iter().any(Runs::is_unwell) {
        let failing = model.probes.iter().zip(&all).filter(|(_, runs)| runs.is_unwell() || runs.seconds.is_empty());
        let lines =
            failing.filter_map(|(probe, runs)| Some(format!("\n  {}: {}", probe.name, runs.complaints.first()?)));
        bail!("a baseline needs all to be well, so none was written{}", String::from_iter(lines));
    }
    Ok(all)
}

impl Runs {
    fn planned(args: &Args, probe: &Probe, check: &Check, is_ours: bool) -> Self {
        let fitting = FEW_RUNS.max(LONGEST.div_duration_f64(probe.min_interval) as usize);
        let rounds = usize::from(args.rounds).min(fitting);
        let wanted = if check.hangs_up() { FEW_RUNS } else { rounds };
        // Few runs are spread over as long as many, so that one burst of load does not spoil them all.
        let spread = ((rounds - 1) / (wanted - 1)) as u32;
        Self {
            seconds: Vec::new(),
            complaints: Vec::new(),
            was_cached: false,
            was_limited: false,
            limits_in_a_row: 0,
            wanted: if is_ours { wanted } else { 0 },
            pause: args.interval.max(probe.min_interval).saturating_mul(spread),
            due: Instant::now(),
        }
    }

    pub fn timing(&self) -> Option<Timing> {
        Timing::of(self.seconds.clone())
    }

    fn add(&mut self, result: Result<(Value, Remarks), String>, took: Duration) {
        let (value, remarks) = match result {
            Ok(reading) => reading,
            Err(error) => {
                self.complaints.push(error);
                return self.rest(Duration::ZERO);
            }
        };
        let asked_wait = remarks.retry_after.unwrap_or_default();
        self.was_cached |= remarks.qualifier == Some(Qualifier::Cached);
        if remarks.qualifier == Some(Qualifier::RateLimited) {
            self.was_limited = true;
            self.limits_in_a_row += 1;
            self.wanted = self.wanted.min(self.count() + FEW_RUNS);
            self.pause = self.pause.saturating_mul(2).clamp(PAUSE_AFTER_LIMIT, LONGEST.max(self.pause));
        } else {
            self.limits_in_a_row = 0;
        }
        match &value {
            _ if self.limits_in_a_row >= FEW_RUNS || asked_wait > LONGEST => {
                self.complaints.push(value.with_note(&remarks.note));
                self.wanted = 0;
            }
            _ if self.limits_in_a_row > 0 => {}
            Value::Category(name) if &**name != FAILED => self.seconds.push(took.as_secs_f64()),
            _ => self.complaints.push(value.with_note(&remarks.note)),
        }
        self.rest(asked_wait.min(LONGEST));
    }

    fn rest(&mut self, at_least: Duration) {
        let now = Instant::now();
        self.due = now.checked_add(self.pause.max(at_least)).unwrap_or(now + LONGEST);
    }

    fn count(&self) -> usize {
        self.seconds.len() + self.complaints.len()
    }

    fn has_begun(&self) -> bool {
        self.count() > 0 || self.was_limited
    }

    fn is_unwell(&self) -> bool {
        self.complaints.len() as f64 > FLUKES * self.wanted as f64
    }
}
