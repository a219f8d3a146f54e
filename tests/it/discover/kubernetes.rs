use super::*;

/// A Deployment with one container, which has these keys, and its Service with this port.
fn workload(name: &str, container: &str, port: &str) -> String {
    let metadata = format!("metadata: {{ name: {name}, namespace: shop }}");
    let pod = format!("{{ metadata: {{ labels: {{ app: {name} }} }}, spec: {{ containers: [{{ {container} }}] }} }}");
    format!(
        "- {{ apiVersion: apps/v1, kind: Deployment, {metadata}, spec: {{ template: {pod} }} }}\n\
         - {{ apiVersion: v1, kind: Service, {metadata}, spec: {{ selector: {{ app: {name} }}, ports: [{port}] }} }}\n"
    )
}

#[tokio::test]
async fn manifests_give_workloads_their_probes_and_their_dependencies() {
    let web = "image: shop/web, ports: [{ name: main, containerPort: 8080 }], envFrom: [{ configMapRef: { name: shared } }], \
               readinessProbe: { httpGet: { port: main, path: '/ready?token=s3cret' } }, \
               env: [{ name: API, value: 'http://api.shop.svc.cluster.local' }, { name: ZIPKIN_HOST, value: zipkin }]";
    let api = "image: shop/api, readinessProbe: { grpc: { port: 7000 } }, envFrom: [{ configMapRef: { name: shared } }], \
               env: [{ name: DB_HOST, valueFrom: { configMapKeyRef: { name: shared, key: DB_HOST } } }]";
    let items = [
        workload("db", "image: 'postgres:16'", "{ port: 5432 }"),
        workload("web", web, "{ port: 80, targetPort: main }"),
        workload("api", api, "{ port: 7000 }"),
        workload("zipkin", "image: openzipkin/zipkin", "{ port: 9411 }"),
        "- { apiVersion: v1, kind: ConfigMap, metadata: { name: shared, namespace: shop }, data: { DB_HOST: db } }\n".to_owned(),
        "- { apiVersion: v1, kind: Pod, metadata: { name: web-1, ownerReferences: [{ kind: ReplicaSet }] }, spec: {} }\n".to_owned(),
    ];
    let job = "apiVersion: batch/v1\nkind: CronJob\nmetadata: { name: backup }";
    let directory = tempfile::tempdir().unwrap();
    write(&directory, "all.yaml", format!("apiVersion: v1\nkind: List\nitems:\n{}---\n{job}", items.concat()));
    let found = discover(directory.path(), &["all.yaml"]).await;
    assert_eq!(found.graph(), "web: api; api: db; db:; zipkin:");
    found.has(&[
        r#"url = "http://web.shop:80/ready""#,
        r#"{ kind = "grpc", address = "api.shop:7000", via_proxy = true }"#,
        r#"kind = "postgres", address = "db.shop:5432""#,
        "Several workloads take all of shared",
        "Left out backup: a job.",
    ]);
    assert!(!found.text.contains("s3cret"));
}

#[tokio::test]
async fn the_shipped_manifests_hold_a_valid_map() {
    let directory = tempfile::tempdir().unwrap();
    let manifests = read(repository("config/containers/kubernetes.yaml"));
    let indented = manifests.split_once("map.toml: |\n").unwrap().1.split("---").next().unwrap();
    probewise(&["check", &write(&directory, "map.toml", indented)]).await.ok();
    write(&directory, "all.yaml", manifests);
    run_discover(directory.path(), &["all.yaml"]).await.fails_with("Left out probewise: no Service leads to it");
}

#[tokio::test]
async fn a_port_for_grpc_gets_no_page_and_a_server_may_share_its_callers_settings() {
    let directory = tempfile::tempdir().unwrap();
    let workload = |name: &str| {
        let container = json!({ "image": "app", "envFrom": [{ "configMapRef": { "name": "settings" } }] });
        let pod = json!({ "metadata": { "labels": { "app": name } }, "spec": { "containers": [container] } });
        json!({ "kind": "Deployment", "metadata": { "name": name }, "spec": { "template": pod } })
    };
    let ports = json!([{ "name": "debug", "port": 5005 }, { "name": "grpc", "port": 8080 }]);
    let service = json!({ "kind": "Service", "metadata": { "name": "db" }, "spec": { "selector": { "app": "db" }, "ports": ports } });
    let settings = json!({ "kind": "ConfigMap", "metadata": { "name": "settings" }, "data": { "DB_HOST": "db" } });
    let list =
        json!({ "apiVersion": "v1", "kind": "List", "items": [workload("api"), workload("db"), service, settings] });
    write(&directory, "all.yaml", list.to_string());
    let found = discover(directory.path(), &["all.yaml"]).await;
    assert_eq!(found.graph(), "api: db; db:");
    found.has(&[r#"kind = "tcp", address = "db:8080""#]);
}
