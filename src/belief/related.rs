//! What each related probe showed, in the light of those that were read before it.

use indexmap::IndexMap;

use crate::model::{Family, Joint, Model, Outlook, Reading, Shape, Trails};

/// What one probe's readings say of a cause.
#[derive(Debug, Clone, Copy, Default)]
pub struct Bearing {
    /// The nats that they speak for it: against the all-clear if there is one, or else against the others.
    pub lift: f64,
    /// How many deviations the farthest lay from what the cause expected.
    pub distance: f64,
    /// The one that weighed most, by its place among all the readings.
    pub oddest: usize,
    weight: f64,
    /// What the all-clear expected of that one, 19 times in 20.
    pub usual: Option<[f64; 2]>,
}

/// By probe. Empty unless the model has related probes.
pub fn bearings(model: &Model, cause: usize, readings: &[(usize, Reading)]) -> IndexMap<usize, Bearing> {
    let (mut bearings, mut trails, causes) = (IndexMap::new(), Trails::default(), model.hypotheses.len());
    let Some(mut joint) = Joint::new(model, 0..causes) else { return bearings };
    let healthy = model.hypotheses.iter().position(|hypothesis| hypothesis.all_clear);
    for (place, &(probe, reading)) in readings.iter().enumerate() {
        let own = &model.probes[probe].likelihoods;
        let expected = |cause: usize| match (joint.outlook(model, cause, probe)?, own.shape(cause)) {
            (Outlook::Normal { mean, variance }, Shape::Gaussian { .. }) => Some((mean, variance.sqrt())),
            _ => None,
        };
        let distance = match (reading, expected(cause)) {
            (Reading::Foreign, _) => f64::INFINITY,
            (Reading::Number(_), Some((mean, sd))) => (own.point_of(reading) - mean).abs() / sd,
            _ => 0.0,
        };
        let usual = healthy.and_then(expected).map(|(mean, sd)| [mean - 2.0 * sd, mean + 2.0 * sd]);
        let mut fits = vec![0.0; causes];
        joint.weigh(model, probe, reading, &mut trails, &mut fits);
        if !model.is_related(probe) {
            continue;
        }
        let others = (0..causes).filter(|&other| other != cause).map(|other| (fits[other] - fits[cause]).exp());
        let lift = match healthy {
            Some(healthy) => fits[cause] - fits[healthy],
            None => -(others.sum::<f64>() / (causes - 1) as f64).ln(),
        };
        let bearing = bearings.entry(probe).or_insert(Bearing { weight: -1.0, ..Bearing::default() });
        (bearing.lift, bearing.distance) = (bearing.lift + lift, bearing.distance.max(distance));
        let weight = lift.abs().max(distance);
        if weight > bearing.weight {
            let usual =
                usual.map(|ends| ends.map(|end| if *own.family() == Family::LogNormal { end.exp() } else { end }));
            *bearing = Bearing { oddest: place, weight, usual, ..*bearing };
        }
    }
    bearings
}
