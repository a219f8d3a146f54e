//! Small types and helpers that every layer may use. They know nothing of models or incidents.

pub mod paths;
pub mod retry_after;
pub mod secret;
pub mod subject;
pub mod systemd;
pub mod template;
pub mod text;
pub mod throttle;
pub mod value;
