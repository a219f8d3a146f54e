//! One connection to PostgreSQL that is made again whenever it breaks.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, Notify};
use tokio::task::AbortHandle;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres::{AsyncMessage, Client, Config, Row};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::store::{PostgresSettings, StoreError};
use crate::{secret, tls};

/// A database that is silent for this long counts as gone.
const PATIENCE: Duration = Duration::from_secs(10);

/// Where and how to connect.
#[derive(Clone)]
pub struct Target {
    config: Config,
    tls: MakeRustlsConnect,
}

impl Target {
    pub fn new(url: &str, settings: &PostgresSettings) -> Result<Self, StoreError> {
        let unusable = |error: &dyn std::error::Error| StoreError::Unavailable(crate::text::causes(error));
        let mut config = parse(url).map_err(|error| unusable(&error))?;
        if let Some(path) = &settings.password_file {
            config.password(secret::read(path).map_err(|error| unusable(&error))?.expose());
        }
        // Certificates are always verified, so libpq's default of trying TLS unverified has no
        // counterpart. Unless the URL says otherwise, TLS is required beyond this machine.
        if config.get_ssl_mode() == SslMode::Prefer {
            let is_near = config.get_hosts().iter().all(is_local)
                && config.get_hostaddrs().iter().all(|address| address.is_loopback());
            let plain = settings.ca_file.is_none() && is_near;
            config.ssl_mode(if plain { SslMode::Disable } else { SslMode::Require });
        }
        config.application_name("probewise").connect_timeout(Duration::from_secs(3));
        config.keepalives_idle(PATIENCE).tcp_user_timeout(PATIENCE);
        let files = tls::ClientFiles { ca_file: settings.ca_file.clone(), ..Default::default() };
        Ok(Self { config, tls: MakeRustlsConnect::new(files.rustls().map_err(|error| unusable(&error))?) })
    }
}

fn parse(url: &str) -> Result<Config, tokio_postgres::Error> {
    url.replace("sslmode=verify-full", "sslmode=require").replace("sslmode=verify-ca", "sslmode=require").parse()
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => tls::is_loopback(name),
        Host::Unix(_) => true,
    }
}

/// A URL's host and database, for logs.
pub fn describe(url: &str) -> String {
    let Ok(config) = parse(url) else { return "an invalid URL".to_owned() };
    let host = match config.get_hosts().first() {
        Some(Host::Tcp(name)) => name.clone(),
        Some(Host::Unix(path)) => path.display().to_string(),
        None => String::new(),
    };
    format!("{host}:{}/{}", config.get_ports().first().unwrap_or(&5432), config.get_dbname().unwrap_or(""))
}

pub struct Link {
    target: Target,
    session: Mutex<Option<Arc<Session>>>,
    /// Woken by notifications, except those that carry this payload.
    listener: Option<(Arc<Notify>, String)>,
}

struct Session {
    client: Client,
    driver: AbortHandle,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl Link {
    pub fn new(target: Target, listener: Option<(Arc<Notify>, String)>) -> Self {
        Self { target, session: Mutex::default(), listener }
    }

    /// Runs one statement. After an error it may or may not have been committed.
    pub async fn query(&self, statement: &str, parameters: &[&(dyn ToSql + Sync)]) -> Result<Vec<Row>, StoreError> {
        let session = self.session().await?;
        session.finish(session.client.query(statement, parameters)).await
    }

    /// Runs several statements as one transaction, in one message.
    pub async fn script(&self, statements: &str) -> Result<(), StoreError> {
        let session = self.session().await?;
        session.finish(session.client.batch_execute(statements)).await
    }

    async fn session(&self) -> Result<Arc<Session>, StoreError> {
        let connect = async {
            let mut slot = self.session.lock().await;
            match &*slot {
                Some(session) if !session.client.is_closed() => Ok(session.clone()),
                _ => Ok(slot.insert(Arc::new(self.connect().await?)).clone()),
            }
        };
        tokio::time::timeout(PATIENCE, connect).await.unwrap_or_else(|_| Err(silent()))
    }

    async fn connect(&self) -> Result<Session, StoreError> {
        let (client, mut connection) = self.target.config.connect(self.target.tls.clone()).await?;
        let listener = self.listener.clone();
        let driver = tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|context| connection.poll_message(context)).await {
                if let (AsyncMessage::Notification(note), Some((wake, own))) = (message, &listener)
                    && note.payload() != own
                {
                    wake.notify_one();
                }
            }
        });
        let session = Session { client, driver: driver.abort_handle() };
        let listen = if self.listener.is_some() { "LISTEN probewise" } else { "" };
        let setup = format!("SET search_path = probewise; SET statement_timeout = '8s'; SET jit = off; {listen}");
        session.client.batch_execute(&setup).await?;
        Ok(session)
    }
}

impl Session {
    async fn finish<T>(&self, work: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T, StoreError> {
        let Ok(result) = tokio::time::timeout(PATIENCE, work).await else {
            self.driver.abort();
            return Err(silent());
        };
        // After a failover, the old primary may still answer, as a standby.
        if result.as_ref().is_err_and(|error| error.code() == Some(&SqlState::READ_ONLY_SQL_TRANSACTION)) {
            self.driver.abort();
        }
        Ok(result?)
    }
}

fn silent() -> StoreError {
    StoreError::Unavailable(format!("no answer from the database in {PATIENCE:?}"))
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        match error.as_db_error() {
            Some(error) if *error.code() == SqlState::DISK_FULL => Self::Full,
            // The detail is left out, because it can quote whole rows.
            Some(error) => Self::Unavailable(error.message().to_owned()),
            None => Self::Unavailable(crate::text::causes(&error)),
        }
    }
}
