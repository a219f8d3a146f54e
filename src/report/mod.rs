//! An incident as others see it: in the protocol, as JSON and in words. The API, the pages, the command
//! line and the sinks all tell it from here.

pub mod brief;
mod components;
pub mod convert;
mod findings;
pub mod outage;
pub mod outline;
pub mod verdict;
pub mod view;

pub use convert::{in_full, incident};
