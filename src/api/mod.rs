//! The gRPC and HTTP edges. They translate and authorise, and leave the rest to the engine.

mod access;
mod alerts;
mod component_metrics;
mod convert;
mod gate;
mod grpc;
mod http;
mod listen;
mod pages;

use std::sync::Arc;

use arc_swap::{ArcSwap, ArcSwapOption};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub use access::{Access, Credential};
pub use alerts::Route;
pub use grpc::router as grpc_router;
pub use http::router as http_router;
pub use listen::{Listener, Protocol};

use crate::engine::Engine;
use crate::monitor::Monitor;

/// What the handlers share. A reload swaps the parts that are swappable.
pub struct Api {
    pub engine: Arc<Engine>,
    pub monitor: Arc<Monitor>,
    pub access: watch::Sender<Arc<Access>>,
    pub routes: ArcSwap<Vec<Route>>,
    pub tls: ArcSwapOption<rustls::ServerConfig>,
    /// Ends every stream and stops the listeners.
    pub closing: CancellationToken,
    pub max_message_bytes: usize,
    /// The text for `/metrics`.
    pub scrape: Box<dyn Fn() -> String + Send + Sync>,
}
