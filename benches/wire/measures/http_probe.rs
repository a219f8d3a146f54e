//! The CPU for one HTTP probe of nginx, beside blackbox_exporter's. Each probe has a connection of its own.

use std::fs;
use std::process::Command;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::sleep;

use super::{TURNS, median};
use crate::incidents::{self, Client};
use crate::server::{Server, free_address, probewise};

/// The incidents, or the scrapes, that are in flight. With one, every message also pays for waking a thread.
const IN_FLIGHT: [usize; 2] = [1, 16];
/// Long enough for the hundredths of a second that /proc counts, and too short to use up the ports.
const TURN: Duration = Duration::from_secs(2);

/// A verdict at δ = 1e-6 takes ten readings, which is about what a real one does.
const MODEL: &str = "
name = 'site'
delta = 1e-6
hypotheses = [{ name = 'up' }, { name = 'down' }]
[[probes]]
name = 'page'
cost = 0.001
family = 'categorical'
categories = ['2xx', '5xx']
when = { up = { weights = [8, 2] }, down = { weights = [2, 8] } }
";

/// It counts the requests that it has served at /status.
async fn nginx() -> Server {
    let address = free_address();
    let directory = tempfile::tempdir().unwrap();
    let config = format!(
        "daemon off; master_process off; pid pid; events {{}}
         http {{ access_log off; server {{ listen {address}; location / {{ return 200 ok; }} location /status {{ stub_status; }} }} }}"
    );
    fs::write(directory.path().join("nginx.conf"), config).unwrap();
    let mut command = Command::new("/usr/sbin/nginx");
    command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(directory.path());
    Server::start_at(address, &mut command, directory).await
}

async fn blackbox_exporter() -> Server {
    let address = free_address();
    let directory = tempfile::tempdir().unwrap();
    let config = "modules: { http_2xx: { prober: http, http: { preferred_ip_protocol: ip4 } } }";
    fs::write(directory.path().join("blackbox.yml"), config).unwrap();
    let mut command = Command::new("prometheus-blackbox-exporter");
    command.args(["--config.file=blackbox.yml", "--web.listen-address", &address]);
    Server::start_at(address, &mut command, directory).await
}

async fn agent(daemon: &Server, nginx: &Server) -> Server {
    let directory = tempfile::tempdir().unwrap();
    let probe = format!("{{ name = 'page', kind = 'http', url = 'http://{}/' }}", nginx.address);
    let config = format!("server = '{}'\ntargets = ['*']\nprobes = [{probe}]", daemon.address);
    fs::write(directory.path().join("agent.toml"), config).unwrap();
    Server::start_at(daemon.address.clone(), probewise().args(["agent", "--config", "agent.toml"]), directory).await
}

fn http_client() -> reqwest::Client {
    #[expect(deprecated, reason = "it is the provider that Probewise is built with")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    reqwest::Client::builder().no_proxy().build().unwrap()
}

async fn requests_served(nginx: &Server) -> f64 {
    let answer = http_client().get(format!("http://{}/status", nginx.address)).send().await.unwrap();
    let status = answer.text().await.unwrap();
    status.lines().nth(2).unwrap().split_whitespace().nth(2).unwrap().parse().unwrap()
}

/// The microseconds of CPU that each of `servers` takes for a request to nginx, while `load` runs.
async fn cpu_for_each_request<const N: usize>(nginx: &Server, servers: [&Server; N], load: JoinSet<()>) -> [f64; N] {
    sleep(TURN / 4).await;
    let served_before = requests_served(nginx).await;
    let cpu_before = servers.map(Server::cpu_seconds);
    sleep(TURN).await;
    let served = requests_served(nginx).await - served_before;
    let cpu_after = servers.map(Server::cpu_seconds);
    drop(load);
    std::array::from_fn(|place| 1e6 * (cpu_after[place] - cpu_before[place]) / served)
}

async fn incidents_for(daemon: &Server, in_flight: usize) -> JoinSet<()> {
    let client = Client::new(daemon.connect().await);
    let keep_diagnosing = |number: usize| {
        let mut client = client.clone();
        async move {
            loop {
                // Incidents about different targets share no probe.
                incidents::diagnose(&mut client, "site", format!("site-{number}")).await;
            }
        }
    };
    (0..in_flight).map(keep_diagnosing).collect()
}

fn scrapes_for(exporter: &Server, nginx: &Server, in_flight: usize) -> JoinSet<()> {
    let url = format!("http://{}/probe?module=http_2xx&target={}", exporter.address, nginx.address);
    let client = http_client();
    let keep_scraping = |_| {
        let request = client.get(&url);
        async move {
            loop {
                let metrics = request.try_clone().unwrap().send().await.unwrap().text().await.unwrap();
                assert!(metrics.contains("probe_success 1"), "{metrics}");
            }
        }
    };
    (0..in_flight).map(keep_scraping).collect()
}

pub async fn against_blackbox_exporter() {
    let nginx = nginx().await;
    let exporter = blackbox_exporter().await;
    let daemon = Server::daemon(&[MODEL], "").await;
    let agent = agent(&daemon, &nginx).await;
    println!("CPU for one HTTP probe of nginx");
    for in_flight in IN_FLIGHT {
        let mut turns = Vec::new();
        for _ in 0..TURNS {
            let incidents = incidents_for(&daemon, in_flight).await;
            let [in_daemon, in_agent] = cpu_for_each_request(&nginx, [&daemon, &agent], incidents).await;
            let scrapes = scrapes_for(&exporter, &nginx, in_flight);
            let [in_exporter] = cpu_for_each_request(&nginx, [&exporter], scrapes).await;
            turns.push([in_daemon, in_agent, in_exporter, (in_daemon + in_agent) / in_exporter]);
        }
        let [in_daemon, in_agent, in_exporter, ratio] =
            [0, 1, 2, 3].map(|it| median(turns.iter().map(|turn| turn[it])));
        println!("  {in_flight} at a time: {in_daemon:.0} µs in the daemon and {in_agent:.0} µs in the agent");
        println!("    {in_exporter:.0} µs in blackbox_exporter. Probewise takes {ratio:.2} times that");
    }
}
