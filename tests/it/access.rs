//! Who may do what.

use std::process::Command;

use tonic::transport::Channel;

use crate::support::agent::hello;
use crate::support::certificates::Authority;
use crate::support::daemon::request;
use crate::support::*;

const ROLES: [&str; 3] = ["agent", "operator", "viewer"];

fn token(role: &str) -> String {
    format!("{role}-0123456789abcdef")
}

async fn guarded(agent_keys: &str) -> Daemon {
    let directory = tempfile::tempdir().unwrap();
    let entry = |role| {
        write(&directory, role, token(role) + "\n");
        format!(
            "[[access]]\nname = '{role}s'\nrole = '{role}'\ntoken_file = '{role}'\n{}\n",
            if role == "agent" { agent_keys } else { "" }
        )
    };
    let config = format!("log = 'trace'\n{}", ROLES.map(entry).concat());
    Daemon::start_in(directory, MODEL, &config, &[]).await
}

/// Calls an RPC with an empty message, which every request type can be read from.
async fn call(channel: Channel, path: &str, token: Option<String>) -> Code {
    let mut grpc = tonic::client::Grpc::new(channel);
    let mut request = tonic::Request::new(());
    token.map(|token| request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap()));
    grpc.ready().await.unwrap();
    let codec = tonic_prost::ProstCodec::<(), ()>::default();
    grpc.server_streaming(request, path.parse().unwrap(), codec).await.map_or_else(|status| status.code(), |_| Code::Ok)
}

#[tokio::test]
async fn every_rpc_and_route_admits_exactly_its_roles() {
    let daemon = guarded("").await;
    let anyone: &[&str] = &["none", "wrong", "agent", "operator", "viewer"];
    let readers: &[&str] = &["operator", "viewer"];
    let table: &[(&str, &[&str])] = &[
        ("/probewise.v1.AgentService/Work", &["agent"]),
        ("/probewise.v1.IncidentService/OpenIncident", &["operator"]),
        ("/probewise.v1.IncidentService/CancelIncident", &["operator"]),
        ("/probewise.v1.IncidentService/ConfirmIncident", &["operator"]),
        ("/probewise.v1.IncidentService/MuteComponent", &["operator"]),
        ("/probewise.v1.IncidentService/GetIncident", readers),
        ("/probewise.v1.IncidentService/ListIncidents", readers),
        ("/probewise.v1.IncidentService/WatchIncidents", readers),
        ("/probewise.v1.InventoryService/ListModels", readers),
        ("/probewise.v1.InventoryService/ListAgents", readers),
        ("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo", &ROLES),
        ("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo", &ROLES),
        ("/grpc.health.v1.Health/Check", anyone),
        ("GET /healthz", anyone),
        ("GET /readyz", anyone),
        ("GET /metrics", readers),
        ("GET /", readers),
        ("GET /incidents/x", readers),
        ("GET /maps/x", readers),
        ("GET /static/style.css", readers),
        ("POST /v1/alertmanager", &["operator"]),
    ];
    let protos = ["agent", "incident", "inventory"]
        .map(|name| read(repository(&format!("proto/probewise/v1/{name}.proto"))))
        .concat();
    assert_eq!(
        protos.matches("  rpc ").count(),
        table.iter().filter(|(path, _)| path.starts_with("/probewise")).count()
    );

    for (&(path, admitted), &caller) in table.iter().flat_map(|row| anyone.iter().map(move |caller| (row, caller))) {
        let token = (caller != "none").then(|| token(caller));
        let refusal = match path.split_once(' ') {
            None => Some(call(daemon.channel(), path, token).await),
            Some((method, path)) => {
                let request = http().request(method.parse().unwrap(), format!("http://{}{path}", daemon.http));
                let request =
                    token.into_iter().fold(request, |request, token| request.basic_auth("anyone", Some(token)));
                let status = request.send().await.unwrap().status().as_u16();
                [(401, Code::Unauthenticated), (403, Code::PermissionDenied)]
                    .into_iter()
                    .find(|pair| pair.0 == status)
                    .map(|pair| pair.1)
            }
        };
        let expected = (!admitted.contains(&caller))
            .then(|| if ROLES.contains(&caller) { Code::PermissionDenied } else { Code::Unauthenticated });
        assert_eq!(
            refusal.filter(|code| matches!(code, Code::Unauthenticated | Code::PermissionDenied)),
            expected,
            "{caller} at {path}"
        );
    }
    assert!(!daemon.log().contains("0123456789abcdef"));
}

#[tokio::test]
async fn an_agent_is_confined_and_a_reload_revokes_its_stream() {
    let daemon = guarded("probes = ['ping']\ntargets = ['web-*']").await;
    let greet =
        async |probes, targets| Agent::greet(daemon.channel(), hello(probes, targets), Some(&token("agent"))).await;
    assert_eq!(greet(&["ping", "other"], &[]).await.err().unwrap().code(), Code::PermissionDenied);
    assert_eq!(greet(&["ping"], &["*"]).await.err().unwrap().code(), Code::PermissionDenied);
    let mut agent = greet(&["ping"], &[]).await.unwrap();
    let operator = daemon.directory.path().join("operator");
    for target in ["db-1", "web-1"] {
        daemon.cli(&["open", "m", target, "--token-file", operator.to_str().unwrap()]).await.ok();
    }
    assert_eq!(agent.probe().await.target, "web-1");

    write(&daemon.directory, "agent", "short");
    assert!(!daemon.reload().await);
    greet(&["ping"], &["web-9"]).await.unwrap();
    write(&daemon.directory, "agent", token("renewed"));
    assert!(daemon.reload().await);
    assert_eq!(agent.next().await.unwrap_err().code(), Code::Unauthenticated);
}

#[tokio::test]
async fn certificates_identify_clients_and_are_read_again_on_reload() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().to_owned();
    let authority = Authority::new(&path, "ca");
    let other = Authority::new(&path, "other");
    authority.issue(&path, "server", "placeholder");
    authority.issue(&path, "ops", "ops.example.org");
    authority.issue(&path, "stranger", "stranger.example.org");
    other.issue(&path, "forged", "ops.example.org");
    let config = "tls = { cert_file = 'server.pem', key_file = 'server.key', client_ca_file = 'ca.pem' }\n\
                  access = [{ name = 'ops', role = 'operator', certificate = 'ops.example.org' }]";
    let daemon = Daemon::start_in(directory, MODEL, config, &[]).await;
    let list = async |client: &str| {
        let certificate = format!("{client}.pem");
        let key = format!("{client}.key");
        let arguments =
            ["list", "--server", &daemon.grpc, "--ca-file", "ca.pem", "--cert-file", &certificate, "--key-file", &key];
        run(Command::new(BINARY).args(arguments).current_dir(&path)).await
    };
    list("ops").await.fails_with("not valid for name");

    authority.issue(&path, "server", daemon.grpc.split(':').next().unwrap());
    assert!(daemon.reload().await);
    list("ops").await.ok();
    list("stranger").await.fails_with("client certificate is needed");
    list("forged").await.fails_with("error");
    let trusting = http_builder()
        .tls_certs_only([reqwest::Certificate::from_pem(read(path.join("ca.pem")).as_bytes()).unwrap()])
        .build()
        .unwrap();
    assert_eq!(trusting.get(format!("https://{}/metrics", daemon.http)).send().await.unwrap().status(), 401);
    assert!(daemon.client().open_incident(request("in the clear")).await.is_err());
}

#[tokio::test]
async fn an_open_daemon_stays_on_loopback_and_ignores_other_sites() {
    let model = repository("config/models");
    probewise(&["serve", "--models", model.to_str().unwrap(), "--store", "memory", "--listen", "0.0.0.0:0"])
        .await
        .fails_with("allow_insecure");

    let daemon = Daemon::start(MODEL, "routes = [{ model = 'm', target = 'a' }]").await;
    let body = json!({ "alerts": [crate::support::daemon::alert("firing", "f", json!({}))] });
    let post = || http().post(format!("http://{}/v1/alertmanager", daemon.http));
    for (request, status) in [
        (post().json(&body).header("origin", "https://evil.example"), 403),
        (post().body(body.to_string()).header("content-type", "text/plain"), 415),
        (http().get(format!("http://{}/", daemon.http)).header("host", "evil.example:7452"), 403),
    ] {
        assert_eq!(request.send().await.unwrap().status(), status);
    }
    assert!(
        http().post(format!("http://{}/probewise.v1.IncidentService/OpenIncident", daemon.grpc)).send().await.is_err()
    );
    assert_eq!(daemon.list(IncidentState::Unspecified).await, []);
}
