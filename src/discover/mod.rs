//! Writes a map from what is already there: Compose files, Kubernetes manifests, or this host.
//!
//! Each source gives an [`Inventory`]. `write` turns that into a map, and `merge` adds it to one that exists.

mod compose;
mod host;
mod inventory;
mod known;
mod kubernetes;
mod memory;
mod mentions;
mod merge;
mod summary;
mod write;
mod yaml;

use std::path::PathBuf;

use anyhow::{Result, bail};

pub use host::look_at_host;
pub use inventory::Inventory;
pub use merge::merge;
pub use summary::summary;
pub use write::map;

use yaml::File;

/// Tells the kind of the files by their content. `-` is standard input.
pub fn read_files(paths: &[PathBuf], profiles: &[String]) -> Result<Inventory> {
    let mut compose_files = Vec::new();
    let mut manifests = Vec::new();
    for path in paths {
        if path.is_dir() || path.file_stem().is_some_and(|stem| stem == "kustomization") {
            bail!(
                "{} is not a file of manifests; name each one, or run `kubectl kustomize DIR | probewise discover -`",
                path.display()
            );
        }
        let file = File::read(path)?;
        if kubernetes::is_manifest(&file) {
            manifests.push(file);
        } else if compose::is_compose(&file, !compose_files.is_empty()) {
            compose_files.push(file);
        } else {
            let line = file.documents.first().map_or(1, |document| document.line);
            bail!(
                "{}:{line}: this is neither a Compose file, which has `services`, nor a Kubernetes manifest",
                file.name()
            );
        }
    }
    match (compose_files.first(), manifests.first()) {
        (Some(one), Some(other)) => {
            bail!("{} is for Compose and {} for Kubernetes; discover each by itself", one.name(), other.name())
        }
        (Some(_), None) => compose::read(&compose_files, profiles),
        (None, _) => kubernetes::read(&manifests),
    }
}
