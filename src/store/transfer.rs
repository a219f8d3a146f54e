//! Copies one store into another.

use std::collections::HashSet;

use super::{Filter, Notice, Store, StoreError, Timestamp, Write, WriteOutcome};

/// The incidents copied in one transaction, which bounds the memory.
const PAGE: usize = 500;

#[derive(Debug, Default, PartialEq, serde::Serialize)]
pub struct Copied {
    pub copied: usize,
    /// Incidents whose id or key the destination had already.
    pub skipped: usize,
}

/// Copies every incident with its model and waiting notices, and the mutes. It leaves the running ones free to be
/// adopted. Running it again copies only what is missing.
pub async fn copy(from: &dyn Store, to: &dyn Store) -> Result<Copied, StoreError> {
    let mut tally = Copied::default();
    let mut models = HashSet::new();
    let mut before = None;
    loop {
        let page = from.list(&Filter::default(), before, PAGE).await?;
        let Some(last) = page.last() else { break };
        before = Some(last.id);
        for record in &page {
            if models.insert(record.fingerprint.clone())
                && let Some(source) = from.model(&record.fingerprint).await?
            {
                to.keep_model(&record.fingerprint, source.into()).await?;
            }
        }
        let notices = from.notices(&page.iter().map(|record| record.id).collect::<Vec<_>>()).await?;
        let notices_of = |id| {
            // The versions of a watch start again, and later notices must still come after these.
            let earlier =
                |notice: &Notice| Notice { place: notice.place.saturating_add(i64::MIN / 2), ..notice.clone() };
            notices.iter().filter(|notice| notice.incident == id).map(earlier).collect()
        };
        let mut writes = Vec::new();
        for summary in &page {
            let record = match summary.whole() {
                None => from.get(summary.id).await?,
                whole => whole,
            };
            writes.extend(record.map(|record| Write::Open(record, notices_of(summary.id))));
        }
        for outcome in to.commit(writes.into()).await? {
            *if outcome == WriteOutcome::Applied { &mut tally.copied } else { &mut tally.skipped } += 1;
        }
    }
    let now = Timestamp::now();
    for mute in from.mutes(now).await? {
        to.set_mute(mute, now).await?;
    }
    to.release_lease().await?;
    Ok(tally)
}
