//! Models in which some probes follow others: how they are tied, and what each cause then expects.

mod forecast;
mod joint;
mod moments;
mod relations;

pub use forecast::Outlook;
pub use joint::Joint;
pub use moments::Moments;
pub(super) use relations::Link;
pub use relations::{MAX_RELATED, Relations};
