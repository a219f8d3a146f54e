//! What a service says to systemd, and the signals that it gets. Without systemd, the messages go
//! nowhere.

use std::io;

use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub fn ready(status: &str) {
    tell(&[NotifyState::Ready, NotifyState::Status(status)]);
}

/// Must be followed by [`reloaded`].
pub fn reloading() {
    match NotifyState::monotonic_usec_now() {
        Ok(now) => tell(&[NotifyState::Reloading, now]),
        Err(_) => tell(&[NotifyState::Reloading]),
    }
}

/// Ends a reload, whether or not it worked.
pub fn reloaded(result: anyhow::Result<()>) {
    match result {
        Ok(()) => {
            tracing::info!("reloaded");
            ready("serving");
        }
        Err(error) => {
            tracing::error!(error = format!("{error:#}"), "the reload was rejected; the earlier configuration stays");
            ready("serving; the last reload was rejected, see the log");
        }
    }
}

pub fn stopping() {
    tell(&[NotifyState::Stopping]);
}

/// Feeds the watchdog, if there is one, each time that `alive` resolves to true.
pub async fn feed_watchdog<F: Future<Output = bool>>(alive: impl Fn() -> F) {
    let Some(period) = sd_notify::watchdog_enabled() else { return std::future::pending().await };
    loop {
        if alive().await {
            tell(&[NotifyState::Watchdog]);
        }
        tokio::time::sleep(period / 3).await;
    }
}

fn tell(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!(%error, "cannot reach systemd's notify socket");
    }
}

#[derive(Debug, PartialEq)]
pub enum Wish {
    Reload,
    Stop,
}

/// Signals are caught from the moment that this is made.
pub struct Signals([Signal; 3]);

impl Signals {
    pub fn catch() -> io::Result<Self> {
        // Once caught, a file size limit makes a write fail like a full disk, and no longer kills us.
        let _ = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        Ok(Self([signal(SignalKind::hangup())?, signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    pub async fn next(&mut self) -> Wish {
        let [hangup, terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = hangup.recv() => Wish::Reload,
            _ = terminate.recv() => Wish::Stop,
            _ = interrupt.recv() => Wish::Stop,
        }
    }
}
