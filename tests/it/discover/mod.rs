//! `discover`, on files. The labs try it on a host.

mod compose;
mod containers;
mod editing;
mod kubernetes;

use std::path::Path;
use std::process::Command;

use crate::support::*;

/// A map that was printed, which has passed `check`.
struct Found {
    text: String,
    map: toml::Table,
    summary: String,
}

/// Runs in `directory`, with no variables but those in its files.
async fn run_discover(directory: &Path, arguments: &[&str]) -> Ran {
    run(Command::new(BINARY).arg("discover").args(arguments).current_dir(directory).env_clear()).await
}

async fn discover(directory: &Path, arguments: &[&str]) -> Found {
    let ran = run_discover(directory, arguments).await;
    let summary = ran.err.clone();
    let text = ran.ok();
    probewise(&["check", &write(directory, "found.toml", &text)]).await.ok();
    Found { map: text.parse().unwrap(), text, summary }
}

impl Found {
    /// Like `web: api, db; api: db; db:`, in the map's order.
    fn graph(&self) -> String {
        let line = |component: &toml::Value| {
            let links = ["needs", "replicas"].into_iter().filter_map(|key| component.get(key)?.as_array()).flatten();
            let links = Vec::from_iter(links.map(|name| name.as_str().unwrap()));
            format!("{}: {}", component["name"].as_str().unwrap(), links.join(", ")).trim_end().to_owned()
        };
        Vec::from_iter(self.map["components"].as_array().unwrap().iter().map(line)).join("; ")
    }

    #[track_caller]
    fn has(&self, parts: &[&str]) {
        for part in parts {
            assert!(
                self.text.contains(part) || self.summary.contains(part),
                "no {part} in\n{}{}",
                self.text,
                self.summary
            );
        }
    }
}

#[tokio::test]
async fn a_bad_file_gets_an_error_with_its_line() {
    let directory = tempfile::tempdir().unwrap();
    let level = |n: usize| format!("x-{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(10));
    let bomb = format!("x-0: &a0 x\n{}services: {{}}", String::from_iter((1..30).map(level)));
    for (text, expected) in [
        ("\n\nname: notes", "a.yaml:3: this is neither"),
        ("services:\n  web:\n    image: ${IMAGE:?s3cret}", "a.yaml:3: the variable IMAGE is required"),
        ("services:\n  web: [\n  db: }", "a.yaml:4:"),
        ("services: [web]", "a.yaml:1: `services` must"),
        ("services:\n  a: { extends: b }\n  b: { extends: a }", "in a circle"),
        ("include: [a.yaml]", "a.yaml:1: the files include one another"),
        ("services:\n  a:\n    extends: { file: gone.yaml, service: b }", "a.yaml:3: there is no file"),
        ("services: {}", "nothing to check"),
        (&bomb, "a.yaml:8: its aliases"),
    ] {
        write(&directory, "a.yaml", text);
        run_discover(directory.path(), &["a.yaml"]).await.fails_with(expected);
    }
}
