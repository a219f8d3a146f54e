//! Probes that move together.
//!
//! Each such probe is a *member*, and has a *deviation*: for a `normal` or `lognormal` one, how far its
//! reading is from its entry's centre. A deviation is the sum of those that it `follows`, each times a
//! slope, and of noise of its own, which has the entry's spread and `correlation`. In any other family
//! the deviation is hidden, its own noise is 1, and its quantile is the reading's.

use std::ops::Range;

use crate::common::text::{clip, suggest};
use crate::model::likelihood::likelihoods::{Entry, Likelihoods};
use crate::model::syntax::diagnostic::Findings;
use crate::model::{Probe, Shape};

/// Hypotheses × members². An incident keeps up to about twice as many numbers.
pub const MAX_RELATED: usize = 1 << 20;
/// Beyond this, slopes have multiplied up to what doubles cannot condition on.
const MAX_VARIANCE: f64 = 1e80;
/// No deviation can be known to better than this share of its variance, which rounding would spoil.
pub(super) const LEAST_VARIANCE: f64 = 1e-12;

/// One entry of a probe's `follows`, with its place in the file.
#[derive(Debug, Clone)]
pub(in crate::model) struct Link {
    pub probe: String,
    pub slope: f64,
    pub place: Range<usize>,
}

#[derive(Debug, Clone)]
pub struct Relations {
    /// The most moments that an incident may take.
    pub max_moments: u32,
    /// The degrees of freedom of Student's t. Infinite for normal tails.
    pub(in crate::model) tails: f64,
    /// The model's `unlisted`.
    pub unlisted: f64,
    /// Each comes after those that it follows.
    members: Vec<Member>,
    member_of: Vec<Option<usize>>,
    /// For each hypothesis.
    pub(super) processes: Vec<Process>,
}

#[derive(Debug, Clone)]
struct Member {
    probe: usize,
    /// Members, with their slopes.
    follows: Vec<(usize, f64)>,
}

/// How the deviations behave under one hypothesis.
#[derive(Debug, Clone)]
pub(super) struct Process {
    /// Of each member's own noise, from one moment to the next.
    correlations: Vec<f64>,
    /// Members × members, within one moment.
    pub covariances: Vec<f64>,
}

impl Relations {
    /// `None` if no probe follows another. Each member's likelihoods become those of a reading on its own.
    pub(in crate::model) fn new(
        probes: &mut [Probe],
        links: &[Vec<Link>],
        causes: usize,
        out: &mut Findings,
    ) -> Option<Self> {
        let place = &links.iter().flatten().next()?.place;
        let members = members(probes, links, out)?;
        if causes * members.len().pow(2) > MAX_RELATED {
            let message = format!("{} probes are related, which is too many for {causes} hypotheses", members.len());
            out.error(place, message, format!("hypotheses × related probes² may be at most {MAX_RELATED}"));
            return None;
        }
        let member_of =
            (0..probes.len()).map(|probe| members.iter().position(|member| member.probe == probe)).collect();
        let mut relations = Self {
            max_moments: u32::MAX,
            tails: f64::INFINITY,
            unlisted: 0.0,
            members,
            member_of,
            processes: Vec::new(),
        };
        relations.processes = (0..causes).map(|cause| relations.process(probes, cause)).collect();
        if relations
            .processes
            .iter()
            .flat_map(|process| &process.covariances)
            .any(|x| x.is_nan() || x.abs() > MAX_VARIANCE)
        {
            out.error(place, "the slopes under `follows` multiply up to more than 1e40", "check their units");
            return None;
        }
        for (member, &Member { probe, .. }) in relations.members.iter().enumerate() {
            let own = &probes[probe].likelihoods;
            let whole = |cause: usize| relations.processes[cause].covariances[member * (relations.len() + 1)];
            if (0..causes).any(|cause| own_variance(own.shape(cause)) < LEAST_VARIANCE * whole(cause)) {
                let message = format!("what `{}` follows is over a million times its own spread", probes[probe].name);
                out.error(&links[probe][0].place, message, "check the slopes' units");
                return None;
            }
            let entries: Vec<Entry> =
                (0..causes).map(|cause| relations.on_its_own(own.entry(cause), cause, member)).collect();
            probes[probe].likelihoods =
                Likelihoods::new(own.family().clone(), &Vec::from_iter(&entries), own.outlier_rate());
        }
        Some(relations)
    }

    pub(super) fn len(&self) -> usize {
        self.members.len()
    }

    pub(super) fn member(&self, probe: usize) -> Option<usize> {
        self.member_of[probe]
    }

    pub fn involves(&self, probe: usize) -> bool {
        self.member_of[probe].is_some()
    }

    /// Each probe with each that it follows.
    pub fn pairs(&self) -> impl Iterator<Item = [usize; 2]> {
        let pairs = |member: &Member| {
            Vec::from_iter(member.follows.iter().map(|&(other, _)| [member.probe, self.members[other].probe]))
        };
        self.members.iter().flat_map(pairs)
    }

    /// How many of `probes` must have been read for the chance that an unlisted fault shows only on the
    /// others to be below `delta`. Such a fault is taken to touch two probes, on average.
    pub fn cross_checks(&self, probes: usize, delta: f64) -> usize {
        let spared = |count: usize| (1.0 - (2.0 / probes as f64).min(0.4)).powi(count as i32);
        let is_unseen =
            |read: &usize| self.unlisted * (spared(*read) - spared(probes)) / (1.0 - spared(probes)) >= delta;
        (0..probes).take_while(is_unseen).count()
    }

    /// Turns deviations into what they lead one to expect a moment later.
    pub(super) fn carry_over(&self, cause: usize, deviations: &mut [f64]) {
        let followed = |member: &Member, deviations: &[f64]| {
            member.follows.iter().map(|&(other, slope)| slope * deviations[other]).sum::<f64>()
        };
        let correlations = &self.processes[cause].correlations;
        for (place, member) in self.members.iter().enumerate().rev() {
            deviations[place] = correlations[place] * (deviations[place] - followed(member, deviations));
        }
        for (place, member) in self.members.iter().enumerate() {
            deviations[place] += followed(member, deviations);
        }
    }

    fn process(&self, probes: &[Probe], cause: usize) -> Process {
        let count = self.members.len();
        let mut correlations = Vec::new();
        let mut covariances = vec![0.0; count * count];
        for (place, member) in self.members.iter().enumerate() {
            let entry = probes[member.probe].likelihoods.entry(cause);
            for other in 0..=place {
                let shared: f64 =
                    member.follows.iter().map(|&(followed, slope)| slope * covariances[followed * count + other]).sum();
                covariances[place * count + other] = shared;
                covariances[other * count + place] = shared;
            }
            covariances[place * count + place] += own_variance(&entry.shape);
            correlations.push(entry.correlation);
        }
        Process { correlations, covariances }
    }

    fn on_its_own(&self, entry: Entry, cause: usize, member: usize) -> Entry {
        let Shape::Gaussian { mean, .. } = entry.shape else { return entry };
        let mut covariances = self.processes[cause].covariances[member * self.len()..][..self.len()].to_vec();
        let variance = covariances[member];
        self.carry_over(cause, &mut covariances);
        let correlation = (covariances[member] / variance).clamp(-0.9999, 0.9999);
        Entry { shape: Shape::gaussian(mean, variance.sqrt()), correlation, ..entry }
    }
}

fn own_variance(shape: &Shape) -> f64 {
    if let Shape::Gaussian { sd, .. } = shape { sd * sd } else { 1.0 }
}

/// The probes that follow or are followed, in an order in which none follows a later one.
fn members(probes: &[Probe], links: &[Vec<Link>], out: &mut Findings) -> Option<Vec<Member>> {
    let mut resolve = |link: &Link| {
        let found = probes.iter().position(|probe| *probe.name == link.probe);
        if found.is_none() {
            let hint = suggest(&link.probe, probes.iter().map(|probe| &*probe.name));
            out.error(&link.place, format!("unknown probe `{}`", clip(&link.probe, 200)), hint);
        }
        Some((found?, link.slope))
    };
    let follows: Vec<Option<Vec<_>>> = links.iter().map(|links| links.iter().map(&mut resolve).collect()).collect();
    let follows: Vec<Vec<(usize, f64)>> = follows.into_iter().collect::<Option<_>>()?;
    let is_followed = |probe: usize| follows.iter().flatten().any(|&(other, _)| other == probe);
    let mut left: Vec<usize> =
        (0..probes.len()).filter(|&probe| !follows[probe].is_empty() || is_followed(probe)).collect();
    let mut members = Vec::new();
    let mut places = vec![None; probes.len()];
    while let Some(&first) = left.first() {
        let placed = |probe: usize| {
            follows[probe].iter().map(|&(other, slope)| Some((places[other]?, slope))).collect::<Option<Vec<_>>>()
        };
        let Some((probe, follows)) = left.iter().find_map(|&probe| Some((probe, placed(probe)?))) else {
            let message = format!("what `{}` follows leads round in a circle", probes[first].name);
            out.error(&links[first][0].place, message, "of two probes that move together, only one follows the other");
            return None;
        };
        places[probe] = Some(members.len());
        members.push(Member { probe, follows });
        left.retain(|&other| other != probe);
    }
    Some(members)
}
