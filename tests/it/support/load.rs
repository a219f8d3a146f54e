//! Keeps daemons busy while they are mistreated, records what they said, and checks it afterwards.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::daemon::request;
use super::incident_service_client::IncidentServiceClient;
use super::*;

type Client = IncidentServiceClient<tonic::transport::Channel>;

#[derive(Clone, Default)]
pub struct Said {
    /// The id that each key was acknowledged with.
    pub opened: HashMap<String, String>,
    /// Every ending that a watcher was told of.
    pub ended: Vec<Incident>,
}

pub struct Load {
    pub said: Arc<Mutex<Said>>,
    openers: JoinSet<()>,
    _watchers: JoinSet<()>,
}

impl Load {
    /// The daemons must run the `noisy` reference model.
    pub fn start(daemons: &[&Daemon]) -> Self {
        let said = Arc::<Mutex<Said>>::default();
        let openers =
            daemons.iter().enumerate().map(|(lane, daemon)| open(daemon.client(), lane, said.clone())).collect();
        let _watchers = daemons.iter().map(|daemon| watch(daemon.client(), said.clone())).collect();
        Self { said, openers, _watchers }
    }

    /// Waits for `more` further endings.
    pub async fn progress(&self, more: usize) {
        let distinct =
            || self.said.lock().ended.iter().map(|incident| incident.id.clone()).collect::<HashSet<_>>().len();
        let goal = distinct() + more;
        until("incidents to end", async || distinct() >= goal).await;
    }

    /// Stops opening, waits for all to end, and checks the store against what was said.
    pub async fn check(mut self, daemon: &Daemon) -> usize {
        self.openers.shutdown().await;
        // What was said comes first: an open that was under way may yet be stored, and end.
        let (said, stored) = found("every incident to end", async || {
            let said = self.said.lock().clone();
            let all = daemon.list(IncidentState::Unspecified).await;
            all.iter().all(|incident| incident.state() != IncidentState::Running).then_some((said, all))
        })
        .await;
        let stored: HashMap<_, _> = stored.into_iter().map(|incident| (incident.id.clone(), incident)).collect();
        for (key, id) in &said.opened {
            assert_eq!(stored.get(id).map(|incident| &incident.key), Some(key), "an acknowledged incident is lost");
        }
        for told in &said.ended {
            assert_eq!(stored.get(&told.id), Some(told), "an ending is missing from the store, or has changed");
        }
        assert_eq!(
            stored.values().map(|incident| &incident.key).collect::<HashSet<_>>().len(),
            stored.len(),
            "a key opened two"
        );

        // Every reading is a random double for a target of its own, so equal ones were counted twice.
        let mut client = daemon.client();
        let mut seen = HashSet::new();
        for id in stored.keys() {
            for reading in client
                .get_incident(GetIncidentRequest { id: id.clone(), first_reading: None })
                .await
                .unwrap()
                .into_inner()
                .readings
            {
                let Some(reading::Value::Number(number)) = reading.value else { panic!() };
                assert!(seen.insert((reading.probe, number.to_bits())), "a reading was counted twice");
            }
        }
        let decided = stored.values().filter(|incident| incident.state() == IncidentState::Decided).count();
        assert!(decided >= 50 && decided * 100 >= stored.len() * 98, "only {decided} of {} were decided", stored.len());
        stored.len()
    }
}

/// Repeats each key until it is acknowledged.
async fn open(mut client: Client, lane: usize, said: Arc<Mutex<Said>>) {
    for number in 0.. {
        let key = format!("{lane}-{number}");
        let labels = [("cause".to_owned(), format!("h{}", number % 16))];
        let request = OpenIncidentRequest { key: key.clone(), labels: labels.into(), ..request(&key) };
        loop {
            tokio::time::sleep(Duration::from_millis(10)).await;
            if let Ok(reply) = client.open_incident(request.clone()).await {
                said.lock().opened.insert(key, reply.into_inner().incident.unwrap().id);
                break;
            }
        }
    }
}

async fn watch(mut client: Client, said: Arc<Mutex<Said>>) {
    loop {
        let filter = IncidentFilter { active_since: Some(std::time::SystemTime::now().into()), ..Default::default() };
        let selector = Some(watch_incidents_request::Selector::Filter(filter));
        if let Ok(mut updates) = client.watch_incidents(WatchIncidentsRequest { selector }).await {
            while let Ok(Some(update)) = updates.get_mut().message().await {
                said.lock().ended.extend(update.incident.filter(|incident| incident.state() != IncidentState::Running));
            }
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
