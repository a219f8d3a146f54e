use super::*;

const SHOP: &str = r#"
name: Shop
x-app: &app
  image: shop/app
  env_file: app.env
  restart: always
services:
  db:
    image: postgres:16
    environment: { POSTGRES_USER: web, POSTGRES_PASSWORD: s3cret }
  cache:
    image: redis:7
    ports: ["127.0.0.1:${CACHE_PORT:-6380}:6379"]
    networks: { default: { aliases: [sessions] } }
  web:
    image: nginx
    depends_on: [api, jaeger]
    ports: ["8080:80"]
  api:
    <<: *app
    deploy: { replicas: 2 }
    healthcheck: { test: "curl -u me:s3cret localhost" }
    depends_on: { migrate: { condition: service_completed_successfully } }
  worker:
    extends: { file: base/common.yaml, service: base }
    command: work --queue-host sessions --token $$TOKEN
  migrate: *app
  jaeger: { image: jaegertracing/all-in-one }
  debug: { image: shop/debug, profiles: [debug] }
"#;

fn shop() -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    write(&directory, "compose.yaml", SHOP);
    write(&directory, ".env", "export STORE='db'\nCACHE_PORT=6381 # on the host\n");
    write(
        &directory,
        "app.env",
        "DATABASE_URL=\"postgres://web:s3cret@${STORE}/shop\"\nTRACING_URL=http://jaeger:4317\n",
    );
    std::fs::create_dir(directory.path().join("base")).unwrap();
    write(&directory, "base/common.yaml", "services: { base: { image: shop/app, env_file: [{ path: own.env }] } }");
    write(&directory, "base/own.env", "PGHOST=db\n");
    directory
}

#[tokio::test]
async fn a_compose_file_gives_its_services_their_dependencies_and_their_best_checks() {
    let directory = shop();
    let found = discover(directory.path(), &["compose.yaml"]).await;
    assert_eq!(
        found.graph(),
        "web: api; api: api-1, api-2; api-1: db; api-2: db; worker: db, cache; db:; cache:; jaeger:"
    );
    found.has(&[
        "# From DATABASE_URL: db.",
        "# Only for telemetry: jaeger.",
        r#"service = "api", project = "shop", replica = 2 }"#,
        r#"run = ["pg_isready"]"#,
        r#"kind = "redis", address = "127.0.0.1:6381""#,
        r#"url = "http://127.0.0.1:8080/""#,
        "Left out migrate: a one-shot job.",
        "Left out debug: in a profile",
    ]);
    assert!(!found.text.contains("deep") && !(found.text + &found.summary).contains("s3cret"));
    assert!(discover(directory.path(), &["compose.yaml", "--profile", "debug"]).await.graph().ends_with("debug:"));
}

#[tokio::test]
async fn later_files_go_over_earlier_ones() {
    let directory = shop();
    let later = "include: [base/common.yaml]\nservices:\n  jaeger: !reset null\n  api: { deploy: { replicas: 1 } }\n  \
                 web: { depends_on: [cache], ports: !override ['81:80'] }\n  worker: { command: work }";
    write(&directory, "compose.override.yaml", later);
    discover(directory.path(), &["compose.yaml"]).await.has(&["compose.override.yaml was not read"]);
    let found = discover(directory.path(), &["compose.yaml", "compose.override.yaml"]).await;
    assert_eq!(found.graph(), "web: api, cache; cache:; api: db; worker: db; base: db; db:");
    found.has(&["http://127.0.0.1:81/"]);
}

#[tokio::test]
async fn standard_input_is_read_and_names_stay_text() {
    let directory = tempfile::tempdir().unwrap();
    let hostile =
        r#"services: { a: { environment: { "X_HOST\n[[components]]": "b:80" }, command: "$(touch run)" }, b: {} }"#;
    write(&directory, "in.yaml", hostile);
    let mut command = Command::new("sh");
    let map = run(command.args(["-c", "\"$0\" discover - < in.yaml", BINARY]).current_dir(&directory)).await.ok();
    assert_eq!(map.parse::<toml::Table>().unwrap()["components"].as_array().unwrap().len(), 2, "{map}");
    assert!(!directory.path().join("run").exists());
}

#[tokio::test]
async fn a_port_a_name_and_a_job_are_not_taken_for_what_they_only_resemble() {
    let directory = tempfile::tempdir().unwrap();
    let first = r#"
name: shop
services:
  a: { image: "${COMPOSE_PROJECT_NAME:?}", networks: [na], environment: [DB_HOST=database, OLD_HOST=queue] }
  b: { image: app, environment: ["postgres://u:s3cret@x/y?next=queue:5672"], env_file: [{ path: raw, format: raw }] }
  dbb: { image: app, networks: { nb: { aliases: [database] } } }
  dba: { image: app, networks: { na: { aliases: [database] } } }
  queue: { image: rabbitmq, ports: ["15672:15672"], networks: [default, na] }
  worker: { image: app, restart: "no" }
  sched: { image: app, command: [sched, --verbose, "true"] }
"#;
    write(&directory, "a.yaml", first);
    write(&directory, "b.yaml", "services: { a: { environment: { OLD_HOST: null } } }");
    write(&directory, "c.yaml", "volumes: { data: {} }");
    write(&directory, "raw", "PASSWORD=${s3cret!}");
    let found = discover(directory.path(), &["a.yaml", "b.yaml", "c.yaml"]).await;
    assert_eq!(found.graph(), "a: dba; b: queue; dba:; queue:; dbb:; worker:; sched:");
    assert!(!found.text.contains("s3cret") && !found.text.contains("amqp"), "{}", found.text);
}
