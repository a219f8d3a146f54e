//! `probewise discover`

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};

use super::{files, output};
use crate::common::text;
use crate::discover::{self, Inventory};
use crate::model::map::{ALL_CLEAR, is_map};
use crate::model::{MAX_FILE_BYTES, Model, check_name};

/// The additions that are named.
const NAMED: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    /// Compose files or Kubernetes manifests; - is standard input. With none, it looks at this host
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// How long to watch this host's connections
    #[arg(long, value_name = "DURATION", default_value = "20s", value_parser = humantime::parse_duration, conflicts_with = "files")]
    observe: Duration,
    /// A Compose profile that is on, beside those of COMPOSE_PROFILES; may be repeated
    #[arg(long, value_name = "NAME")]
    profile: Vec<String>,
    /// Write the map here, or add what is new to the one that is here [default: print it]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub async fn run(args: Args) -> Result<()> {
    let inventory = if args.files.is_empty() {
        output::note(&format!("Watching this host's connections for {}.", humantime::format_duration(args.observe)));
        discover::look_at_host(args.observe, None).await?
    } else {
        discover::read_files(&args.files, &args.profile)?
    };
    let summary = discover::summary(&inventory);
    let found = Vec::from_iter(summary.iter().take_while(|line| !line.ends_with(':')).map(String::as_str));
    match &args.output {
        Some(path) if path.metadata().is_ok_and(|file| file.is_file() && file.len() > 0) => {
            check_names(&inventory)?;
            // The advice is about what was found, which the map may long have been given.
            found.iter().for_each(|line| output::note(line));
            return add_to(path, &inventory);
        }
        path => {
            let has_check = inventory.components.iter().any(|component| !component.checks.is_empty());
            ensure!(has_check, "there is nothing to check, so no map was written\n{}", found.join("\n"));
            check_names(&inventory)?;
            let map = discover::map(&inventory);
            path.as_ref()
                .map_or_else(|| Ok(std::io::stdout().write_all(map.as_bytes())?), |path| files::write(path, &map))?;
        }
    }
    summary.iter().for_each(|line| output::note(line));
    Ok(())
}

fn check_names(inventory: &Inventory) -> Result<()> {
    for name in inventory.components.iter().map(|component| &component.name).chain([&inventory.name]) {
        let why = check_name(name).err().or((name == ALL_CLEAR).then_some("is reserved"));
        why.map_or(Ok(()), |why| Err(anyhow!("in {}, the name `{}` {why}", inventory.source, text::note(name))))?;
    }
    Ok(())
}

/// The file is left as it is unless it is a valid map both before and after.
fn add_to(path: &Path, inventory: &Inventory) -> Result<()> {
    let name = path.display().to_string();
    let source = text::read(path, MAX_FILE_BYTES)?;
    ensure!(is_map(&source), "{name} is not a map, so nothing was added to it");
    Model::parse(&name, &source).with_context(|| format!("nothing was added to {name}, since it has mistakes"))?;
    let merged = discover::merge(&source, inventory).with_context(|| name.clone())?;
    for (names, what) in
        [(&merged.moved, "At another address than the map checks"), (&merged.missing, "Not found this time, and kept")]
    {
        if !names.is_empty() {
            output::note(&format!("{what}: {}.", text::some_of(names, NAMED)));
        }
    }
    if merged.added.is_empty() {
        output::note(&format!("{name} lacks nothing, and is unchanged."));
        return Ok(());
    }
    Model::parse(&name, &merged.text)
        .with_context(|| format!("nothing was added to {name}, since it would have mistakes"))?;
    let has_windows_lines = text::read_bytes(path, MAX_FILE_BYTES)?.contains(&b'\r');
    files::write(path, if has_windows_lines { merged.text.replace('\n', "\r\n") } else { merged.text })?;
    output::note(&format!("Added to {name}: {}.", text::some_of(&merged.added, NAMED)));
    Ok(())
}
