use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;
use tonic::{Request, Status, Streaming};

use super::agent_service_client::AgentServiceClient;
use super::*;

/// An agent that a test drives by hand.
pub struct Agent {
    outbox: mpsc::Sender<WorkRequest>,
    inbox: Streaming<WorkResponse>,
}

pub fn hello(probes: &[&str], targets: &[&str]) -> Hello {
    let owned = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
    Hello { name: "by-hand".into(), probes: owned(probes), targets: owned(targets), ..Hello::default() }
}

impl Agent {
    /// Serves `ping` for any target.
    pub async fn connect(daemon: &Daemon) -> Self {
        Self::greet(daemon.channel(), hello(&["ping"], &[]), None).await.unwrap()
    }

    /// Connects and answers one request. Dropping it at once could lose the answer.
    pub async fn answering(daemon: &Daemon, number: f64) -> Self {
        let mut agent = Self::connect(daemon).await;
        agent.read(number).await;
        agent
    }

    /// The hello is sent only once the call has been answered, as some clients do.
    pub async fn greet(channel: Channel, hello: Hello, token: Option<&str>) -> Result<Self, Status> {
        let (outbox, outgoing) = mpsc::channel(16);
        let mut request = Request::new(ReceiverStream::new(outgoing));
        token.map(|token| request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap()));
        let mut agent =
            Self { outbox, inbox: soon(AgentServiceClient::new(channel).work(request)).await?.into_inner() };
        agent.send(work_request::Message::Hello(hello)).await;
        assert!(matches!(agent.next().await?, work_response::Message::Welcome(_)));
        Ok(agent)
    }

    pub async fn next(&mut self) -> Result<work_response::Message, Status> {
        Ok(soon(self.inbox.message()).await?.unwrap().message.unwrap())
    }

    pub async fn probe(&mut self) -> ProbeRequest {
        match self.next().await.unwrap() {
            work_response::Message::Probe(request) => request,
            other => panic!("expected a probe, got {other:?}"),
        }
    }

    pub async fn answer(&mut self, request: &ProbeRequest, number: f64) {
        self.answer_with_note(request, number, "").await;
    }

    pub async fn answer_with_note(&mut self, request: &ProbeRequest, number: f64, note: &str) {
        let outcome = Some(probe_result::Outcome::Number(number));
        let result =
            ProbeResult { request_id: request.request_id, outcome, note: note.into(), ..ProbeResult::default() };
        self.send(work_request::Message::Result(result)).await;
    }

    /// Answers the next request.
    pub async fn read(&mut self, number: f64) {
        let request = self.probe().await;
        self.answer(&request, number).await;
    }

    async fn send(&mut self, message: work_request::Message) {
        let _ = self.outbox.send(WorkRequest { message: Some(message) }).await;
    }
}
