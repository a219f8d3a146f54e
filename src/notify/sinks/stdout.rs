//! `stdout`: prints each message, for someone at a terminal or for a journal.

use std::io::Write;

use async_trait::async_trait;

use super::{Channel, Definition};
use crate::notify::courier::Undelivered;
use crate::notify::news::News;
use crate::notify::plain;
use crate::report::brief::Tone;
use crate::report::outage;
use crate::store::Timestamp;

pub(super) const DEFINITION: Definition = Definition {
    name: "stdout",
    build: |keys| match keys.keys().next() {
        None => Ok(Box::new(Stdout)),
        Some(key) => Err(format!("unknown field `{key}`")),
    },
};

/// About a screenful.
const MAX_LENGTH: usize = 2_000;

struct Stdout;

#[async_trait]
impl Channel for Stdout {
    async fn send(&self, news: &News) -> Result<(), Undelivered> {
        let sign =
            if news.is_recovery() { outage::farewell(&news.incident).0 } else { Tone::of(&news.incident) }.sign();
        let mut lines = vec![format!("{:#} {sign} {}", Timestamp::now(), plain::title(news))];
        lines.extend(plain::details(news));
        let link = Vec::from_iter((!news.is_recovery()).then(|| news.link.clone()));
        let text = plain::fitted(&lines, &link, MAX_LENGTH).replace('\n', "\n  ");
        // Whoever reads the other end of a pipe may not be reading.
        let printed = tokio::task::spawn_blocking(move || writeln!(std::io::stdout(), "{text}")).await;
        printed.unwrap_or_else(|error| Err(error.into())).map_err(|error| Undelivered::Failed(error.to_string()))
    }

    fn receiver(&self) -> String {
        "stdout".to_owned()
    }

    fn is_for_people(&self) -> bool {
        true
    }
}
