//! Keeps the load on the agent's own host from being taken for a target's slowness.
//!
//! Two things are measured: for how long the agent was kept from running while it waited, and how much
//! longer work takes on this host just now. The second is what slows a program that a check starts.

use std::time::{Duration, Instant};

use crate::probes::job::Job;

/// How often the agent looks at its own clock while it waits, and how late a timer may be on an idle host.
const TICK: Duration = Duration::from_millis(10);
const SLACK: Duration = Duration::from_millis(3);
/// How long one measurement of the slowdown computes. A scheduler gives a newcomer a turn of some 3 ms at once,
/// so a much shorter one would see no load.
const SAMPLE: Duration = Duration::from_millis(30);
/// A thread that looks at the clock in a loop was not running, if two looks are further apart than this.
const GAP: Duration = Duration::from_micros(200);
/// Checks that end within this time share one measurement, so that measuring is no load of its own.
const FRESH: Duration = Duration::from_millis(100);

/// Runs `work`, and takes the time for which this process was kept from running off that at the target.
pub async fn discounting_stalls<T>(work: impl Future<Output = T>, job: &Job<'_>) -> T {
    let mut work = std::pin::pin!(work);
    loop {
        let started = Instant::now();
        let done = tokio::time::timeout(TICK, &mut work).await;
        job.discount(started.elapsed().saturating_sub(TICK + SLACK));
        if let Ok(value) = done {
            return value;
        }
    }
}

/// A measurement that takes this many times as long as it should shows by itself that the host is busy.
const HELD_UP: u32 = 5;

/// How many times as long as on an idle host work takes now. It is infinite if measuring that is itself held up
/// for long. With too little `patience` to tell, it is as it was last measured.
pub async fn slowdown(patience: Duration) -> f64 {
    static LATEST: tokio::sync::Mutex<Option<(Instant, f64)>> = tokio::sync::Mutex::const_new(None);
    let measure = async {
        let mut latest = LATEST.lock().await;
        if latest.is_none_or(|(at, _)| at.elapsed() > FRESH) {
            let slowdown = tokio::task::spawn_blocking(sample).await.ok()?;
            *latest = Some((Instant::now(), slowdown));
        }
        latest.map(|(_, slowdown)| slowdown)
    };
    match tokio::time::timeout(patience, measure).await.ok().flatten() {
        Some(slowdown) => slowdown,
        None if patience > HELD_UP * SAMPLE => f64::INFINITY,
        None => LATEST.try_lock().ok().and_then(|latest| *latest).map_or(1.0, |(_, slowdown)| slowdown),
    }
}

/// Computes for a moment, and returns the time that passed over the time that this thread was running. That
/// covers other processes, a container's quota, a low priority and a hypervisor alike.
fn sample() -> f64 {
    let started = Instant::now();
    let mut last_look = started;
    let mut running = GAP;
    while last_look - started < SAMPLE {
        let now = Instant::now();
        if now - last_look < GAP {
            running += now - last_look;
        }
        last_look = now;
    }
    (last_look - started).div_duration_f64(running).max(1.0)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use super::*;
    use crate::common::subject::Subject;
    use crate::probes::allow::Allowed;

    #[tokio::test]
    async fn a_stall_of_our_own_is_not_the_targets_time() {
        let subject = Subject::default();
        let allowed = Allowed::new(Vec::new());
        let job = Job::new("p", "", &subject, Duration::from_millis(300), &allowed);
        let frozen = async {
            job.reach_target();
            tokio::task::yield_now().await;
            std::thread::sleep(Duration::from_millis(400));
        };
        discounting_stalls(frozen, &job).await;
        assert!(!job.has_waited_for_target(), "{:?}", job.time_at_target());
    }

    #[test]
    fn rivals_for_the_processor_show_as_a_slowdown() {
        let is_over = AtomicBool::new(false);
        let rivals = 8 * std::thread::available_parallelism().unwrap().get();
        let worst = std::thread::scope(|scope| {
            (0..rivals).for_each(|_| {
                _ = scope.spawn(|| {
                    while !is_over.load(Relaxed) {
                        std::hint::spin_loop()
                    }
                })
            });
            let worst = (0..5).map(|_| sample()).fold(0.0, f64::max);
            is_over.store(true, Relaxed);
            worst
        });
        assert!(worst > 2.0, "{worst}");
    }
}
