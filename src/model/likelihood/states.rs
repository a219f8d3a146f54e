//! The states that one probe can be in. A probe stays in one state for a whole incident.
//!
//! The *listed* states are the model's entries. The others stand for faults that the model lacks:
//! the probe is stuck on some outcome or at some level, or goes there part of the time.

use rand::{Rng, RngExt};
use smallvec::SmallVec;

use super::background::Background;
use super::likelihoods::{Entry, Likelihoods, Turn};
use super::shape::ln_sum;
use crate::common::text::number;
use crate::model::{Family, Hypothesis, Probe, Reading, Shape, Trail};

/// States with less contrast than this count as one in a verdict's claim. It is what a shift of 0.64
/// deviations has, or a failure in one reading of seven. Finer differences take scores of readings.
const RESOLUTION: f64 = 0.05;
/// So does a state that all of a probe's `max_uses` would show by less than this many nats: its typical
/// readings are ones that the claimed state gives one time in ten.
const UNREMARKABLE: f64 = 2.3;
/// A symptom with this much contrast is plain: it shows in at least three readings of four.
const PLAIN: f64 = 0.5;
/// An unlisted state must have this much contrast with every other. Written numbers are rough, and a
/// listed cause that reads a little off must still be itself.
const APART: f64 = 0.1;
/// Unlisted levels lie this many deviations from an entry, and keep this contrast with all others.
const LEVEL_STEP: f64 = 4.0;
const LEVEL_APART: f64 = 0.5;
/// The share of a stuck probe's readings, and of an intermittent one's, that show the fault.
const STUCK: f64 = 0.98;
const INTERMITTENT: f64 = 0.3;
/// With fewer uses an intermittent fault could never be ruled out, so none is looked for.
const INTERMITTENT_USES: u32 = 10;
/// The chance of a [foreign](Reading::Foreign) reading in any other state. One is a reason to look again.
const FLUKE: f64 = 1e-3;
/// Outliers spread this much wider than the entries, so that an ordinary reading counts against them.
const OUTLIER_SPREAD: f64 = 10.0;
/// Outcomes, or entries, beyond which states are not made for each. The outlier states cover the rest.
const ITEMISED: usize = 16;
/// Contrasts are kept for up to this many listed states, and otherwise worked out when needed.
const TABULATED: usize = 64;

#[derive(Debug, Clone)]
pub struct States {
    /// One row for each state that is not a blend. The listed ones come first.
    rows: Likelihoods,
    listed: usize,
    usual: usize,
    /// The states after the rows.
    blends: Vec<Blend>,
    /// How likely an unlisted fault is to put the probe in each state.
    chances: Vec<f64>,
    outlier: Background,
    /// Listed states × rows, for a probe with `max_uses`: whether the row is [`UNREMARKABLE`].
    unremarkable: Vec<bool>,
    /// Listed states × all states, for a first reading and for a repeat.
    contrasts: [Vec<f32>; 2],
}

/// The usual state, with a share of its readings replaced.
#[derive(Debug, Clone, Copy)]
struct Blend {
    share: f64,
    with: Oddity,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Oddity {
    Outlier,
    Foreign,
}

/// Where a probe's `default` is to be found.
#[derive(Debug, Clone)]
pub enum Fallback {
    /// This hypothesis has it.
    Shared(usize),
    /// Every hypothesis has an entry of its own.
    Unused(Entry),
}

impl States {
    /// `is_sparse` says that a fault is expected to leave most probes in their usual state.
    pub(in crate::model) fn new(probe: &Probe, hypotheses: &[Hypothesis], is_sparse: bool) -> Self {
        let mut rows = probe.likelihoods.by_class();
        let mut priors = vec![0.0; rows.classes()];
        for (index, hypothesis) in hypotheses.iter().enumerate() {
            priors[usize::from(probe.likelihoods.class(index))] += hypothesis.prior;
        }
        let usual = match (hypotheses.iter().position(|hypothesis| hypothesis.all_clear), &probe.default) {
            (Some(healthy), _) | (None, &Some(Fallback::Shared(healthy))) => probe.likelihoods.class(healthy).into(),
            (None, Some(Fallback::Unused(entry))) => {
                priors.push(0.0);
                rows.push(entry)
            }
            (None, None) => (0..priors.len()).min_by(|&a, &b| priors[b].total_cmp(&priors[a])).unwrap_or(0),
        };
        let listed = rows.classes();

        let has_intermittent = probe.max_uses.is_none_or(|uses| uses >= INTERMITTENT_USES);
        add_apart(&mut rows, levels(&probe.likelihoods.by_class(), usual), LEVEL_APART);
        let mut is_steady = Vec::new();
        let mut blends = Vec::new();
        for share in [STUCK, INTERMITTENT].into_iter().filter(|&share| share == STUCK || has_intermittent) {
            let stuck = outcomes(&rows.entry(usual), share);
            add_apart(&mut rows, stuck, APART);
            is_steady.resize(rows.classes() - listed, share == STUCK);
            blends.extend(oddities(&rows, share).map(|with| Blend { share, with }));
        }
        is_steady.extend(blends.iter().map(|blend| blend.share == STUCK));

        let chances = chances(&priors, usual, &is_steady, is_sparse);
        let outlier = probe.likelihoods.background().widened(OUTLIER_SPREAD);
        let mut states = Self {
            rows,
            listed,
            usual,
            blends,
            chances,
            outlier,
            unremarkable: Vec::new(),
            contrasts: Default::default(),
        };
        if listed <= TABULATED {
            let pairs = (0..listed).flat_map(|a| (0..states.len()).map(move |b| (a, b)));
            states.contrasts = [Turn::First, Turn::Repeat]
                .map(|turn| pairs.clone().map(|(a, b)| states.work_out_contrast(a, b, turn) as f32).collect());
        }
        if let Some(uses) = probe.max_uses.filter(|_| listed <= TABULATED) {
            let rows = &states.rows;
            let nats = |a: usize, b: usize| {
                rows.divergence(b, a, Turn::First) + f64::from(uses - 1) * rows.divergence(b, a, Turn::Repeat)
            };
            let pairs = (0..listed).flat_map(|a| (0..rows.classes()).map(move |b| (a, b)));
            states.unremarkable = pairs.map(|(a, b)| nats(a, b) < UNREMARKABLE).collect();
        }
        states
    }

    pub fn len(&self) -> usize {
        self.chances.len()
    }

    /// How many states are listed. A hypothesis's state is its [class](Likelihoods::class).
    pub fn listed(&self) -> usize {
        self.listed
    }

    /// The state when nothing disturbs the probe: that of the all-clear, or else the `default`, or
    /// else the commonest.
    pub fn usual(&self) -> usize {
        self.usual
    }

    /// What the usual state mostly reads, for people.
    pub fn usually(&self) -> String {
        let Entry { shape, timeout_rate, .. } = self.rows.entry(self.usual);
        let cells = shape.probabilities();
        let mean = shape.moments().0;
        let mode = (0..cells.len()).min_by(|&a, &b| cells[b].total_cmp(&cells[a])).unwrap_or(0);
        match self.rows.family() {
            _ if timeout_rate > Some(0.5) => "no answer".to_owned(),
            Family::Bernoulli => mode.to_string(),
            Family::Categorical(names) => names[mode].to_string(),
            Family::Histogram(edges) if mode == 0 => format!("below {}", number(edges[0])),
            Family::Histogram(edges) if mode == edges.len() => format!("{} or more", number(edges[mode - 1])),
            Family::Histogram(edges) => format!("{} to {}", number(edges[mode - 1]), number(edges[mode])),
            Family::LogNormal => format!("about {}", number(mean.exp())),
            Family::Normal | Family::Exponential | Family::Poisson => format!("about {}", number(mean)),
        }
    }

    /// How likely an unlisted fault that touches this probe is to put it in each state.
    pub fn chances(&self) -> &[f64] {
        &self.chances
    }

    /// [`Likelihoods::contrast`] between a listed state and any state.
    #[inline]
    pub fn contrast(&self, listed: usize, other: usize, turn: Turn) -> f64 {
        match self.contrasts[turn as usize].get(listed * self.len() + other) {
            Some(&contrast) => contrast.into(),
            None => self.work_out_contrast(listed, other, turn),
        }
    }

    /// The sum of a listed state's contrasts with each state, times its weight.
    #[inline]
    pub fn total_contrast(&self, listed: usize, weights: &[f64], turn: Turn) -> f64 {
        let Some(row) = self.contrasts[turn as usize].get(listed * self.len()..(listed + 1) * self.len()) else {
            let weighty = weights.iter().enumerate().filter(|(_, weight)| **weight > 0.0);
            return weighty.map(|(other, weight)| weight * self.work_out_contrast(listed, other, turn)).sum();
        };
        // Four sums at once, since each addition waits for the one before.
        let mut sums = [0.0; 4];
        for (row, weights) in row.chunks(4).zip(weights.chunks(4)) {
            sums.iter_mut()
                .zip(row)
                .zip(weights)
                .for_each(|((sum, &contrast), weight)| *sum += f64::from(contrast) * weight);
        }
        sums.iter().sum()
    }

    /// Whether a verdict that expects the `listed` state is content with the `other`.
    #[inline]
    pub fn is_like(&self, listed: usize, other: usize) -> bool {
        self.contrast(listed, other, Turn::First) < RESOLUTION
            || other < self.rows.classes() && self.unremarkable.get(listed * self.rows.classes() + other) == Some(&true)
    }

    /// Drops the `listed` states that are all but usual, if there is another. Causes that put a probe in
    /// these states together leave it in any one of the rest: a faint symptom hides no real one.
    pub fn drop_faint(&self, listed: &mut SmallVec<[usize; 2]>) {
        let is_faint = |state: usize| self.contrast(state, self.usual, Turn::First) < RESOLUTION;
        if listed.len() > 1 && !listed.iter().all(|&state| is_faint(state)) {
            listed.retain(|state| !is_faint(*state));
        }
    }

    /// Whether a reading of the `listed` state is often one that the usual state could have given.
    pub fn is_mild(&self, listed: usize) -> bool {
        self.contrast(listed, self.usual, Turn::First) < PLAIN
    }

    /// Each state's log-likelihood of `reading`.
    pub fn weigh(&self, reading: Reading, trail: &mut Trail) -> Vec<f64> {
        let mut logs = Vec::with_capacity(self.len());
        if reading == Reading::Foreign {
            logs.resize(self.rows.classes(), FLUKE.ln());
            logs.extend(self.blends.iter().map(|b| if b.with == Oddity::Foreign { b.share.ln() } else { FLUKE.ln() }));
            return logs;
        }
        logs.resize(self.rows.classes(), 0.0);
        self.rows.weigh_next(reading, trail, &mut logs);
        let usual = logs[self.usual];
        let outlier = self.rows.ln_density_if_outlier(self.usual, reading, self.outlier);
        logs.extend(self.blends.iter().map(|blend| {
            let kept = (1.0 - blend.share).ln() + usual;
            if blend.with == Oddity::Outlier { ln_sum(kept, blend.share.ln() + outlier) } else { kept }
        }));
        logs
    }

    /// Draws the next reading of a probe that is in `state`.
    pub fn sample(&self, state: usize, trail: &mut Trail, rng: &mut impl Rng) -> Reading {
        let Some(blend) = self.blend(state) else { return self.rows.sample_next(state, trail, rng) };
        match (self.rows.sample_next(self.usual, trail, rng), rng.random_bool(blend.share).then_some(blend.with)) {
            (_, Some(Oddity::Foreign)) => Reading::Foreign,
            (reading @ Reading::TimedOut, _) | (reading, None) => reading,
            (_, Some(Oddity::Outlier)) => self.rows.family().reading_at(self.outlier.sample(rng)),
        }
    }

    fn blend(&self, state: usize) -> Option<Blend> {
        state.checked_sub(self.rows.classes()).map(|place| self.blends[place])
    }

    fn work_out_contrast(&self, listed: usize, other: usize, turn: Turn) -> f64 {
        let Some(Blend { share, with }) = self.blend(other) else { return self.rows.contrast(listed, other, turn) };
        // Roughly the likelihood ratio of the blend for a typical reading of the listed state.
        let [own, usual] = [listed, self.usual].map(|row| self.rows.entry(row).timeout_rate.unwrap_or(0.0));
        let outlier = (own * usual).sqrt() + ((1.0 - own) * (1.0 - usual) / OUTLIER_SPREAD).sqrt();
        let odd = if with == Oddity::Outlier { outlier * outlier } else { 0.0 };
        1.0 - ((1.0 - share) * (1.0 - self.rows.contrast(listed, self.usual, turn)).powi(2) + share * odd).sqrt()
    }
}

/// Adds each of `entries` that has at least `contrast` with all rows before it.
fn add_apart(rows: &mut Likelihoods, entries: Vec<Entry>, contrast: f64) {
    for entry in entries {
        let new = rows.push(&entry);
        if (0..new).any(|old| rows.contrast(old, new, Turn::First) < contrast) {
            rows.pop();
        }
    }
}

/// A level on either side of each entry. Of many entries, only the outermost and the usual one count.
fn levels(rows: &Likelihoods, usual: usize) -> Vec<Entry> {
    let mut entries: Vec<(usize, Entry)> = (0..rows.classes()).map(|row| (row, rows.entry(row))).collect();
    entries.sort_by(|a, b| a.1.shape.moments().0.total_cmp(&b.1.shape.moments().0));
    let last = entries.len() - 1;
    let sources = entries.iter().enumerate();
    let sources = sources.filter(|&(place, &(row, _))| last < ITEMISED || place == 0 || place == last || row == usual);
    let beside = |(_, (_, entry)): (usize, &(usize, Entry))| {
        [-LEVEL_STEP, LEVEL_STEP].map(|step| Some(Entry { shape: entry.shape.shifted(step)?, ..entry.clone() }))
    };
    sources.flat_map(beside).flatten().collect()
}

/// The `usual` entry with a `share` of its readings moved to one outcome, for each outcome that has a name.
fn outcomes(usual: &Entry, share: f64) -> Vec<Entry> {
    let timeouts = usual.timeout_rate.unwrap_or(0.0);
    let cells = Some(usual.shape.probabilities()).filter(|cells| cells.len() <= ITEMISED).unwrap_or_default();
    let stuck_on = |cell: usize| {
        let mut weights: Vec<f64> = cells.iter().map(|p| (1.0 - share) * (1.0 - timeouts) * p).collect();
        weights[cell] += share;
        let timeout_rate = usual.timeout_rate.map(|rate| (1.0 - share) * rate);
        Entry { shape: Shape::table(&weights), timeout_rate, ..usual.clone() }
    };
    let silent =
        usual.timeout_rate.map(|rate| Entry { timeout_rate: Some(share + (1.0 - share) * rate), ..usual.clone() });
    (0..cells.len()).map(stuck_on).chain(silent).collect()
}

/// The ways in which a `share` of the readings can be odd that no row covers.
fn oddities(rows: &Likelihoods, share: f64) -> impl Iterator<Item = Oddity> + use<> {
    let has_more_outcomes = rows.family().cells().is_none_or(|cells| cells > ITEMISED);
    // An outlier would mislead the usual state about the next, if that follows the last.
    let outlier = has_more_outcomes && (share == STUCK || !rows.is_correlated());
    let foreign = share == STUCK || !rows.times_out() || !rows.family().categories().is_empty();
    [(outlier, Oddity::Outlier), (foreign, Oddity::Foreign)].into_iter().filter(|(is, _)| *is).map(|(_, oddity)| oddity)
}

/// How likely an unlisted fault is to put a probe in a listed state, or in an unlisted one that is steady or comes and goes.
struct Shares {
    listed: f64,
    steady: f64,
    part_time: f64,
}

/// Where each listed fault touches few probes, the model knows few of the ways in which a probe can read.
const SPARSE: Shares = Shares { listed: 0.35, steady: 0.4, part_time: 0.25 };
/// Where each touches all, the model knows most of them.
const DENSE: Shares = Shares { listed: 0.8, steady: 0.15, part_time: 0.05 };

/// Shares the chances out among the listed states, which have these `priors`, and the unlisted ones.
fn chances(priors: &[f64], usual: usize, is_steady: &[bool], is_sparse: bool) -> Vec<f64> {
    let Shares { listed, steady, part_time } = if is_sparse { SPARSE } else { DENSE };
    // Where every fault touches every probe, an unlisted one is taken to read much as listed ones do.
    // Where few are touched, a fault seldom puts one back in its usual state.
    let weight = |state: usize| match is_sparse {
        false => priors[state],
        true if state == usual => 0.25,
        true => 0.75 / (priors.len() - 1) as f64,
    };
    let alike = |kind: bool| is_steady.iter().filter(|&&other| other == kind).count() as f64;
    let unlisted = is_steady.iter().map(|&kind| if kind { steady } else { part_time } / alike(kind));
    let mut chances: Vec<f64> = (0..priors.len()).map(|state| listed * weight(state)).chain(unlisted).collect();
    let total: f64 = chances.iter().sum();
    chances.iter_mut().for_each(|chance| *chance /= total);
    chances
}
