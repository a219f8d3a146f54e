//! What the engine takes from the machine, so that the simulation can stand in for it.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;
use uuid::Uuid;

use crate::store::Timestamp;

pub trait Host: Send + Sync {
    fn now(&self) -> Timestamp;

    /// An id that sorts by the time.
    fn new_id(&self) -> Uuid;

    /// Runs `work` where it holds up no task.
    fn spawn(&self, work: Box<dyn FnOnce() + Send>);
}

impl dyn Host {
    /// Starts at once. The result is an error only if `work` panicked.
    pub fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> oneshot::Receiver<T> {
        let (reply, result) = oneshot::channel();
        self.spawn(Box::new(move || _ = reply.send(work())));
        result
    }
}

pub struct Machine;

impl Host for Machine {
    fn now(&self) -> Timestamp {
        Timestamp::now()
    }

    fn new_id(&self) -> Uuid {
        Uuid::now_v7()
    }

    fn spawn(&self, work: Box<dyn FnOnce() + Send>) {
        // Threads of their own, since a lowered priority cannot be raised again for the store's work.
        static THREADS: LazyLock<Runtime> = LazyLock::new(|| {
            let mut builder = Builder::new_current_thread();
            builder.thread_name("compute").on_thread_start(|| _ = rustix::process::nice(10));
            builder.build().expect("a runtime without drivers needs nothing that can fail")
        });
        THREADS.spawn_blocking(work);
    }
}
