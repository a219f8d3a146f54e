//! Systems whose truth no model can express: shared drift, mixtures and heavy tails.

use rand::{RngExt, SeedableRng};
use rand_distr::{StandardNormal, StudentT};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::model::Value;
use crate::study::history::{History, Labelled};

pub struct World {
    /// The incidents that it has on record: from 20 to 2,000.
    pub size: usize,
    rng: Xoshiro256PlusPlus,
    rows: usize,
    /// For each cause, the probes' means in its usual form and in its other one, which has this share.
    forms: Vec<[Vec<f64>; 2]>,
    mixed: f64,
    noise: StudentT<f64>,
    /// How each probe follows the drift, which carries so much over from one incident to the next.
    loads: Vec<f64>,
    drift: f64,
    memory: f64,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let causes = rng.random_range(2..8);
        let probes = rng.random_range(3..12);
        let strength = rng.random_range(1.0..5.0);
        let [drifts, mixes, has_heavy_tails] = [0, 1, 2].map(|kind| [kind, 3].contains(&(seed % 4)));
        let mut spread = |scale: f64, share: f64| -> Vec<f64> {
            (0..probes)
                .map(|_| scale * f64::from(rng.random_bool(share)) * rng.sample::<f64, _>(StandardNormal))
                .collect()
        };
        let loads = spread(if drifts { 1.5 } else { 0.3 }, 1.0);
        let mut forms = Vec::from_iter((0..causes).map(|_| [spread(strength, 0.45), spread(strength, 0.45)]));
        // A cause's other form may be a faint one of another cause.
        forms[0][1] = forms[1][0].iter().map(|mean| 0.7 * mean).collect();
        Self {
            size: (20.0 * 100f64.powf(rng.random())) as usize,
            rows: rng.random_range(1..4),
            mixed: if mixes { rng.random_range(0.05..0.4) } else { 0.0 },
            noise: StudentT::new(if has_heavy_tails { rng.random_range(1.5..4.0) } else { 1e3 }).unwrap(),
            memory: [0.0, 0.9, 0.98][rng.random_range(0..3)],
            drift: rng.sample(StandardNormal),
            rng,
            forms,
            loads,
        }
    }

    /// The next so many incidents.
    pub fn history(&mut self, incidents: usize) -> History {
        let causes = self.forms.len();
        let probes = self.loads.len();
        super::history(causes, probes, (0..incidents).map(|index| self.incident(index % causes)))
    }

    fn incident(&mut self, cause: usize) -> Labelled {
        let rng = &mut self.rng;
        self.drift =
            self.memory * self.drift + (1.0 - self.memory.powi(2)).sqrt() * rng.sample::<f64, _>(StandardNormal);
        let means = &self.forms[cause][usize::from(rng.random_bool(self.mixed))];
        let column = |probe: usize| {
            let level = means[probe] + self.loads[probe] * self.drift + 0.5 * rng.sample::<f64, _>(StandardNormal);
            let shown = |x: f64| if probe % 3 == 2 { (x.clamp(-50.0, 50.0) / 4.0).exp() } else { x };
            (0..self.rows).map(|_| Value::Number(shown(level + rng.sample(self.noise)))).collect()
        };
        Labelled { cause, columns: (0..means.len()).map(column).collect() }
    }
}
