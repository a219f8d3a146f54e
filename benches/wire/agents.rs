//! Agents that answer at once. A target is a number, which modulo the hypotheses is its cause.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use probewise::proto::agent_service_client::AgentServiceClient;
use probewise::proto::*;
use rand::RngExt;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;
use tonic::transport::Channel;

/// What a set of agents has in common.
pub struct Fleet {
    /// For each probe `pN`, each hypothesis's mean. All spreads are 1.
    means: Vec<Vec<f64>>,
    pub answered: AtomicU64,
    /// While this is true, requests are left unanswered.
    pub holding: watch::Sender<bool>,
    /// If set, the times from a result to the same incident's next request.
    pub gaps: Option<Mutex<Vec<Duration>>>,
}

impl Fleet {
    pub fn new(model: &str, times_gaps: bool) -> Arc<Self> {
        let number = |text: &str| text.split(',').next().unwrap().parse().unwrap();
        let means = model
            .split("[[probes]]")
            .skip(1)
            .map(|probe| probe.split("mean = ").skip(1).map(number).collect())
            .collect();
        Arc::new(Self {
            means,
            answered: AtomicU64::new(0),
            holding: watch::Sender::new(false),
            gaps: times_gaps.then(Mutex::default),
        })
    }

    /// Connects one agent, which lasts until its task in `tasks` is dropped.
    pub async fn join(self: &Arc<Self>, channel: Channel, targets: &str, max_in_flight: u32, tasks: &mut JoinSet<()>) {
        let probes = (0..self.means.len()).map(|number| format!("p{number}")).collect();
        let hello = work_request::Message::Hello(Hello {
            name: "bench".into(),
            probes,
            targets: vec![targets.into()],
            max_in_flight,
        });
        // Results are made straight from the stream of requests, with no task or queue in between.
        let (hand_over, requests) = oneshot::channel::<tonic::Streaming<WorkResponse>>();
        let (stop, stopped) = oneshot::channel::<()>();
        let requests = stream::once(requests).flat_map(|requests| requests.unwrap()).take_until(stopped);
        let results =
            stream::unfold((self.clone(), Box::pin(requests), None), async |(fleet, mut requests, mut last)| {
                loop {
                    if let Some(work_response::Message::Probe(request)) = requests.next().await?.ok()?.message {
                        let result = fleet.answer(request, &mut last).await;
                        return Some((work_request::Message::Result(result), (fleet, requests, last)));
                    }
                }
            });
        let messages = stream::iter([hello]).chain(results).map(|message| WorkRequest { message: Some(message) });
        let mut client = AgentServiceClient::new(channel);
        hand_over.send(client.work(messages).await.unwrap().into_inner()).unwrap();
        tasks.spawn(async move {
            let _held = (stop, client);
            std::future::pending().await
        });
    }

    async fn answer(&self, request: ProbeRequest, last: &mut Option<(String, Instant)>) -> ProbeResult {
        if let (Some(gaps), Some((_, at))) = (&self.gaps, last.take().filter(|(id, _)| *id == request.incident_id)) {
            gaps.lock().push(at.elapsed());
        }
        if *self.holding.borrow() {
            let _ = self.holding.subscribe().wait_for(|holding| !holding).await;
        }
        let means = &self.means[request.probe[1..].parse::<usize>().unwrap()];
        let mean = means[request.target.trim_end_matches('L').parse::<usize>().unwrap() % means.len()];
        let number = mean + rand::rng().sample::<f64, _>(rand_distr::StandardNormal);
        self.answered.fetch_add(1, Relaxed);
        *last = self.gaps.as_ref().map(|_| (request.incident_id, Instant::now()));
        ProbeResult { request_id: request.request_id, outcome: Some(probe_result::Outcome::Number(number)) }
    }
}
