//! Some hypotheses' forecasts for one incident of a model with related probes.

use rand::Rng;

use super::forecast::{Forecast, Outlook, Place};
use super::{Moments, Relations};
use crate::model::likelihood::normal::Student;
use crate::model::{Model, Reading, Shape, Trails};

#[derive(Debug, Clone)]
pub struct Joint {
    moments: Moments,
    tails: Student,
    causes: Vec<usize>,
    forecasts: Vec<Forecast>,
    /// With `unlisted`: under each cause, the least chance that any reading had of being so far out.
    least_tails: Vec<f64>,
    readings: f64,
}

impl Joint {
    /// `None` if the model has no related probes.
    pub fn new(model: &Model, causes: impl IntoIterator<Item = usize>) -> Option<Box<Self>> {
        let relations = model.relations()?;
        let causes = Vec::from_iter(causes);
        Some(Box::new(Self {
            moments: Moments::new(model.probes.len()),
            tails: Student::new(relations.tails),
            forecasts: causes.iter().map(|&cause| Forecast::new(relations, cause)).collect(),
            least_tails: vec![1.0; causes.len()],
            readings: 0.0,
            causes,
        }))
    }

    pub fn moments(&self) -> &Moments {
        &self.moments
    }

    /// Like [`Likelihoods::weigh_next`](crate::model::Likelihoods::weigh_next), for a joint of every hypothesis.
    pub fn weigh(
        &mut self,
        model: &Model,
        probe: usize,
        reading: Reading,
        trails: &mut Trails,
        log_weights: &mut [f64],
    ) -> f64 {
        let relations = relations(model);
        let own = &model.probes[probe].likelihoods;
        self.begin(relations, probe);
        self.readings += 1.0;
        if matches!(reading, Reading::TimedOut | Reading::Foreign) {
            return own.weigh(reading, None, log_weights);
        }
        let x = own.point_of(reading);
        let member = relations.member(probe);
        for (cause, forecast) in self.forecasts.iter_mut().enumerate() {
            let fit = member.map(|member| forecast.observe(relations, self.tails, member, own, reading));
            log_weights[cause] += fit.as_ref().map_or(0.0, |fit| fit.ln_density);
            if relations.unlisted > 0.0 {
                let shape = own.shape(cause);
                let (mean, sd) = own.shape(cause).moments();
                let tail = match shape {
                    Shape::Table(cells) => {
                        let chances = (0..cells.len()).map(|cell| shape.ln_kernel(cell as f64));
                        chances.filter(|&ln| ln <= shape.ln_kernel(x)).map(f64::exp).sum()
                    }
                    _ => self.tails.tail(fit.map_or((x - mean) / sd, |fit| fit.distance)),
                };
                self.least_tails[cause] = self.least_tails[cause].min(tail.max(own.outlier_rate()));
            }
        }
        match member {
            Some(_) => own.ln_background(x),
            None => own.weigh_next(reading, trails.of(probe), log_weights),
        }
    }

    /// Whether `cause` would give a reading as odd as one of these in fewer incidents than a fault that
    /// the model lacks does.
    pub fn is_surprised(&self, model: &Model, cause: usize) -> bool {
        self.least_tails[cause] * self.readings < relations(model).unlisted / 4.0
    }

    /// What `cause` expects of the next reading of a related probe.
    pub fn outlook(&self, model: &Model, cause: usize, probe: usize) -> Option<Outlook> {
        let relations = relations(model);
        let is_later = self.moments.has_read(probe);
        let place = Place { member: relations.member(probe)?, is_later };
        Some(self.forecasts[cause].outlook(relations, place, &model.probes[probe].likelihoods))
    }

    /// One minus the Bhattacharyya coefficient of two causes, for readings of two probes in this moment.
    /// `None` unless both are related and bell-shaped.
    pub fn contrast_of_pair(&self, model: &Model, causes: [usize; 2], probes: [usize; 2]) -> Option<f64> {
        let relations = relations(model);
        let forecast = |cause: usize| {
            let one =
                |probe: usize| match (self.outlook(model, cause, probe)?, model.probes[probe].likelihoods.shape(cause))
                {
                    (Outlook::Normal { mean, variance }, Shape::Gaussian { .. }) => Some((mean, variance)),
                    _ => None,
                };
            let (x, xx) = one(probes[0])?;
            let (y, yy) = one(probes[1])?;
            Some([
                x,
                y,
                xx,
                yy,
                self.forecasts[cause].covariance(relations, relations.member(probes[0])?, relations.member(probes[1])?),
            ])
        };
        let a = forecast(causes[0])?;
        let b = forecast(causes[1])?;
        let mixed: [f64; 5] =
            std::array::from_fn(|place| if place < 2 { a[place] - b[place] } else { a[place].midpoint(b[place]) });
        let area = |[.., xx, yy, xy]: [f64; 5]| (xx * yy - xy * xy).max(1e-12 * xx * yy);
        let [x, y, xx, yy, xy] = mixed;
        let apart = (x * x * yy + y * y * xx - 2.0 * x * y * xy).max(0.0) / area(mixed);
        Some(1.0 - ((area(a).sqrt() * area(b).sqrt()) / area(mixed)).sqrt() * (-apart / 8.0).exp())
            .filter(|it| it.is_finite())
    }

    /// Draws the next reading, for a joint of one cause.
    pub fn draw(&mut self, model: &Model, probe: usize, trails: &mut Trails, rng: &mut impl Rng) -> Reading {
        let relations = relations(model);
        let own = &model.probes[probe].likelihoods;
        let cause = self.causes[0];
        self.begin(relations, probe);
        let Some(member) = relations.member(probe) else { return own.sample_next(cause, trails.of(probe), rng) };
        let reading = own.sample_around(cause, self.forecasts[0].draw(relations, member, own, rng), rng);
        if reading != Reading::TimedOut {
            self.forecasts[0].observe(relations, self.tails, member, own, reading);
        }
        reading
    }

    fn begin(&mut self, relations: &Relations, probe: usize) {
        if self.moments.has_read(probe) {
            self.forecasts.iter_mut().for_each(|forecast| forecast.advance(relations));
        }
        self.moments.note(probe);
    }
}

fn relations(model: &Model) -> &Relations {
    model.relations().expect("a joint is only made for a model with relations")
}
