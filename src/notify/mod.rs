//! Tells the world how incidents ended, and that outages are over. Notices are stored with what they tell, in one
//! transaction, and removed once delivered, so each arrives at least once.

pub mod courier;
pub mod gather;
mod http;
mod news;
mod plain;
mod sink;
mod sinks;
mod template;

pub use sink::{Sink, SinkSettings};
