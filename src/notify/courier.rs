//! Takes one sink's notices from the store to its receiver, at a pace that the receiver accepts.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use metrics::counter;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::gather::{Gathering, Waiting};
use crate::engine::{Engine, Subscription};
use crate::store::{Notice, Record};

/// What one delivery may take.
pub const TIMEOUT: Duration = Duration::from_secs(10);
/// A notice that was claimed by a daemon that then died is due again this much later than it could be sent.
const SPARE: Duration = Duration::from_secs(2);
/// Messages sent at once, and messages lined up where they go one by one.
const BATCH: usize = 32;
const PACED_BATCH: usize = 4;
/// Retries start at 1 s and double up to this. With [`MAX_ATTEMPTS`] they go on for about a day.
const LONGEST_RETRY: Duration = Duration::from_secs(300);
const MAX_ATTEMPTS: u32 = 300;
/// From this attempt on, about half a minute after the first, one member of a cluster is enough, and a message that
/// is refused makes way for those behind it.
const PARTIAL_ATTEMPTS: u32 = 6;
/// A receiver that asks for a longer wait is tried again all the same, since the news is of an outage.
const LONGEST_SILENCE: Duration = Duration::from_secs(3_600);
/// How often the store is asked for notices that are ours under an earlier address.
const LOOK_AROUND: Duration = Duration::from_secs(10);

pub trait Receiver: Sync {
    /// Sends one message within [`TIMEOUT`]. `alike` are all the endings that it stands for.
    fn deliver(&self, ending: Arc<Record>, alike: &[Waiting]) -> impl Future<Output = Result<(), Undelivered>> + Send;
}

#[derive(Debug, thiserror::Error)]
pub enum Undelivered {
    #[error("{0}")]
    Failed(String),
    /// The receiver objects to this very message.
    #[error("{0}")]
    Refused(String),
    /// The receiver wants nothing more for a while.
    #[error("{0}")]
    Busy(String, Duration),
    /// Some members of a cluster took it.
    #[error("{0}")]
    Partly(String),
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Pace {
    /// How long the ending of an alert waits for others like it.
    pub group_wait: Duration,
    /// The least time between two messages.
    pub gap: Duration,
}

pub struct Courier<R> {
    engine: Arc<Engine>,
    subscription: Subscription,
    receiver: R,
    gap: Duration,
    addresses: Vec<Arc<str>>,
    looked_around_at: Option<Instant>,
    gathering: Gathering,
    /// Each is one message.
    due: VecDeque<Vec<Waiting>>,
    /// The end of the last message, or of the silence that its answer asked for.
    silent_until: Instant,
}

impl<R: Receiver> Courier<R> {
    pub fn new(engine: Arc<Engine>, subscription: Subscription, receiver: R, pace: Pace) -> Self {
        Self {
            engine,
            addresses: vec![subscription.address()],
            subscription,
            receiver,
            gap: pace.gap,
            looked_around_at: None,
            gathering: Gathering::new(pace.group_wait),
            due: VecDeque::new(),
            silent_until: Instant::now(),
        }
    }

    /// Delivers notices, and once the engine has `stopped`, those that are due.
    pub async fn run(mut self, stopped: CancellationToken) {
        ["delivered", "failed", "dropped"].into_iter().for_each(|outcome| self.count(outcome, 0));
        loop {
            stopped.run_until_cancelled(sleep_until(self.silent_until + self.gap)).await;
            let is_last = stopped.is_cancelled();
            if is_last {
                // There is no time for pacing, and a short burst is tolerated.
                self.gap = Duration::ZERO;
                sleep_until(self.silent_until).await;
            }
            let is_drained = self.due.len() < self.batch() && self.collect().await;
            self.due.extend(self.gathering.take(Instant::now(), is_last && is_drained));
            self.send_due().await;
            if is_drained && self.due.is_empty() {
                if is_last {
                    return;
                }
                let woken = stopped.run_until_cancelled(self.subscription.wake.notified());
                let _ = timeout(Duration::from_secs(1), woken).await;
            }
        }
    }

    fn batch(&self) -> usize {
        if self.gap.is_zero() { BATCH } else { PACED_BATCH }
    }

    /// Claims notices that are due, and returns whether those were all.
    async fn collect(&mut self) -> bool {
        self.look_around().await;
        let engine = self.engine.clone();
        let mut is_drained = true;
        let patience = SPARE + self.gathering.longest() + self.gap * 2 * PACED_BATCH as u32;
        for address in self.addresses.clone() {
            let hold = patience + SPARE + TIMEOUT;
            // The hold may begin long before the answer comes.
            let send_by = Instant::now() + patience;
            let notices = engine.store().claim_notices(&address, self.batch(), hold).await.unwrap_or_default();
            is_drained &= notices.len() < self.batch();
            for notice in notices {
                let record = if self.gathering.is_off() { None } else { engine.stored(notice.incident).await.ok() };
                let alone = self.gathering.add(notice, record.as_deref(), send_by, Instant::now());
                self.due.extend(alone.map(|waiting| vec![waiting]));
            }
        }
        is_drained
    }

    async fn look_around(&mut self) {
        if self.looked_around_at.is_some_and(|then| then.elapsed() < LOOK_AROUND) {
            return;
        }
        let Ok(waiting) = self.engine.store().waiting_sinks().await else { return };
        let own = self.subscription.address();
        let is_ours =
            |address: &Arc<str>| self.engine.subscriptions().sink_at(address).as_ref() == Some(&self.subscription.sink);
        self.addresses = waiting.into_iter().map(|(address, _)| address).filter(|a| *a != own && is_ours(a)).collect();
        self.addresses.push(own);
        self.looked_around_at = Some(Instant::now());
    }

    async fn send_due(&mut self) {
        // Any replica may soon claim a notice that has been kept too long, so it is left for that.
        self.due.retain_mut(|group| {
            group.retain(|waiting| Instant::now() <= waiting.send_by);
            !group.is_empty()
        });
        let count = if self.gap.is_zero() { self.due.len() } else { self.due.len().min(1) };
        let groups: Vec<_> = self.due.drain(..count).collect();
        let silences = join_all(groups.iter().map(|group| self.attempt(group))).await;
        if let Some(silence) = silences.into_iter().max() {
            self.silent_until = Instant::now() + silence;
        }
    }

    /// Sends one message for `group`, and returns for how long the receiver wants no other.
    async fn attempt(&self, group: &[Waiting]) -> Duration {
        let Notice { incident, attempts, .. } = group[0].notice;
        // From the store, which has the ending whatever this replica thinks is running.
        let delivered = match self.engine.stored(incident).await {
            // Another replica may have sent it by now, and what follows it too.
            Ok(_) if group.iter().any(|waiting| Instant::now() > waiting.send_by + SPARE) => return Duration::ZERO,
            Ok(ending) => self.receiver.deliver(ending, group).await,
            Err(error) => Err(Undelivered::Failed(error.to_string())),
        };
        let (silence, most) = match &delivered {
            Err(Undelivered::Busy(_, silence)) => (LONGEST_SILENCE.min(*silence), MAX_ATTEMPTS),
            Err(Undelivered::Partly(_)) => (Duration::ZERO, PARTIAL_ATTEMPTS),
            Err(Undelivered::Refused(_)) if self.may_hold_up_others(&group[0].notice).await => {
                (Duration::ZERO, PARTIAL_ATTEMPTS)
            }
            _ => (Duration::ZERO, MAX_ATTEMPTS),
        };
        if let Err(error) = &delivered {
            let sink = &*self.subscription.sink;
            let gives_up = attempts >= most;
            tracing::warn!(sink, %incident, attempt = attempts, gives_up, error = error.to_string(), "a notification failed");
        }
        // Spreads the retries out, and keeps a group together.
        let jitter = 0.75 + f64::from(incident.as_bytes()[15]) / 1_024.0;
        for Waiting { notice, .. } in group {
            let wait = Duration::from_secs(1 << notice.attempts.saturating_sub(1).min(16)).min(LONGEST_RETRY);
            let (outcome, retry_in) = match delivered {
                Err(_) if notice.attempts < most => ("failed", Some(wait.mul_f64(jitter).max(silence))),
                Ok(()) | Err(Undelivered::Partly(_)) => ("delivered", None),
                Err(_) => ("dropped", None),
            };
            self.count(outcome, 1);
            // If this fails, the notice comes up again when its claim ends.
            let _ = self.engine.store().settle_notice(notice, retry_in).await;
        }
        silence
    }

    async fn may_hold_up_others(&self, notice: &Notice) -> bool {
        let waiting = self.engine.store().waiting_sinks().await.unwrap_or_default();
        notice.lane.is_some() && waiting.iter().any(|(address, count)| *address == notice.sink && *count > 1)
    }

    fn count(&self, outcome: &'static str, notices: u64) {
        let sink = self.subscription.sink.clone();
        counter!("probewise_notifications_total", "sink" => sink, "outcome" => outcome).increment(notices);
    }
}
