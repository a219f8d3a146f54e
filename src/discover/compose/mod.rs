//! A Compose application: its services, and what each depends on.

mod checks;
mod project;
mod variables;

use std::collections::{HashMap, HashSet};
use std::path::Path;

use anyhow::Result;
use indexmap::{IndexMap, IndexSet};

use super::inventory::{CheckKeys, Component, Inventory};
use super::known::{self, has_word, image_name};
use super::mentions;
use super::yaml::{File, Node};
use crate::common::text::some_of;
use crate::probes::docker::project_name;
use project::Project;

/// In its name, these mark a service that does its work and ends, unless it is restarted.
const JOB_WORDS: [&str; 9] =
    ["bootstrap", "init", "migrate", "migration", "migrations", "migrator", "seed", "seeder", "setup"];
/// At the end of its name, these mark one that does not, whatever else it says.
const LASTING_WORDS: [&str; 8] = ["api", "beat", "consumer", "cron", "scheduler", "server", "service", "worker"];
/// The keys of a Compose file. The first file has one of the first two.
const TOP_KEYS: [&str; 6] = ["services", "include", "volumes", "networks", "configs", "secrets"];
/// The images in which telemetry keeps its data, beside the known servers.
const STORE_WORDS: [&str; 6] = ["cassandra", "clickhouse", "elasticsearch", "influxdb", "minio", "opensearch"];
/// The commands of a container that only holds a volume.
const IDLE_COMMANDS: [&str; 2] = ["true", "/bin/true"];
/// More replicas than this are checked as one.
const MOST_REPLICAS: usize = 50;

struct Application<'a> {
    project: &'a Project,
    /// The services that are components.
    lasting: IndexMap<&'a str, &'a Node>,
    /// The names under which those are reached.
    hosts: HashMap<String, Vec<&'a str>>,
    /// By path. `None` if the file is not there.
    env_files: IndexMap<String, Option<Vec<(String, String)>>>,
}

/// `is_later` says that it comes after a Compose file, and may add very little to that.
pub fn is_compose(file: &File, is_later: bool) -> bool {
    let is_telling =
        |key: &str| if is_later { TOP_KEYS.contains(&key) || key == "name" } else { TOP_KEYS[..2].contains(&key) };
    file.documents.iter().any(|root| root.entries().any(|(key, _)| is_telling(key)))
}

pub fn read(files: &[File], profiles: &[String]) -> Result<Inventory> {
    let project = Project::load(files)?;
    let name = name_of(&project, &files[0]);
    let mut inventory = Inventory {
        name: name.clone().unwrap_or_else(|| "app".to_owned()),
        source: some_of(&Vec::from_iter(files.iter().map(File::name)), 3),
        ..Inventory::default()
    };
    let lasting = lasting_services(&project, profiles, &mut inventory);
    let mut application =
        Application { project: &project, hosts: hosts(&lasting), lasting, env_files: IndexMap::new() };
    for (service_name, service) in application.lasting.clone() {
        let mut component = Component::new(service_name);
        application.add_dependencies(&mut component, service)?;
        let mut container = CheckKeys::new("container").with("service", service_name);
        if let Some(name) = &name {
            container = container.with("project", name);
        }
        inventory.components.extend(with_checks(component, service, container, &application.lasting));
    }
    let missing =
        Vec::from_iter(application.env_files.iter().filter(|(_, read)| read.is_none()).map(|(path, _)| &**path));
    inventory
        .remarks
        .extend((!missing.is_empty()).then(|| format!("Not there, and so not read: {}.", some_of(&missing, 4))));
    inventory.remarks.extend(unread_override(files));
    inventory.remarks.push("Dependencies that only the code or a mounted file names cannot be seen.".to_owned());
    inventory
        .remarks
        .push("The `container` checks need the engine's socket, and access to that is root on the host.".to_owned());
    Ok(inventory)
}

/// `None` for standard input, if nothing names it.
fn name_of(project: &Project, first: &File) -> Option<String> {
    let directory = first.path.as_ref().and_then(|_| std::path::absolute(first.directory()).ok()?.canonicalize().ok());
    let by_directory = || Some(project_name(&directory?.file_name()?.to_string_lossy()));
    let given =
        project.variables.get("COMPOSE_PROJECT_NAME").filter(|name| !name.is_empty()).or(project.name.as_deref());
    given.map(project_name).or_else(by_directory).filter(|name| !name.is_empty())
}

/// Compose reads such a file only when no file is named.
fn unread_override(files: &[File]) -> Option<String> {
    let [File { path: Some(path), .. }] = files else { return None };
    let beside = ["override.yaml", "override.yml"].map(|ending| path.with_extension(ending));
    let beside = beside.iter().find(|path| path.is_file())?;
    Some(format!("{} was not read. If you use it, name it after the first file.", beside.display()))
}

fn lasting_services<'a>(
    project: &'a Project,
    asked_for: &[String],
    inventory: &mut Inventory,
) -> IndexMap<&'a str, &'a Node> {
    let in_environment = project.variables.get("COMPOSE_PROFILES").unwrap_or("").split(',').map(str::trim);
    let profiles = HashSet::<&str>::from_iter(in_environment.chain(asked_for.iter().map(String::as_str)));
    let waits = project.services.values().flat_map(|service| service.entries_at("depends_on"));
    let awaited = waits.filter(|(_, wait)| wait.text_at("condition") == Some("service_completed_successfully"));
    let awaited = HashSet::<&str>::from_iter(awaited.map(|(name, _)| name));
    let mut lasting = IndexMap::new();
    for (name, service) in &project.services {
        let mut own_profiles = service.texts_at("profiles").peekable();
        let is_on =
            own_profiles.peek().is_none() || profiles.contains("*") || own_profiles.any(|it| profiles.contains(it));
        match () {
            () if !is_on => inventory.left_out.push((name.clone(), "in a profile that is not on; see --profile")),
            () if replica_count(service) == 0 => inventory.left_out.push((name.clone(), "scaled to zero")),
            () if awaited.contains(&**name) || is_job(name, service) => {
                inventory.left_out.push((name.clone(), "a one-shot job"))
            }
            () => _ = lasting.insert(&**name, service),
        }
    }
    lasting
}

/// By what it says of itself. A server has a port or a health check, or at least is restarted.
fn is_job(name: &str, service: &Node) -> bool {
    let restart = service.text_at("restart").or(service.text_at("deploy.restart_policy.condition"));
    let serves = ["ports", "expose", "healthcheck"].iter().any(|key| service.get(key).is_some());
    let is_kept_running = matches!(restart, Some("always" | "unless-stopped" | "any"));
    let only_holds_data = IDLE_COMMANDS.contains(&&*Vec::from_iter(service.texts_at("command")).join(" "))
        || service.get("command").or(service.get("entrypoint")).is_none()
            && service.text_at("image").map(image_name) == Some("busybox");
    let says_never = matches!(restart, Some("no" | "false" | "none")) && checks::known_server(name, service).is_none();
    let is_called_lasting = known::words(name).last().is_some_and(|word| LASTING_WORDS.contains(&&*word));
    !serves && !is_kept_running && !is_called_lasting && (says_never || only_holds_data || has_word(name, &JOB_WORDS))
}

fn replica_count(service: &Node) -> usize {
    service.text_at("deploy.replicas").or(service.text_at("scale")).and_then(|count| count.parse().ok()).unwrap_or(1)
}

/// A service's own name comes before another's alias.
fn hosts<'a>(services: &IndexMap<&'a str, &'a Node>) -> HashMap<String, Vec<&'a str>> {
    let mut hosts = HashMap::from_iter(services.keys().map(|&name| (name.to_lowercase(), vec![name])));
    for (&name, service) in services {
        let aliases = service.entries_at("networks").flat_map(|(_, network)| network.texts_at("aliases"));
        let others = aliases.chain(service.text_at("container_name")).chain(service.text_at("hostname"));
        others.for_each(|host| hosts.entry(host.to_lowercase()).or_default().push(name));
    }
    hosts.remove("localhost");
    hosts
}

fn networks(service: &Node) -> HashSet<&str> {
    let named = HashSet::from_iter(service.entries_at("networks").map(|(name, _)| name));
    if named.is_empty() { HashSet::from(["default"]) } else { named }
}

impl Application<'_> {
    fn add_dependencies(&mut self, component: &mut Component, service: &Node) -> Result<()> {
        let declared = service.entries_at("depends_on").map(|(name, _)| (name, "depends_on"));
        let linked = service.texts_at("links").filter_map(|link| Some((link.split(':').next()?, "links")));
        let sharing =
            service.text_at("network_mode").and_then(|mode| Some((mode.strip_prefix("service:")?, "network_mode")));
        let mut found =
            Vec::from_iter(declared.chain(linked).chain(sharing).map(|(name, key)| (name.to_owned(), key.to_owned())));
        for (variable, value) in self.environment(service)? {
            let named =
                mentions::in_variable(&variable, &value).into_iter().filter_map(|host| self.service_at(host, service));
            // Where a name has been forgotten, a value with a password may stand in its place.
            let is_name = variable.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c));
            found.extend(named.map(|name| (name, if is_name { &variable } else { "a variable" }.to_owned())));
        }
        let arguments = service.texts_at("entrypoint").chain(service.texts_at("command"));
        let named = mentions::in_arguments(arguments).into_iter().filter_map(|host| self.service_at(host, service));
        found.extend(named.map(|name| (name, "its command".to_owned())));

        let mut telemetry = IndexSet::new();
        for (other, reason) in found {
            let Some(theirs) = self.lasting.get(&*other).filter(|_| other != component.name) else { continue };
            // What watches others needs none of them, except to keep its own data.
            let is_store = checks::known_server(&other, theirs).is_some()
                || has_word(image_name(theirs.text_at("image").unwrap_or("")), &STORE_WORDS);
            let only_watches = is_telemetry(&component.name, service) && !is_store;
            if is_telemetry(&other, theirs) && !is_telemetry(&component.name, service) || only_watches {
                telemetry.insert(other);
            } else {
                component.need(&other, reason);
            }
        }
        let telemetry = Vec::from_iter(telemetry);
        component
            .comments
            .extend((!telemetry.is_empty()).then(|| format!("Only for telemetry: {}", some_of(&telemetry, 6))));
        Ok(())
    }

    /// The service that `caller` reaches under the name `host`.
    fn service_at(&self, host: &str, caller: &Node) -> Option<String> {
        let by_link =
            caller.texts_at("links").filter_map(|link| link.split_once(':')).find(|(_, alias)| *alias == host);
        let by_network = || {
            let shares_network = |name: &&str| !networks(self.lasting[name]).is_disjoint(&networks(caller));
            self.hosts.get(&host.to_lowercase())?.iter().copied().find(shares_network)
        };
        by_link.map(|(name, _)| name).or_else(by_network).map(str::to_owned)
    }

    fn environment(&mut self, service: &Node) -> Result<IndexMap<String, String>> {
        let variables = &self.project.variables;
        let mut environment = IndexMap::new();
        for entry in service.all_at("env_file") {
            let Some(path) = entry.text_at("path") else { continue };
            let is_raw = entry.text_at("format") == Some("raw");
            if !self.env_files.contains_key(path) {
                let read =
                    Some(Path::new(path)).filter(|path| path.is_file()).map(|path| variables.read_file(path, is_raw));
                self.env_files.insert(path.to_owned(), read.transpose()?);
            }
            environment.extend(self.env_files[path].iter().flatten().cloned());
        }
        for (name, value) in service.entries_at("environment") {
            environment.insert(name.to_owned(), value.text().or(variables.get(name)).unwrap_or("").to_owned());
        }
        Ok(environment)
    }
}

fn is_telemetry(name: &str, service: &Node) -> bool {
    // An application's own service may be called `metrics`. Its image says more.
    service.text_at("image").map_or_else(
        || known::is_telemetry(name),
        |image| known::is_telemetry(image_name(image)) || known::is_telemetry(name) && !has_word(name, &["metrics"]),
    )
}

/// The service itself, or its group and each of its replicas.
fn with_checks(
    mut component: Component,
    service: &Node,
    container: CheckKeys,
    taken: &IndexMap<&str, &Node>,
) -> Vec<Component> {
    let name = component.name.clone();
    let count = replica_count(service);
    let names = Vec::from_iter((1..=count.min(MOST_REPLICAS)).map(|number| format!("{name}-{number}")));
    if !(2..=MOST_REPLICAS).contains(&count) || names.iter().any(|name| taken.contains_key(&**name)) {
        checks::add(&mut component, &name, service, container, false);
        return vec![component];
    }
    let replica = |(own_name, number): (&String, i64)| {
        let mut replica = Component { name: own_name.clone(), ..component.clone() };
        checks::add(&mut replica, &name, service, container.clone().with("replica", number), true);
        replica
    };
    let group = Component { replicas: names.clone(), ..Component::new(&name) };
    [group].into_iter().chain(names.iter().zip(1..).map(replica)).collect()
}
