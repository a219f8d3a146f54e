//! Watches and mutes in SQLite. The file has one daemon, which therefore has every watch.

use std::sync::Arc;

use async_trait::async_trait;
use rusqlite::{OptionalExtension, params};

use super::{Sqlite, add_notices};
use crate::store::{Mute, Notice, StoreError, Timestamp, WatchUpdate, Watches, WriteOutcome, sql};

#[async_trait]
impl Watches for Sqlite {
    async fn claim_watch(&self, model: &str, _may_take_over: bool) -> Result<Option<i64>, StoreError> {
        const VERSION: &str = "SELECT coalesce(max(version), 0) FROM watches WHERE model = ?";
        let model = model.to_owned();
        self.reader.run(move |db| Ok(db.prepare_cached(VERSION)?.query_row([model], |row| row.get(0))?)).await
    }

    async fn update_watch(&self, update: Arc<WatchUpdate>) -> Result<WriteOutcome, StoreError> {
        const RAISE: &str = "
            INSERT INTO watches VALUES (?1, ?2 + 1, ?3)
            ON CONFLICT DO UPDATE SET version = ?2 + 1, board = coalesce(?3, board) WHERE version = ?2";
        const FOLLOW: &str = "UPDATE incidents SET follow_up = ?2, is_followed = ?3 WHERE id = ?1";
        self.writer
            .run(move |db| {
                let transaction = db.transaction()?;
                if transaction.execute(RAISE, params![update.model, update.version, update.board])? == 0 {
                    return Ok(WriteOutcome::Refused);
                }
                for (id, follow_up) in &update.follow_ups {
                    let values = params![id.to_string(), sql::encode_follow_up(follow_up), follow_up.closure.is_none()];
                    transaction.prepare_cached(FOLLOW)?.execute(values)?;
                }
                add_notices(&transaction, &update.notices)?;
                transaction.commit()?;
                Ok(WriteOutcome::Applied)
            })
            .await
    }

    async fn board(&self, model: &str) -> Result<Option<String>, StoreError> {
        let model = model.to_owned();
        self.reader.run(move |db| Ok(db.query_row(sql::BOARD, [model], |row| row.get(0)).optional()?.flatten())).await
    }

    async fn followed_models(&self) -> Result<Vec<(Arc<str>, u64)>, StoreError> {
        let decode = |row: &rusqlite::Row| Ok((row.get(0)?, row.get::<_, i64>(1)? as u64));
        self.reader.run(move |db| db.prepare_cached(sql::FOLLOWED_MODELS)?.query_and_then([], decode)?.collect()).await
    }

    async fn add_notices(&self, notices: Vec<Notice>) -> Result<(), StoreError> {
        self.writer.run(move |db| Ok(add_notices(db, &notices)?)).await
    }

    async fn set_mute(&self, Mute { model, component, until }: Mute, now: Timestamp) -> Result<(), StoreError> {
        self.writer
            .run(move |db| {
                db.execute(sql::SET_MUTE, params![model, component, until.0])?;
                db.execute(sql::FORGET_MUTES, [now.0])?;
                Ok(())
            })
            .await
    }

    async fn mutes(&self, now: Timestamp) -> Result<Vec<Mute>, StoreError> {
        let decode = |row: &rusqlite::Row| {
            Ok(Mute { model: row.get(0)?, component: row.get(1)?, until: Timestamp(row.get(2)?) })
        };
        self.reader.run(move |db| db.prepare_cached(sql::MUTES)?.query_and_then([now.0], decode)?.collect()).await
    }
}
