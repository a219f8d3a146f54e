//! Tells the world how incidents ended. Notices are stored with the ending, in one transaction, and
//! removed once delivered, so each arrives at least once.

pub mod courier;
pub mod gather;
mod message;
mod post;
mod sink;

pub use sink::{Sink, SinkSettings};
