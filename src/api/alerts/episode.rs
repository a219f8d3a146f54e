//! Which incident an alert is about. Each time that it starts to fire, it has one incident, however often it is
//! delivered, to whichever replica, and by however many Prometheus servers.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, SystemTime};

use super::payload::Alert;
use crate::store::{Episode, Store, StoreError, Timestamp};

/// Servers that evaluate one rule see it start up to an interval apart, which is a minute by default.
const SAME_START: Duration = Duration::from_secs(120);

/// The key of each alert's incident, once the store has noted the alerts.
pub async fn keys(store: &dyn Store, alerts: &[&Alert]) -> Result<Vec<String>, StoreError> {
    let mut keys = vec![String::new(); alerts.len()];
    let mut left = Vec::from_iter(0..alerts.len());
    // In each round, the first alert of each fingerprint gets through, unless another delivery does.
    while !left.is_empty() {
        let mut seen = HashSet::new();
        let round: Vec<usize> = left.extract_if(.., |place| seen.insert(&alerts[*place].fingerprint)).collect();
        let known = store.episodes(seen.into_iter().cloned().collect()).await?;
        let known: HashMap<&str, &Episode> = known.iter().map(|episode| (&*episode.fingerprint, episode)).collect();
        let mut changes = Vec::new();
        for place in round {
            let (key, change) = follow(alerts[place], known.get(&*alerts[place].fingerprint).copied());
            keys[place] = key;
            changes.extend(change.map(|change| (place, change)));
        }
        if !changes.is_empty() {
            let stored = store.advance_episodes(changes.iter().map(|(_, change)| change.clone()).collect()).await?;
            left.extend(
                changes.iter().filter(|(_, change)| !stored.contains(&change.fingerprint)).map(|(place, _)| place),
            );
            left.sort_unstable();
        }
    }
    Ok(keys)
}

/// The key that `alert` is about, and what its episode becomes if that changes.
fn follow(alert: &Alert, known: Option<&Episode>) -> (String, Option<Episode>) {
    let version = known.map_or(1, |known| known.version + 1);
    let plain_key = format!("alertmanager/{}/{}", alert.fingerprint, alert.starts_at);
    let becomes = |key: String, starts_at: &str| {
        let fingerprint = alert.fingerprint.clone();
        let starts_at = starts_at.to_owned();
        let is_resolved = !alert.is_firing();
        (key.clone(), Some(Episode { fingerprint, version, key, starts_at, is_resolved, noted_at: Timestamp::now() }))
    };
    let Some(known) = known else { return becomes(plain_key, &alert.starts_at) };
    let starts = parse(&alert.starts_at).zip(parse(&known.starts_at));
    let is_other = alert.starts_at != known.starts_at;
    let starts_later = |by| starts.map_or(is_other, |(start, known)| start > known + by);
    let starts_much_earlier = starts.is_some_and(|(start, known)| start + SAME_START < known);
    match (alert.is_firing(), known.is_resolved) {
        (true, false) if !starts_later(SAME_START) => (known.key.clone(), None),
        (true, _) if starts_later(Duration::ZERO) || starts_much_earlier => becomes(plain_key, &alert.starts_at),
        // The plain key may belong to the episode that has just been resolved.
        (true, _) => becomes(format!("{plain_key}/{version}"), &known.starts_at),
        (false, _) if ended_before(alert, known) => (plain_key, None),
        (false, true) => (known.key.clone(), None),
        (false, false) => becomes(known.key.clone(), &known.starts_at),
    }
}

fn ended_before(alert: &Alert, known: &Episode) -> bool {
    let Some((start, known)) = parse(&alert.starts_at).zip(parse(&known.starts_at)) else { return false };
    match alert.ends_at.as_deref().and_then(parse) {
        Some(end) => start < known && end <= known,
        None => start + SAME_START < known,
    }
}

/// RFC 3339, with any offset.
fn parse(time: &str) -> Option<SystemTime> {
    let Some((local, offset)) =
        time.split_at_checked(time.len().checked_sub(6)?).filter(|(_, offset)| offset.starts_with(['+', '-']))
    else {
        return humantime::parse_rfc3339(time).ok();
    };
    let (hours, minutes) = offset[1..].split_once(':')?;
    let shift = Duration::from_secs(60 * (60 * hours.parse::<u64>().ok()? + minutes.parse::<u64>().ok()?));
    let local = humantime::parse_rfc3339_weak(local).ok()?;
    if offset.starts_with('+') { local.checked_sub(shift) } else { local.checked_add(shift) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Memory;

    /// Each delivery is `+` or `-`, a start, and perhaps an end. Each incident gets a letter.
    async fn incidents(deliveries: &str) -> String {
        let time = |time: &str| format!("2026-01-01T{time}{}", if time.contains('+') { "" } else { "Z" });
        let alert = |delivery: &str| Alert {
            status: if delivery.starts_with('+') { "firing" } else { "resolved" }.into(),
            starts_at: time(delivery[1..].split('/').next().unwrap()),
            ends_at: delivery.split_once('/').map(|(_, end)| time(end)),
            fingerprint: "f".into(),
            ..Alert::default()
        };
        let alerts = Vec::from_iter(deliveries.split(' ').map(alert));
        let mut seen = indexmap::IndexSet::new();
        let keys = keys(&Memory::default(), &Vec::from_iter(&alerts)).await.unwrap();
        keys.into_iter().map(|key| char::from(b'a' + seen.insert_full(key).0 as u8)).collect()
    }

    #[tokio::test]
    async fn one_spell_of_firing_has_one_incident() {
        for (deliveries, expected) in [
            ("+10:00:00 +10:00:00 -10:00:00 -10:00:00", "aaaa"),
            ("+10:00:00 +10:00:45.5 +09:00:00 +12:01:00+02:00 -10:00:45.5", "aaaaa"),
            ("+10:00:00 -10:00:00 +10:00:00 +10:00:00 -10:00:00 +10:00:00", "aabbbc"),
            ("+10:00:00 -10:00:00 +10:00:30 -10:00:00/10:00:20 -10:00:30/10:00:40", "aabab"),
            ("+10:00:00 +11:00:00 +10:00:00 -10:00:00", "abba"),
            ("+18:00:00 -18:00:00 +10:00:00 -10:00:00 +11:00:00 -11:00:00 +10:00:00", "aabbccb"),
            ("-10:00:00 +10:00:00", "ab"),
        ] {
            assert_eq!(incidents(deliveries).await, expected, "{deliveries}");
        }
    }
}
