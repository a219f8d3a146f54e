use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use axum::http::StatusCode;
use tokio::sync::mpsc;

use super::*;

/// Receives webhooks, unless it is told to fail.
pub struct Receiver {
    pub url: String,
    failing: Arc<AtomicBool>,
    bodies: mpsc::UnboundedReceiver<Json>,
}

impl Receiver {
    pub async fn start() -> Self {
        let (sender, bodies) = mpsc::unbounded_channel();
        let failing = Arc::<AtomicBool>::default();
        let fails = failing.clone();
        let receive = async move |axum::Json(body)| {
            if fails.load(SeqCst) || sender.send(body).is_err() { StatusCode::BAD_GATEWAY } else { StatusCode::OK }
        };
        Self { url: serve(axum::Router::new().fallback(receive)).await, failing, bodies }
    }

    pub fn fail(&self, failing: bool) {
        self.failing.store(failing, SeqCst);
    }

    pub async fn next(&mut self) -> Json {
        soon(self.bodies.recv()).await.unwrap()
    }
}

/// Serves `router` on a free port, and returns its URL.
pub async fn serve(router: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, router).into_future());
    url
}
