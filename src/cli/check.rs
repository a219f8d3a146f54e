//! `probewise check`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde_json::json;
use toml::de::DeTable;

use super::output::{self, Format};
use crate::agent::{AgentFile, disagreements};
use crate::belief::blind_spots;
use crate::common::text;
use crate::daemon::{Setup, Sources, toml_files};
use crate::model::map::is_map;
use crate::model::source;
use crate::model::{Diagnostic, Model, Rejected, Severity};

#[derive(clap::Args)]
pub struct Args {
    /// Files or directories. Models and agent files that are given together are compared
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    format: Format,
}

#[derive(Default)]
struct Report {
    valid: Vec<(String, String)>,
    errors: Vec<String>,
    warnings: Vec<String>,
    models: Vec<Model>,
    agents: Vec<AgentFile>,
}

pub fn run(args: &Args) -> Result<()> {
    let mut report = Report::default();
    for given in &args.files {
        for path in toml_files(given)? {
            match report.check(&path) {
                Ok(summary) => report.valid.extend(summary.map(|summary| (path.display().to_string(), summary))),
                Err(error) => report.errors.push(format!("{error:#}")),
            }
        }
    }
    let found = disagreements(&report.models, &report.agents);
    report.errors.extend(found.errors.iter().map(|error| format!("error: {error}")));
    report.warnings.extend(found.warnings.iter().map(|warning| format!("warning: {warning}")));

    let Report { valid, errors, warnings, .. } = report;
    if args.format.json {
        let valid: Vec<_> = valid.iter().map(|(file, summary)| json!({ "file": file, "summary": summary })).collect();
        output::json(&json!({ "ok": errors.is_empty(), "valid": valid, "errors": errors, "warnings": warnings }))?;
    } else {
        valid.iter().try_for_each(|(file, summary)| output::line(&format!("{file}: ok: {summary}")))?;
        warnings.iter().chain(&errors).for_each(|finding| output::note(finding));
    }
    if !errors.is_empty() {
        bail!("the check failed");
    }
    Ok(())
}

impl Report {
    /// Returns what a valid file holds.
    fn check(&mut self, path: &Path) -> Result<Option<String>> {
        let source = source::read(path)?;
        if is_map(&source) {
            return self.check_map(path, &source).map(Some);
        }
        // The kind is told from the keys. What cannot be told is taken for a model.
        // A model is not parsed whole, since a large one would take much memory.
        let lists_hypotheses = source.lines().any(|line| line.trim_start_matches([' ', '[']).starts_with("hypotheses"));
        let (root, _) = DeTable::parse_recoverable(if lists_hypotheses { "" } else { &source });
        let has = |keys: &[&str]| keys.iter().any(|key| root.get_ref().contains_key(*key));
        let mut probes =
            root.get_ref().get("probes").and_then(|probes| probes.get_ref().as_array()).into_iter().flatten();
        let is_model = has(&["hypotheses", "delta"]);
        if !is_model
            && (has(&["server", "targets", "max_in_flight"])
                || probes.any(|probe| probe.get_ref().get("kind").is_some()))
        {
            let agent = agent(path, &source)?;
            let summary = format!("agent `{}` with {}", agent.name, text::count(agent.probes.len(), "probe"));
            self.agents.push(agent);
            return Ok(Some(summary));
        }
        if !is_model && !has(&["probes", "name"]) && !root.get_ref().is_empty() {
            return self.check_daemon(path).map(Some);
        }
        drop(root);
        Ok(match Model::parse(&path.display().to_string(), &source) {
            Ok((model, warnings)) => {
                self.add(warnings);
                self.advise(path, &model);
                let summary = format!(
                    "model `{}` with {} hypotheses and {}",
                    model.name,
                    model.hypotheses.len(),
                    text::count(model.probes.len(), "probe")
                );
                self.models.push(model);
                Some(summary)
            }
            Err(Rejected(findings)) => {
                self.add(findings);
                None
            }
        })
    }

    fn check_map(&mut self, path: &Path, source: &str) -> Result<String> {
        // The agent's errors include the map's own.
        let agent = agent(path, source);
        let parsed = Model::parse(&path.display().to_string(), source);
        self.add(parsed.as_ref().map_or(Vec::new(), |(_, warnings)| warnings.clone()));
        let checks = text::count(agent?.probes.len(), "check");
        let (model, _) = parsed?;
        self.advise(path, &model);
        Ok(format!("map `{}` with {} and {checks}", model.name, text::count(model.hypotheses.len() - 1, "component")))
    }

    fn check_daemon(&mut self, path: &Path) -> Result<String> {
        let settings = Sources { file: Some(path.to_owned()), ..Sources::default() }.read()?;
        let setup = Setup::load(&settings).map_err(|error| error.context(path.display().to_string()))?;
        self.add(setup.warnings);
        let remarks = setup.remarks.into_iter().chain(settings.store.trouble_with_files(&settings.postgres));
        self.warnings.extend(remarks.map(|remark| format!("{}: warning: {remark}", path.display())));
        // A map's blind spots have lines in its own file, and are told when that is checked.
        let models = setup.models.values().map(|loaded| loaded.model()).filter(|model| model.as_map().is_none());
        models.for_each(|model| self.advise(path, model));
        Ok(format!(
            "daemon configuration with {}, {} and {}",
            text::count(setup.models.len(), "model"),
            text::count(settings.routes.len(), "route"),
            text::count(setup.sinks.len(), "sink")
        ))
    }

    /// Only `check` says this. A closed model or a blind spot is no mistake, and a daemon need not nag about one.
    fn advise(&mut self, path: &Path, model: &Model) {
        for spot in blind_spots(model) {
            let file = path.display().to_string();
            let line = spot.line;
            let message = spot.message;
            let hint = spot.hint;
            self.add(vec![Diagnostic { severity: Severity::Warning, file, line, message, hint }]);
        }
        let warning = || Diagnostic {
            severity: Severity::Warning,
            file: path.display().to_string(),
            line: 1,
            message: format!(
                "model `{}` has no `unlisted`, so any other fault will be taken for a listed one",
                model.name
            ),
            hint: format!(
                "{}, or `unlisted = 0` if exactly one listed cause is always present",
                if model.calibration.is_some() { "fit it with `--unlisted 0.1`" } else { "add `unlisted = 0.1`" }
            ),
        };
        self.add(Vec::from_iter((!model.states_unlisted).then(warning)));
    }

    fn add(&mut self, findings: Vec<Diagnostic>) {
        for finding in findings {
            if finding.severity == Severity::Error { &mut self.errors } else { &mut self.warnings }
                .push(finding.to_string());
        }
    }
}

fn agent(path: &Path, source: &str) -> Result<AgentFile> {
    let agent = AgentFile::parse_whole(path, source)?;
    let mut servers = agent.servers.iter();
    servers
        .try_for_each(|server| agent.credentials.prepare(server).map(drop))
        .with_context(|| path.display().to_string())?;
    Ok(agent)
}
