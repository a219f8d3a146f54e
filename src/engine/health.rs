//! Whether the daemon should be given work.

use parking_lot::Mutex;

use crate::store::StoreError;

#[derive(Default)]
pub struct Health(Mutex<Troubles>);

#[derive(Default)]
struct Troubles {
    stopping: bool,
    /// Cleared by the next write that works.
    writing: Option<StoreError>,
    /// Cleared by the next renewal of the lease.
    lease: Option<StoreError>,
    /// Stays until a restart: a store that has read back wrong once is not to be trusted.
    damage: Option<StoreError>,
}

impl Health {
    /// Why the store cannot take new incidents, if so.
    pub fn store_trouble(&self) -> Option<StoreError> {
        let troubles = self.0.lock();
        troubles.damage.as_ref().or(troubles.writing.as_ref()).or(troubles.lease.as_ref()).cloned()
    }

    pub fn is_stopping(&self) -> bool {
        self.0.lock().stopping
    }

    pub fn is_writing(&self) -> bool {
        self.0.lock().writing.is_none()
    }

    pub fn stop(&self) {
        self.0.lock().stopping = true;
    }

    pub fn wrote(&self, error: Option<&StoreError>) {
        error.inspect(|error| self.saw(error));
        update(&mut self.0.lock().writing, error, "writing to the store");
    }

    pub fn renewed(&self, error: Option<&StoreError>) {
        update(&mut self.0.lock().lease, error, "renewing the lease");
    }

    /// Notes an error from any use of the store.
    pub fn saw(&self, error: &StoreError) {
        if matches!(error, StoreError::Damaged(_)) {
            update(&mut self.0.lock().damage, Some(error), "using the store");
        }
    }
}

/// Logs changes only, so that an outage makes two lines however long it lasts.
fn update(trouble: &mut Option<StoreError>, error: Option<&StoreError>, what: &str) {
    match (&trouble, error) {
        (None, Some(error)) => tracing::error!(%error, "{what} failed"),
        (Some(_), None) => tracing::info!("{what} works again"),
        _ => {}
    }
    *trouble = error.cloned();
}
