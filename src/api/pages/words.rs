//! What several pages spell alike.

use crate::store::Timestamp;

/// The style sheet's name for a tone or a status.
pub fn class(of: impl std::fmt::Debug) -> String {
    format!("{of:?}").to_lowercase()
}

pub fn moment(time: Option<prost_types::Timestamp>) -> String {
    format!("{:#}", Timestamp::from(time.unwrap_or_default())).replace('T', " ").replace('Z', " UTC")
}
