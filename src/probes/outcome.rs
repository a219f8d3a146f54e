//! What a probe gives.

use std::sync::Arc;

use crate::value::Value;

/// A value says something about the target, even a refusal or a timeout. An error says only that
/// this agent could not find out, and is never evidence.
pub type Outcome = Result<Value, String>;

/// The values that a probe can give, apart from a timeout.
#[derive(Debug, PartialEq)]
pub enum Yield {
    Flag,
    Seconds,
    Number,
    Categories(Vec<&'static str>),
    AnyCategory,
    /// What a model's probe of this family and these categories reads.
    Family(&'static str, Vec<Arc<str>>),
}
