//! Single runs of a map's checks, outside any incident. They go through the dispatcher like an incident's, so they share
//! its requests and keep its pace.

use std::sync::Arc;
use std::time::Duration;

use super::dispatch::Fate;
use super::keys::ModelId;
use crate::common::subject::Subject;
use crate::model::Model;
use crate::model::map::Outcome;

pub struct SampleRequest {
    /// The caller's number for it.
    pub id: u64,
    pub model_id: ModelId,
    pub model: Arc<Model>,
    pub subject: Arc<Subject>,
    pub check: usize,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Sample {
    Read {
        outcome: Outcome,
        note: Option<Arc<str>>,
        took: Option<Duration>,
    },
    /// It was tried, and gave no reading for this reason.
    Failed(Arc<str>),
    /// No agent serves it, or it is resting after a failure.
    Unsent,
}

impl From<&Fate> for Sample {
    fn from(fate: &Fate) -> Self {
        match fate {
            Fate::Read { reading, note, took, .. } => {
                Self::Read { outcome: Outcome::of(*reading), note: note.clone(), took: *took }
            }
            Fate::Failed { error: why, .. } | Fate::Barred(why) => Self::Failed(why.clone()),
            Fate::Unsent => Self::Unsent,
        }
    }
}
