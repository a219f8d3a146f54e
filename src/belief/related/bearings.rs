//! What each related probe showed, in the light of those that were read before it.

use crate::belief::bayes::survey::{Bearing, Bearings};
use crate::model::{Family, Joint, Model, Outlook, Reading, Shape, Trails};
use crate::probing::Step;

/// How each related probe in `steps` bears on `cause`.
pub fn bearings(model: &Model, cause: usize, steps: &[Step]) -> Bearings {
    let mut bearings = Bearings::new();
    let mut trails = Trails::default();
    let causes = model.hypotheses.len();
    let Some(mut joint) = Joint::new(model, 0..causes) else { return bearings };
    let healthy = model.hypotheses.iter().position(|hypothesis| hypothesis.all_clear);
    for (place, &Step { probe, reading, .. }) in steps.iter().enumerate() {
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
        bearing.lift += lift;
        bearing.distance = bearing.distance.max(distance);
        let weight = lift.abs().max(distance);
        if weight > bearing.weight {
            let usual =
                usual.map(|ends| ends.map(|end| if *own.family() == Family::LogNormal { end.exp() } else { end }));
            *bearing = Bearing { oddest: place, weight, usual, ..*bearing };
        }
    }
    bearings
}
