//! What a probe reads under each hypothesis: the distributions, and the values that they accept.

pub mod background;
pub mod likelihoods;
pub mod normal;
pub mod reading;
pub mod shape;
pub mod states;
pub mod trail;
