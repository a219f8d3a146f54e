//! Everything that a reload replaces, read and checked as a whole before any of it is used.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::settings::Settings;
use crate::api::Access;
use crate::common::text;
use crate::engine::{Loaded, Models};
use crate::model::Diagnostic;
use crate::model::source;
use crate::notify::Sink;

/// Each model adds its own metric series.
const MAX_MODELS: usize = 1_000;

pub struct Setup {
    pub models: Models,
    /// About the models, and about the settings.
    pub warnings: Vec<Diagnostic>,
    pub remarks: Vec<String>,
    pub access: Access,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    pub sinks: Vec<Sink>,
}

impl Setup {
    /// Blocks on files.
    pub fn load(settings: &Settings) -> Result<Self> {
        let path = settings
            .models
            .as_deref()
            .context("no models are given: use --models DIR, or `models` in the configuration")?;
        let (models, warnings) = load_models(path)?;
        let known = |what: String, name: &str| {
            ensure!(
                models.contains_key(name),
                "{what}: unknown model `{name}`; {}",
                text::suggest(name, models.keys().map(|name| &**name))
            );
            Ok(())
        };
        let mut remarks = Vec::new();
        for (index, route) in settings.routes.iter().enumerate() {
            known(format!("route {}", index + 1), &route.model)?;
            route.check(&models[&*route.model]).map_err(|why| anyhow!("route {}: {why}", index + 1))?;
            let unreachable = route.why_unreachable(&settings.routes[..index]);
            remarks.extend(unreachable.map(|why| format!("route {} will never open an incident: {why}", index + 1)));
        }
        let mut sinks = Vec::new();
        let mut names = HashSet::new();
        for sink_settings in &settings.notify {
            let sink = Sink::new(sink_settings)?;
            ensure!(
                names.insert(sink.name.clone()),
                "two [[notify]] entries are called `{}`; give each a `name`",
                sink.name
            );
            sink_settings.models.iter().try_for_each(|model| known(format!("notify `{}`", sink.name), model))?;
            sinks.push(sink);
        }
        let verifier = settings.tls.as_ref().map(|tls| tls.verifier()).transpose()?.flatten();
        ensure!(
            verifier.is_none() || !settings.access.is_empty(),
            "`client_ca_file` lets nobody in or out by itself; add [[access]] entries that name the certificates"
        );
        let public_host = settings.public_url.iter().filter_map(|url| url.host_str().map(str::to_owned)).collect();
        let access = Access::load(&settings.access, verifier, (!settings.allow_insecure).then_some(public_host))?;
        let tls = settings.tls.as_ref().map(|files| files.rustls().map(Arc::new)).transpose()?;
        Ok(Self { models, warnings, remarks, access, tls, sinks })
    }
}

/// A directory's `*.toml` files in order, or else the path itself. Hidden files, which editors and
/// Kubernetes leave, are passed over.
pub fn toml_files(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let entries = path.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut files: Vec<PathBuf> = entries.with_context(|| format!("cannot list {}", path.display()))?;
    files.retain(|file| {
        let is_hidden = file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        !is_hidden && file.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
    });
    files.sort();
    ensure!(
        (1..=MAX_MODELS).contains(&files.len()),
        "{} holds {} *.toml files; it needs from 1 to {MAX_MODELS}",
        path.display(),
        files.len()
    );
    Ok(files)
}

fn load_models(path: &Path) -> Result<(Models, Vec<Diagnostic>)> {
    let mut models = Models::new();
    let mut warnings = Vec::new();
    let mut problems = Vec::new();
    for file in toml_files(path)? {
        let name = file.display().to_string();
        let source = source::read(&file).map_err(|error| error.to_string());
        match source.and_then(|source| Loaded::parse(&name, &source).map_err(|error| error.to_string())) {
            Err(problem) => problems.push(problem),
            Ok((loaded, found)) => {
                warnings.extend(found);
                if let Some(other) = models.insert(loaded.model().name.clone(), loaded) {
                    problems.push(format!("{name}: an earlier file also has a model named `{}`", other.model().name));
                }
            }
        }
    }
    if !problems.is_empty() {
        bail!("the models cannot be loaded\n{}", problems.join("\n"));
    }
    Ok((models, warnings))
}
