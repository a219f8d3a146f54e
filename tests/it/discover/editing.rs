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
