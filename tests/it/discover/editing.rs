//! `--output` on a map that someone has edited.

use super::*;

const BEFORE: &str = "services:\n  web: { depends_on: [db, mail] }\n  db: {}\n  mail: {}\n  old: {}\n  noise: {}\n";
const AFTER: &str = "services:\n  web: { depends_on: [db, mail, queue] }\n  db: {}\n  mail: {}\n  noise: {}\n  \
                     queue: { depends_on: [db, noise] }\n";

async fn discover_into(directory: &Path, compose: &str) -> Found {
    write(directory, "compose.yaml", compose);
    let ran = run_discover(directory, &["compose.yaml", "--output", "map.toml"]).await;
    let summary = ran.err.clone();
    assert_eq!(ran.ok(), "");
    let text = read(directory.join("map.toml"));
    Found { map: text.parse().unwrap(), text, summary }
}

#[tokio::test]
async fn every_edit_stays_and_only_what_is_new_is_added() {
    let directory = tempfile::tempdir().unwrap();
    let first = discover_into(directory.path(), BEFORE).await.text;
    let kept = first.split("\n\n").filter(|table| !table.contains("name = \"noise\""));
    let edited = Vec::from_iter(kept).join("\n\n").replace("name = \"db\"", "name = \"store\"   # ours\nrunbook = 'x'");
    let edited = edited.replace(r#"needs = ["db", "mail"]"#, "needs = ['store'] # mail can wait");
    write(&directory, "map.toml", &edited);
    assert_eq!(discover_into(directory.path(), BEFORE).await.text, edited);

    let found = discover_into(directory.path(), AFTER).await;
    assert_eq!(found.graph(), "web: store, queue; store:; mail:; old:; queue: store");
    found.has(&[
        "Added to map.toml: queue, web → queue.",
        "] # mail can wait",
        "name = \"store\"   # ours\nrunbook = 'x'",
    ]);
    assert_eq!(discover_into(directory.path(), AFTER).await.text, found.text);
}

#[tokio::test]
async fn a_map_written_by_hand_is_added_to_and_any_other_file_is_left_alone() {
    let directory = tempfile::tempdir().unwrap();
    let own = "name = 'mine'\r\ncomponents = [\r\n  { name = 'web', checks = [{ kind = 'exec', command = ['true'] }] },\r\n]\r\n";
    write(&directory, "map.toml", own);
    let found = discover_into(directory.path(), "services: { web: { depends_on: [db] }, db: {} }").await;
    assert_eq!(found.graph(), "web: db; db:");
    found.has(&["name = 'mine'\r\n", "command = ['true']"]);

    write(&directory, "notes.toml", "a = 1");
    run_discover(directory.path(), &["compose.yaml", "--output", "notes.toml"]).await.fails_with("is not a map");
    assert_eq!(read(directory.path().join("notes.toml")), "a = 1");
}

#[tokio::test]
async fn what_has_moved_or_gone_is_told_and_a_server_is_known_without_its_port() {
    let directory = tempfile::tempdir().unwrap();
    let own =
        "name = 'm'\n[[components]]\nname = 'database'\nchecks = [{ kind = 'postgres', address = '127.0.0.1' }]\n";
    write(&directory, "map.toml", own);
    let again = async |services: &str| {
        write(
            &directory,
            "a.yaml",
            format!("services: {{ db: {{ image: postgres, ports: ['5432:5432'] }}, {services} }}"),
        );
        run_discover(directory.path(), &["a.yaml", "--output", "map.toml"]).await.err
    };
    let said = again("web: { image: a, ports: ['8080:80'] }, old: { image: b }").await;
    assert!(said.contains("Added to map.toml: web, old."), "{said}");
    let said = again("web: { image: a, ports: ['9090:80'] }").await;
    assert!(said.contains("web (now 127.0.0.1:9090)") && said.contains("and kept: old."), "{said}");
    let said = again("web: { image: a }, proxy: { image: c, ports: ['8080:80'] }").await;
    assert!(said.contains("Added to map.toml: proxy."), "{said}");
}
