//! One connection to PostgreSQL that is made again whenever it breaks.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::{Mutex, Notify};
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::types::ToSql;
use tokio_postgres::{AsyncMessage, Client, Config, Row};
use tokio_util::task::AbortOnDropHandle;

use super::target::{PATIENCE, Target};
use crate::common::text;
use crate::store::StoreError;
use crate::tls;

type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

/// What the links of one store have in common.
pub struct Server {
    target: Target,
    /// Rises when a host turns out to be no primary any more. Every link then looks for the new one.
    switchovers: AtomicU64,
    /// The host that last took a login. It is tried first, so that a frozen one costs its timeout only once.
    favourite: AtomicUsize,
}

pub struct Link {
    server: Arc<Server>,
    session: Mutex<Option<Arc<Session>>>,
    /// Woken by notifications, except those that carry this payload.
    listener: Option<(Arc<Notify>, String)>,
}

struct Session {
    client: Client,
    driver: AbortOnDropHandle<()>,
    switchovers: u64,
}

impl Server {
    pub fn new(target: Target) -> Arc<Self> {
        Arc::new(Self { target, switchovers: AtomicU64::new(0), favourite: AtomicUsize::new(0) })
    }
}

impl Link {
    pub fn new(server: &Arc<Server>, listener: Option<(Arc<Notify>, String)>) -> Self {
        Self { server: server.clone(), session: Mutex::default(), listener }
    }

    /// Runs one statement.
    pub async fn query(&self, statement: &str, parameters: Parameters<'_>) -> Result<Vec<Row>, StoreError> {
        self.decode(statement, parameters, Ok).await
    }

    /// Runs one statement, and decodes each row as it comes, so that large ones are not all held at once.
    pub async fn decode<T>(
        &self,
        statement: &str,
        parameters: Parameters<'_>,
        decode: impl Fn(Row) -> Result<T, StoreError>,
    ) -> Result<Vec<T>, StoreError> {
        let session = self.session().await?;
        let rows = async {
            let rows = session.client.query_raw(statement, parameters.iter().copied()).await?;
            rows.map(|row| row.map(&decode)).try_collect::<Vec<_>>().await
        };
        self.finish(&session, rows).await?.into_iter().collect()
    }

    /// Runs several statements as one transaction, in one message.
    pub async fn script(&self, statements: &str) -> Result<(), StoreError> {
        let session = self.session().await?;
        self.finish(&session, session.client.batch_execute(statements)).await
    }

    async fn session(&self) -> Result<Arc<Session>, StoreError> {
        let connect = async {
            let mut slot = self.session.lock().await;
            let switchovers = self.server.switchovers.load(SeqCst);
            match &*slot {
                Some(session) if !session.client.is_closed() && session.switchovers == switchovers => {
                    Ok(session.clone())
                }
                _ => Ok(slot.insert(Arc::new(self.connect_to_any(switchovers).await?)).clone()),
            }
        };
        let Target { configs, login_timeout, .. } = &self.server.target;
        let patience = PATIENCE.max(*login_timeout * (configs.len() as u32 + 1));
        tokio::time::timeout(patience, connect).await.unwrap_or_else(|_| Err(silent())).map_err(StoreError::Unavailable)
    }

    async fn connect_to_any(&self, switchovers: u64) -> Result<Session, String> {
        let Target { configs, login_timeout, .. } = &self.server.target;
        let mut reasons = Vec::new();
        for (place, config) in
            configs.iter().enumerate().cycle().skip(self.server.favourite.load(SeqCst)).take(configs.len())
        {
            match tokio::time::timeout(*login_timeout, self.connect(config, switchovers)).await {
                Ok(Ok(session)) => {
                    self.server.favourite.store(place, SeqCst);
                    return Ok(session);
                }
                Ok(Err(error)) => reasons.push(why_no_session(error)),
                Err(_) => reasons.push(format!("no answer from the database in {login_timeout:?}")),
            }
        }
        reasons.dedup();
        Err(reasons.join("; "))
    }

    async fn connect(&self, config: &Config, switchovers: u64) -> Result<Session, tokio_postgres::Error> {
        let (client, mut connection) = config.connect(self.server.target.tls.clone()).await?;
        let listener = self.listener.clone();
        let driver = AbortOnDropHandle::new(tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|context| connection.poll_message(context)).await {
                if let (AsyncMessage::Notification(note), Some((wake, own))) = (message, &listener)
                    && note.payload() != own
                {
                    wake.notify_one();
                }
            }
        }));
        let listen = if self.listener.is_some() { "LISTEN probewise" } else { "" };
        let setup = format!("SET search_path = probewise; SET statement_timeout = '8s'; SET jit = off; {listen}");
        client.batch_execute(&setup).await?;
        Ok(Session { client, driver, switchovers })
    }

    async fn finish<T>(
        &self,
        session: &Session,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, StoreError> {
        let Ok(result) = tokio::time::timeout(PATIENCE, work).await else {
            session.driver.abort();
            // The other links would each wait as long to find that their server is frozen.
            self.server.switchovers.fetch_max(session.switchovers + 1, SeqCst);
            return Err(StoreError::Unsure(silent()));
        };
        if result.as_ref().is_err_and(|error| error.code() == Some(&SqlState::READ_ONLY_SQL_TRANSACTION)) {
            self.server.switchovers.fetch_max(session.switchovers + 1, SeqCst);
        }
        Ok(result?)
    }
}

fn silent() -> String {
    format!("no answer from the database in {PATIENCE:?}")
}

fn why_no_session(error: tokio_postgres::Error) -> String {
    let words = error.as_db_error().map_or_else(|| text::causes(&error), |error| error.message().to_owned());
    let hint = match &words {
        words if words.contains("does not support TLS") => "; to do without, put `sslmode=disable` in the URL",
        words if words.contains("not valid for name") => "; to trust the authority alone, use `sslmode=verify-ca`",
        words if words.contains("peer certificate") => "; name its authority in `postgres.ca_file` or `sslrootcert`",
        _ => "",
    };
    tls::explain(&words) + hint
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(error) = error.as_db_error() else { return Self::Unsure(text::causes(&error)) };
        // The detail is left out, because it can quote whole rows.
        let message = error.message().to_owned();
        match error.code().code().get(..2) {
            _ if *error.code() == SqlState::DISK_FULL => Self::Full,
            // Bad data, a constraint, a limit on size, and a trigger's objection.
            Some("22" | "23" | "54" | "P0") => Self::Rejected(message),
            // Anything worse ends the session, perhaps just after a commit.
            _ if error.parsed_severity() == Some(Severity::Error) => Self::Unavailable(message),
            _ => Self::Unsure(message),
        }
    }
}
