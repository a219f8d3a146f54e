use std::process::Command;

use tonic::transport::Channel;

use super::incident_service_client::IncidentServiceClient;
use super::watch_incidents_request::Selector;
use super::*;

pub struct Daemon {
    pub process: Process,
    pub directory: tempfile::TempDir,
    pub grpc: String,
    pub http: String,
    command: Command,
}

impl Daemon {
    /// Starts one with a SQLite store, unless `config` names another.
    pub async fn start(model: &str, config: &str) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), model, config, &[]).await
    }

    pub async fn start_in(directory: tempfile::TempDir, model: &str, config: &str, env: &[(&str, &str)]) -> Self {
        write(&directory, "model.toml", model);
        write(&directory, "config.toml", config);
        let mut command = Command::new(BINARY);
        command.args(["serve", "--config", "config.toml", "--models", "model.toml", "--log-format", "json"]);
        command.current_dir(&directory).envs(env.iter().copied());
        // An address of its own, so that no other test can take its ports while it restarts.
        let anywhere = format!("127.{}.{}.1:0", rand::random_range(1..255), rand::random_range(0..255));
        command.env("PROBEWISE_LISTEN", &anywhere).env("PROBEWISE_HTTP_LISTEN", &anywhere);
        let process = Process::start(&mut command, directory.path().join("log"));
        let mut daemon = Self { process, directory, grpc: String::new(), http: String::new(), command };
        daemon.await_listening().await;
        daemon
    }

    /// Starts it again on the same ports, after it has been stopped.
    pub async fn restart(&mut self) {
        self.command.env("PROBEWISE_LISTEN", &self.grpc).env("PROBEWISE_HTTP_LISTEN", &self.http);
        self.process = Process::start(&mut self.command, self.directory.path().join("log"));
        self.await_listening().await;
    }

    async fn await_listening(&mut self) {
        let line: Json = found("the daemon to listen", async || {
            assert!(self.process.0.try_wait().unwrap().is_none(), "{}", self.log());
            serde_json::from_str(self.log().lines().find(|line| line.contains("\"listening\""))?).ok()
        })
        .await;
        [self.grpc, self.http] = ["grpc", "http"].map(|key| line[key].as_str().unwrap().to_owned());
    }

    /// Sends SIGHUP, and returns whether the reload was accepted.
    pub async fn reload(&self) -> bool {
        let counts = || ["\"reloaded\"", "reload was rejected"].map(|words| self.log().matches(words).count());
        let before = counts();
        self.process.signal(Signal::HUP);
        found("the reload", async || Some(counts()).filter(|now| *now != before)).await[0] > before[0]
    }

    pub fn log(&self) -> String {
        read(self.directory.path().join("log"))
    }

    pub fn channel(&self) -> Channel {
        Channel::from_shared(format!("http://{}", self.grpc)).unwrap().connect_lazy()
    }

    pub fn client(&self) -> IncidentServiceClient<Channel> {
        IncidentServiceClient::new(self.channel())
    }

    pub async fn open(&self, request: OpenIncidentRequest) -> String {
        self.client().open_incident(request).await.unwrap().into_inner().incident.unwrap().id
    }

    pub async fn get(&self, id: &str) -> GetIncidentResponse {
        self.client()
            .get_incident(GetIncidentRequest { id: id.into(), first_reading: None })
            .await
            .unwrap()
            .into_inner()
    }

    pub async fn watch(&self, selector: Selector) -> tonic::Streaming<WatchIncidentsResponse> {
        self.client().watch_incidents(WatchIncidentsRequest { selector: Some(selector) }).await.unwrap().into_inner()
    }

    pub async fn ending(&self, id: &str) -> Incident {
        let mut updates = self.watch(Selector::Id(id.into())).await;
        let mut last = None;
        while let Some(update) = soon(updates.message()).await.unwrap() {
            last = update.incident;
        }
        last.unwrap()
    }

    pub async fn list(&self, state: IncidentState) -> Vec<Incident> {
        let mut all = Vec::new();
        let mut page_token = String::new();
        let mut client = self.client();
        loop {
            let filter = Some(IncidentFilter { state: state.into(), ..Default::default() });
            let page = client
                .list_incidents(ListIncidentsRequest { filter, page_size: 700, page_token })
                .await
                .unwrap()
                .into_inner();
            all.extend(page.incidents);
            page_token = page.next_page_token;
            if page_token.is_empty() {
                return all;
            }
        }
    }

    pub async fn fetch(&self, path: &str) -> (u16, String) {
        let response = http().get(format!("http://{}{path}", self.http)).send().await.unwrap();
        (response.status().as_u16(), response.text().await.unwrap())
    }

    /// The sum of the samples whose line starts with `probewise_` and `prefix`.
    pub async fn metric(&self, prefix: &str) -> f64 {
        let (_, text) = self.fetch("/metrics").await;
        let samples = text.lines().filter(|line| line.starts_with(&format!("probewise_{prefix}")));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    pub async fn post_alerts(&self, alerts: Json) -> (u16, Json) {
        let body = json!({ "version": "4", "status": "firing", "later": true, "alerts": alerts });
        let response = http().post(format!("http://{}/v1/alertmanager", self.http)).json(&body).send().await.unwrap();
        (response.status().as_u16(), response.json().await.unwrap())
    }

    /// Runs an operator command against it.
    pub async fn cli(&self, arguments: &[&str]) -> Ran {
        run(Command::new(BINARY).args(arguments).env("PROBEWISE_SERVER", &self.grpc)).await
    }

    /// Starts a real agent that acts out the model under the label `cause`, for all of `daemons`.
    pub fn simulate(daemons: &[&Self], time_scale: f64) -> Process {
        let servers: Vec<&str> = daemons.iter().map(|daemon| &*daemon.grpc).collect();
        let directory = daemons[0].directory.path();
        let probes = "[[probes]]\nkind = 'simulated'\nmodel = 'model.toml'\ncause = '{{labels.cause}}'\nseed = 1";
        let file = write(
            directory,
            "agent.toml",
            format!("server = {servers:?}\nmax_in_flight = 256\n{probes}\ntime_scale = {time_scale:?}"),
        );
        Process::start(Command::new(BINARY).args(["agent", "--config", &file]), directory.join("agent.log"))
    }
}

/// A request for an incident of the model `m`.
pub fn request(target: &str) -> OpenIncidentRequest {
    OpenIncidentRequest { model: "m".into(), target: target.into(), ..Default::default() }
}

pub fn alert(status: &str, fingerprint: &str, labels: Json) -> Json {
    json!({ "status": status, "fingerprint": fingerprint, "startsAt": "2026-01-01T00:00:00Z", "labels": labels })
}

/// A reference model, renamed to `m`.
pub fn reference_model(name: &str) -> String {
    read(repository(&format!("tests/data/models/{name}.toml"))).replacen(name, "m", 1)
}
