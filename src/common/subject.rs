//! What an incident is about. Its JSON form is part of the store's format.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Subject {
    pub target: String,
    pub labels: BTreeMap<String, String>,
}
