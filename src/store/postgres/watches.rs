//! Watches and mutes in PostgreSQL. A watch is held under its daemon's lease, and its version fences the writes of
//! earlier holders.

use std::sync::Arc;

use async_trait::async_trait;
use tokio_postgres::types::ToSql;

use super::{NoticeColumns, Postgres, column, in_ascii};
use crate::store::{Mute, Notice, StoreError, Timestamp, WatchUpdate, Watches, WriteOutcome, sql};

/// Takes the [`NoticeColumns`] as its first five parameters.
const ADD_NOTICES: &str = "
    INSERT INTO notices (incident, sink, topic, lane, place)
    SELECT * FROM unnest($1::text[], $2::text[], $3::bigint[], $4::text[], $5::bigint[]) AS wanted (incident)
    WHERE EXISTS (SELECT 1 FROM incidents WHERE id = wanted.incident)";

#[async_trait]
impl Watches for Postgres {
    async fn claim_watch(&self, model: &str, may_take_over: bool) -> Result<Option<i64>, StoreError> {
        const HELD: &str = "SELECT version FROM watches WHERE model = $1 AND owner = $2";
        // After a restart of the database, everyone gets one more lease to come back in.
        const TAKE: &str = "
            INSERT INTO watches (model, owner) VALUES ($1, $2)
            ON CONFLICT (model) DO UPDATE SET owner = $2, version = watches.version + 1
            WHERE $3 AND NOT EXISTS (
                SELECT 1 FROM leases WHERE leases.owner = watches.owner
                AND greatest(expires_at, pg_postmaster_start_time() + make_interval(secs => $4)) > now()
            )
            RETURNING version";
        self.take_out_lease().await?;
        let mut rows = self.adoptions.query(HELD, &[&model, &self.name]).await?;
        if rows.is_empty() {
            rows = self.adoptions.query(TAKE, &[&model, &self.name, &may_take_over, &self.lease.as_secs_f64()]).await?;
        }
        Ok(rows.first().map(|row| row.try_get(0)).transpose()?)
    }

    async fn update_watch(&self, update: Arc<WatchUpdate>) -> Result<WriteOutcome, StoreError> {
        let statement = format!(
            "WITH raised AS (
                UPDATE watches SET version = version + 1, board = coalesce($8, board)
                WHERE model = $6 AND version = $7 RETURNING 1
            ),
            followed AS (
                UPDATE incidents SET follow_up = new.follow_up, is_followed = new.is_followed
                FROM unnest($9::text[], $10::text[], $11::boolean[]) AS new (id, follow_up, is_followed)
                WHERE incidents.id = new.id AND incidents.id = ANY ($9) AND EXISTS (SELECT 1 FROM raised)
            ),
            noticed AS ({ADD_NOTICES} AND EXISTS (SELECT 1 FROM raised) ON CONFLICT DO NOTHING)
            SELECT 1 FROM raised"
        );
        let notices = NoticeColumns::of(&update.notices);
        let board = update.board.as_deref().map(in_ascii);
        let parameters: [&(dyn ToSql + Sync); 11] = [
            &notices.incidents,
            &notices.sinks,
            &notices.topics,
            &notices.lanes,
            &notices.places,
            &&*update.model,
            &update.version,
            &board,
            &column(&update.follow_ups, |(id, _)| id.to_string()),
            &column(&update.follow_ups, |(_, follow_up)| sql::encode_follow_up(follow_up)),
            &column(&update.follow_ups, |(_, follow_up)| follow_up.closure.is_none()),
        ];
        let raised = self.adoptions.query(&statement, &parameters).await?;
        Ok(if raised.is_empty() { WriteOutcome::Refused } else { WriteOutcome::Applied })
    }

    async fn board(&self, model: &str) -> Result<Option<String>, StoreError> {
        Ok(self.reads.decode(sql::BOARD, &[&model], |row| Ok(row.try_get(0)?)).await?.pop().flatten())
    }

    async fn followed_models(&self) -> Result<Vec<(Arc<str>, u64)>, StoreError> {
        let decode =
            |row: tokio_postgres::Row| Ok((row.try_get::<_, &str>(0)?.into(), row.try_get::<_, i64>(1)? as u64));
        self.reads.decode(sql::FOLLOWED_MODELS, &[], decode).await
    }

    async fn add_notices(&self, notices: Vec<Notice>) -> Result<(), StoreError> {
        let NoticeColumns { incidents, sinks, topics, lanes, places } = NoticeColumns::of(&notices);
        let statement = format!("{ADD_NOTICES} ON CONFLICT DO NOTHING");
        self.reads.query(&statement, &[&incidents, &sinks, &topics, &lanes, &places]).await.map(drop)
    }

    async fn set_mute(&self, Mute { model, component, until }: Mute, now: Timestamp) -> Result<(), StoreError> {
        self.reads.query(sql::SET_MUTE, &[&&*model, &&*component, &until.0]).await?;
        self.reads.query(sql::FORGET_MUTES, &[&now.0]).await.map(drop)
    }

    async fn mutes(&self, now: Timestamp) -> Result<Vec<Mute>, StoreError> {
        let decode = |row: tokio_postgres::Row| {
            let name = |place: usize| row.try_get::<_, &str>(place).map(Arc::from);
            Ok(Mute { model: name(0)?, component: name(1)?, until: Timestamp(row.try_get(2)?) })
        };
        self.reads.decode(sql::MUTES, &[&now.0], decode).await
    }
}
