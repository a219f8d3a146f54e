//! Puts the store, the engine, the API and the sinks together, and reloads and stops them.

mod bounds;
mod exporter;
pub mod logging;
mod settings;
mod setup;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use arc_swap::{ArcSwap, ArcSwapOption};
use metrics::{counter, gauge};
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::sync::watch;
use tokio::task::{JoinSet, spawn_blocking};
use tokio_util::sync::CancellationToken;
use url::Url;

pub use settings::{Settings, Sources};
pub use setup::{Setup, toml_files};

use crate::api::{self, Api, Listener, Protocol};
use crate::engine::{Engine, Machine, Parts};
use crate::model::Diagnostic;
use crate::monitor::Monitor;
use crate::notify::Sink;
use crate::store::Location;

/// How long connections and last notifications get at shutdown. A stalled peer would take for ever.
const FAREWELL: Duration = Duration::from_secs(2);

pub struct Daemon {
    /// gRPC, then HTTP.
    pub addresses: [SocketAddr; 2],
    settings: Settings,
    api: Arc<Api>,
    /// None of these may end.
    tasks: JoinSet<()>,
    listeners: JoinSet<()>,
    sinks: JoinSet<()>,
}

impl Daemon {
    /// Returns once both ports are being served. There can be one daemon in a process.
    pub async fn start(settings: Settings) -> Result<Self> {
        let recorder = exporter::install()?;
        let Setup { models, warnings, remarks, access, tls, sinks } = load(&settings).await?;
        log_warnings(&warnings, &remarks);
        // Each agent holds a descriptor, and the usual soft limit is 1,024.
        let descriptors = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, rustix::process::Rlimit { current: descriptors.maximum, ..descriptors });

        let bind = |address, protocol| {
            Listener::bind(address, protocol).with_context(|| format!("cannot listen on {address}"))
        };
        let [grpc, http] = settings.addresses()?;
        let grpc = bind(grpc, Protocol::Grpc)?;
        let http = bind(http, Protocol::Http)?;

        let mut tasks = JoinSet::new();
        let start_engine = async {
            let store = settings.store.open(&settings.postgres).await?;
            let subscriptions = sinks.iter().map(Sink::subscription).collect();
            let lease = settings.postgres.lease;
            let settings = settings.engine();
            Engine::start_up(
                Parts { settings, host: Arc::new(Machine), store, models, subscriptions, lease },
                &mut tasks,
            )
            .await
        };
        let engine = start_engine.await.with_context(|| format!("cannot use {}", settings.store))?;
        bounds::export(engine.models().values());
        tasks.spawn(exporter::keep_up(recorder.clone()));
        let monitor = Monitor::new(engine.clone(), settings.intervals);
        tasks.spawn(monitor.clone().run());
        let api = Arc::new(Api {
            engine,
            monitor,
            access: watch::Sender::new(Arc::new(access)),
            routes: ArcSwap::from_pointee(settings.routes.clone()),
            tls: ArcSwapOption::new(tls),
            closing: CancellationToken::new(),
            max_message_bytes: settings.limits.max_message_bytes.get() as usize,
            scrape: Box::new(move || exporter::render(&recorder)),
        });

        let addresses = [grpc.address, http.address];
        let max_connections = settings.limits.max_connections.get() as usize;
        let mut listeners = JoinSet::new();
        listeners.spawn(grpc.serve(api.clone(), api::grpc_router(&api), max_connections));
        listeners.spawn(http.serve(api.clone(), api::http_router(&api), max_connections));
        let mut daemon = Self { addresses, settings, api, tasks, listeners, sinks: JoinSet::new() };
        daemon.run_sinks(sinks)?;
        let models = daemon.engine().models().len();
        tracing::info!(grpc = %addresses[0], http = %addresses[1], store = %daemon.settings.store, models, "listening");
        Ok(daemon)
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.api.engine
    }

    /// Resolves if a task has died. The daemon should then exit, to be restarted in a known state.
    pub async fn crashed(&mut self) -> anyhow::Error {
        anyhow::anyhow!("a task of the daemon ended: {:?}", self.tasks.join_next().await)
    }

    /// Swaps in new models, credentials, certificates, routes and sinks: all of them or none.
    pub async fn reload(&mut self, sources: &Sources) -> Result<()> {
        let result = self.try_reload(sources.clone()).await;
        counter!("probewise_reloads_total", "result" => if result.is_ok() { "success" } else { "failure" })
            .increment(1);
        gauge!("probewise_last_reload_successful").set(f64::from(result.is_ok()));
        result
    }

    async fn try_reload(&mut self, sources: Sources) -> Result<()> {
        crate::tls::forget_system_authorities();
        let settings = spawn_blocking(move || sources.read()).await??;
        settings.check_exposure(self.addresses)?;
        ensure!(settings.tls.is_some() == self.settings.tls.is_some(), "turning TLS on or off takes a restart");
        let Setup { models, warnings, remarks, access, tls, sinks } = load(&settings).await?;
        bounds::export(&self.engine().set_models(models).await?);
        log_warnings(&warnings, &remarks);
        self.api.access.send_replace(Arc::new(access));
        self.api.tls.store(tls);
        self.api.routes.store(Arc::new(settings.routes.clone()));
        self.engine().subscriptions().set(sinks.iter().map(Sink::subscription).collect());
        if settings.fixed() != self.settings.fixed() {
            tracing::warn!("addresses, store, logging, dispatch, limits and retention change only with a restart");
        }
        self.settings.public_url = settings.public_url;
        self.run_sinks(sinks)
    }

    pub async fn stop(self) {
        let forget = self.settings.store == Location::Memory;
        self.engine().shut_down(self.settings.drain, forget).await;
        self.api.closing.cancel();
        let _ =
            tokio::time::timeout(FAREWELL, async { (self.listeners.join_all().await, self.sinks.join_all().await) })
                .await;
    }

    /// Where people reach the pages.
    pub fn public_url(&self) -> Result<Url> {
        self.settings.url_of_pages(self.addresses[1])
    }

    fn run_sinks(&mut self, sinks: Vec<Sink>) -> Result<()> {
        let public_url = self.public_url()?;
        self.sinks = sinks
            .into_iter()
            .map(|sink| sink.run(self.api.engine.clone(), public_url.clone(), self.api.closing.clone()))
            .collect();
        Ok(())
    }
}

async fn load(settings: &Settings) -> Result<Setup> {
    let settings = settings.clone();
    spawn_blocking(move || Setup::load(&settings)).await?
}

fn log_warnings(warnings: &[Diagnostic], remarks: &[String]) {
    remarks.iter().for_each(|remark| tracing::warn!("{remark}"));
    for Diagnostic { file, line, message, hint, .. } in warnings {
        tracing::warn!(file, line, hint, "{message}");
    }
}
