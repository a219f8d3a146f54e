//! The SQL and the row format that SQLite and PostgreSQL have in common.

use std::fmt::Write;
use std::sync::Arc;

use uuid::Uuid;

use super::{Cutoff, Filter, FollowUp, Notice, PRUNE_BATCH, Record, StoreError, Summary, Timestamp, Topic};

pub const GET: &str = "SELECT body, epoch, follow_up FROM incidents WHERE id = $1";
pub const MODEL: &str = "SELECT source FROM models WHERE fingerprint = $1";
pub const WAITING_SINKS: &str = "SELECT sink, count(*) FROM notices GROUP BY sink";
pub const NOTICE_COLUMNS: &str = "incident, sink, topic, lane, place, attempts";
/// Holds for a row of `notices` unless an earlier one in its lane is waiting.
pub const IS_FIRST_IN_LANE: &str = "(lane IS NULL OR NOT EXISTS (
    SELECT 1 FROM notices AS earlier WHERE earlier.lane = notices.lane AND earlier.place < notices.place))";
pub const BOARD: &str = "SELECT board FROM watches WHERE model = $1";
pub const FOLLOWED_MODELS: &str = "SELECT model, count(*) FROM incidents WHERE is_followed GROUP BY model";
pub const MUTES: &str = "SELECT model, component, until FROM mutes WHERE until > $1 ORDER BY model, component";
pub const SET_MUTE: &str =
    "INSERT INTO mutes VALUES ($1, $2, $3) ON CONFLICT (model, component) DO UPDATE SET until = excluded.until";
pub const FORGET_MUTES: &str = "DELETE FROM mutes WHERE until <= $1";
pub const EPISODES: &str = "SELECT fingerprint, version, key, starts_at, is_resolved, noted_at FROM episodes";
/// Ends an insert into `episodes`.
pub const ADVANCE_EPISODE: &str = "
    ON CONFLICT (fingerprint) DO UPDATE SET version = excluded.version, key = excluded.key,
        starts_at = excluded.starts_at, is_resolved = excluded.is_resolved, noted_at = excluded.noted_at
    WHERE episodes.version + 1 = excluded.version";

/// A record as the columns that queries need, and the whole of it as JSON.
pub struct Row<'a> {
    pub id: String,
    pub record: &'a Record,
    /// The `cause` column: a verdict's causes, one to a line. No name holds a line break.
    pub causes: Option<String>,
    pub body: String,
    pub follow_up: Option<String>,
}

impl<'a> Row<'a> {
    pub fn new(record: &'a Record) -> Self {
        let body = serde_json::to_string(record).expect("a record has no map with keys that are not text");
        let causes = record.cause().map(|_| record.causes().collect::<Vec<_>>().join("\n"));
        let follow_up = (*record.follow_up != FollowUp::default()).then(|| encode_follow_up(&record.follow_up));
        Self { id: record.id.to_string(), record, causes, body, follow_up }
    }
}

/// The columns that a record is made from.
#[derive(Clone, Copy)]
pub struct Columns<'a> {
    pub body: &'a str,
    pub epoch: i64,
    pub follow_up: Option<&'a str>,
}

pub fn encode_follow_up(follow_up: &FollowUp) -> String {
    serde_json::to_string(follow_up).expect("a follow-up has no map")
}

pub fn decode(columns: Columns) -> Result<Arc<Record>, StoreError> {
    parse(columns).map(Arc::new)
}

/// Cuts a long list of readings out of the text, and counts them without decoding any. The marks that
/// it goes by hold quotes, which in a JSON string would be escaped.
pub fn decode_summary(columns: Columns) -> Result<Summary, StoreError> {
    /// In bytes. A list of readings that is shorter takes no time to parse.
    const LONG: usize = 8_192;
    let body = columns.body;
    let cut = || {
        let (before, rest) = body.split_once(r#","readings":["#)?;
        let (readings, after) = rest.split_once(r#"],"failures":["#).filter(|(readings, _)| readings.len() > LONG)?;
        Some((format!(r#"{before},"readings":[],"failures":[{after}"#), readings.matches(r#"{"probe":"#).count()))
    };
    match (body.len() > LONG).then(cut).flatten() {
        Some((rest, readings)) => Ok(Summary::without_readings(parse(Columns { body: &rest, ..columns })?, readings)),
        None => decode(columns).map(Summary::from),
    }
}

fn parse(Columns { body, epoch, follow_up }: Columns) -> Result<Record, StoreError> {
    let damaged = |error| StoreError::Damaged(format!("an incident: {error}"));
    let follow_up: FollowUp = follow_up.map(serde_json::from_str).transpose().map_err(damaged)?.unwrap_or_default();
    Ok(Record { epoch, follow_up: follow_up.into(), ..serde_json::from_str(body).map_err(damaged)? })
}

/// From the [`NOTICE_COLUMNS`].
pub fn notice(columns: (String, String, i64, Option<String>, i64, i64)) -> Result<Notice, StoreError> {
    let (incident, sink, topic, lane, place, attempts) = columns;
    let incident = incident.parse().map_err(|error| StoreError::Damaged(format!("a notice: {error}")))?;
    // One from a later version is at least a reason to say how the incident stands.
    let topic = Topic::ALL.into_iter().find(|&known| known as i64 == topic).unwrap_or(Topic::Reminder);
    Ok(Notice { incident, sink: sink.into(), topic, lane: lane.map(Arc::from), place, attempts: attempts as u32 })
}

/// A query for the [`Columns`], and its parameters. Only ids, states and numbers are written into it.
pub fn list(filter: &Filter, before: Option<Uuid>, limit: usize) -> (String, Vec<String>) {
    let mut query =
        format!("SELECT body, epoch, follow_up FROM incidents WHERE id < '{}'", before.unwrap_or(Uuid::max()));
    let mut parameters = Vec::new();
    let Filter { model, target, state, cause, key, active_since, confirmed, followed } = filter;
    for (column, value) in [("model", model), ("target", target), ("key", key)] {
        if let Some(value) = value {
            parameters.push(value.clone());
            let _ = write!(query, " AND {column} = ${}", parameters.len());
        }
    }
    if let Some(cause) = cause {
        // Unlike LIKE, `replace` has no wildcards, and heeds case in both databases.
        parameters.push(format!("\n{}\n", cause.replace('\n', "\r")));
        let lines = "('\n' || cause || '\n')";
        let _ = write!(query, " AND replace({lines}, ${}, '') <> {lines}", parameters.len());
    }
    query.extend(state.map(|state| format!(" AND state = '{}'", state.name())));
    query.extend(active_since.map(|since| format!(" AND (ended_at IS NULL OR ended_at >= {})", since.0)));
    query.extend(confirmed.then_some(" AND confirmed IS NOT NULL"));
    query.extend(followed.then_some(" AND is_followed"));
    (format!("{query} ORDER BY id DESC LIMIT {limit}"), parameters)
}

/// A query for the [`NOTICE_COLUMNS`].
pub fn notices(incidents: &[Uuid]) -> String {
    let ids: String = incidents.iter().map(|id| format!(", '{id}'")).collect();
    format!("SELECT {NOTICE_COLUMNS} FROM notices WHERE incident IN (''{ids})")
}

/// Finds its boundaries on the index of ids alone. That takes the running incidents to be among the
/// newest; where they are not, as many more ended ones stay for now. The sinks are its parameters.
pub fn prune(&Cutoff { expired, keep, settled, ref sinks }: &Cutoff) -> String {
    let sinks: String = (1..=sinks.len()).map(|number| format!(", ${number}")).collect();
    let newest_beyond = |count: usize| {
        let running = "(SELECT count(*) FROM incidents WHERE state = 'running')";
        format!("coalesce((SELECT id FROM incidents ORDER BY id DESC LIMIT 1 OFFSET {count} + {running}), '')")
    };
    let keep = keep.min(i32::MAX as usize);
    let surplus = newest_beyond(keep);
    let excess = newest_beyond(2 * keep);
    format!(
        "WITH boundary AS MATERIALIZED (SELECT {surplus} AS id)
        DELETE FROM incidents WHERE id IN (
            SELECT id FROM incidents
            WHERE id <= (SELECT CASE WHEN id > '{old}' THEN id ELSE '{old}' END FROM boundary)
              AND (ended_at < {expired} OR ended_at < {settled} AND id <= (SELECT id FROM boundary))
              AND (NOT is_followed AND NOT EXISTS (SELECT 1 FROM notices WHERE incident = incidents.id AND sink IN (''{sinks}))
                OR id <= {excess})
            ORDER BY id LIMIT {PRUNE_BATCH}
        )",
        old = expired.first_id(),
        expired = expired.0,
        settled = settled.0,
    )
}

/// Removes the texts that no daemon has wanted for a day and no incident refers to.
pub fn forget_models(now: Timestamp) -> String {
    format!(
        "DELETE FROM models WHERE wanted_at < {}
         AND NOT EXISTS (SELECT 1 FROM incidents WHERE incidents.fingerprint = models.fingerprint)",
        now.plus(-86_400.0).0
    )
}

pub fn forget_episodes(noted_before: Timestamp) -> String {
    format!(
        "DELETE FROM episodes WHERE noted_at < {}
         AND NOT EXISTS (SELECT 1 FROM incidents WHERE incidents.key = episodes.key)",
        noted_before.0
    )
}

/// The migrations that a store of format `found` still needs.
pub fn migrations_after(found: i64, all: &'static [&'static str]) -> Result<&'static [&'static str], StoreError> {
    usize::try_from(found).ok().and_then(|done| all.get(done..)).ok_or(StoreError::Newer { found, known: all.len() })
}
