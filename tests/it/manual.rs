//! The manual: its commands print what it shows, and its links lead somewhere.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use regex::Regex;

use crate::support::docker::{Docker, IMAGE};
use crate::support::*;

fn commands_of(page: &str, binary: &Path) -> Command {
    let mut command = Command::new("python3");
    command.arg("-B").args([repository("scripts/try_manual.py"), repository(page)]).arg(binary);
    command
}

/// The tutorial, as far as its first verdict.
pub fn first_diagnosis(binary: &Path) -> Command {
    let mut command = commands_of("docs/tutorial.md", binary);
    command.args(["--until", "probewise diagnose"]);
    command
}

#[tokio::test]
async fn the_tutorial_prints_what_it_shows() {
    run(&mut commands_of("docs/tutorial.md", Path::new(BINARY))).await.ok();
}

#[tokio::test]
#[ignore = "needs root: `make test-containers` runs it"]
async fn the_readme_prints_what_it_shows() {
    let docker = Docker::start().await;
    docker.run(&["tag", IMAGE, "busybox"]).await;
    let shop = docker.directory.path().join("shop");
    std::fs::create_dir(&shop).unwrap();
    std::fs::copy(repository("examples/shop/compose.yaml"), shop.join("compose.yaml")).unwrap();
    let mut up = docker.on_its_host(Command::new("docker-compose").args(["up", "--detach"]));
    run(up.current_dir(&shop)).await.ok();
    let healthy = async || docker.run(&["ps", "--quiet", "--filter=health=healthy"]).await.lines().count();
    until("the shop to be healthy", async || healthy().await == 4).await;
    run(&mut docker.on_its_host(commands_of("README.md", Path::new(BINARY)).arg("--directory").arg(&shop))).await.ok();
}

#[tokio::test]
#[ignore = "needs root: `make test-containers` runs it"]
async fn the_image_runs_the_first_diagnosis() {
    let docker = Docker::start().await;
    run(&mut docker.on_its_host(Command::new(repository("scripts/build-image")).arg(BINARY))).await.ok();
    let script =
        "#!/bin/sh\nexec docker run --rm --network host --volume \"$PWD:/work\" --workdir /work probewise \"$@\"";
    let wrapper = write(&docker.directory, "probewise", script);
    std::fs::set_permissions(&wrapper, PermissionsExt::from_mode(0o755)).unwrap();
    run(&mut docker.on_its_host(&first_diagnosis(Path::new(&wrapper)))).await.ok();
}

fn pages() -> Vec<PathBuf> {
    let entries = ["docs", "docs/guides"].into_iter().flat_map(|directory| repository(directory).read_dir().unwrap());
    let paths = entries.map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|it| it == "md")).chain([repository("README.md")]).collect()
}

/// As GitHub makes them from the headings.
fn anchors(page: &str) -> Vec<String> {
    let headings = page.lines().filter(|line| line.starts_with('#')).map(|line| line.trim_start_matches('#').trim());
    let anchor = |heading: &str| {
        let kept = heading.chars().filter(|&c| c.is_alphanumeric() || " -_".contains(c));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    headings.map(anchor).collect()
}

#[test]
fn every_link_leads_somewhere_and_the_readme_leads_to_every_page() {
    let link = Regex::new(r"\]\(([^)#:]*)(?:#([^)]+))?\)").unwrap();
    let mut broken = Vec::new();
    for page in pages() {
        for found in link.captures_iter(&read(&page)) {
            let target = if found[1].is_empty() { page.clone() } else { page.with_file_name(&found[1]) };
            let has = |anchor: regex::Match| anchors(&read(&target)).iter().any(|known| known == anchor.as_str());
            if !target.exists() || !found.get(2).is_none_or(has) {
                broken.push(format!("{}: {}", page.display(), &found[0]));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");

    let readme = read(repository("README.md"));
    for page in pages().iter().filter(|page| !page.ends_with("README.md")) {
        let name = page.strip_prefix(repository("")).unwrap().display();
        assert!(readme.contains(&format!("({name})")), "{name}");
    }
}
