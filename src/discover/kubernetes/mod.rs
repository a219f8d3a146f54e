//! An application on Kubernetes, for an agent inside the cluster: its workloads, and what each depends on.

mod checks;
mod objects;

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;

use super::inventory::{Component, Inventory};
use super::known::{self, image_name};
use super::mentions;
use super::yaml::{File, Node};
use crate::common::text::some_of;
use objects::{Id, Objects, Workload};

struct Application<'a> {
    objects: Objects<'a>,
    /// By workload.
    names: Vec<String>,
    /// How many workloads take each ConfigMap whole. What one that is shared names, any of them may call.
    takers: HashMap<Id<'a>, usize>,
}

pub fn is_manifest(file: &File) -> bool {
    file.documents.iter().any(|object| object.get("apiVersion").is_some() && object.get("kind").is_some())
}

pub fn read(files: &[File]) -> Result<Inventory> {
    let application = Application::new(Objects::of(files));
    let objects = &application.objects;
    let namespaces = BTreeSet::from_iter(objects.workloads.keys().map(|&(namespace, _)| namespace));
    let only_namespace = namespaces.first().filter(|namespace| namespaces.len() == 1 && !namespace.is_empty());
    let mut inventory = Inventory {
        name: only_namespace.unwrap_or(&"cluster").to_string(),
        source: some_of(&Vec::from_iter(files.iter().map(File::name)), 3),
        left_out: objects.jobs.iter().map(|&job| (job.to_owned(), "a job")).collect(),
        ..Inventory::default()
    };
    for ((&(namespace, own_name), workload), name) in objects.workloads.iter().zip(&application.names) {
        if workload.is_scaled_to_zero {
            inventory.left_out.push((name.clone(), "scaled to zero"));
            continue;
        }
        let mut component = Component::new(name);
        application.add_dependencies(&mut component, namespace, workload);
        match checks::best(objects, own_name, workload) {
            Some((check, is_asked)) => {
                component.checks.push(check);
                component.is_asked = is_asked;
            }
            None if component.needs.is_empty() => {
                inventory.left_out.push((name.clone(), "no Service leads to it, and it names none"));
                continue;
            }
            None => component.comments.push("No Service leads to it, so it has no check".to_owned()),
        }
        inventory.components.push(component);
    }
    let kept = BTreeSet::from_iter(inventory.components.iter().map(|component| component.name.clone()));
    inventory.components.iter_mut().for_each(|component| component.needs.retain(|other, _| kept.contains(other)));
    inventory.left_out.extend(objects.namesakes.iter().map(|&name| (name.to_owned(), "another workload has its name")));
    let shared =
        BTreeSet::from_iter(application.takers.iter().filter(|&(_, &count)| count > 1).map(|(&(_, name), _)| name));
    let shared = Vec::from_iter(shared);
    inventory.remarks.extend((!shared.is_empty()).then(|| {
        format!(
            "Several workloads take all of {}, so who calls the hosts in there may be unknown. Comments name them.",
            some_of(&shared, 4)
        )
    }));
    inventory.remarks.push("Dependencies that only the code or a Secret names cannot be seen.".to_owned());
    inventory.remarks.push("The checks go through Services, so they need an agent inside the cluster.".to_owned());
    Ok(inventory)
}

impl<'a> Application<'a> {
    fn new(objects: Objects<'a>) -> Self {
        let mut namesakes = HashMap::<&str, usize>::new();
        let mut takers = HashMap::new();
        for (&(namespace, name), workload) in &objects.workloads {
            *namesakes.entry(name).or_default() += 1;
            whole_config_maps(workload).into_iter().for_each(|name| *takers.entry((namespace, name)).or_default() += 1);
        }
        let name =
            |&(namespace, name): &Id| if namesakes[name] > 1 { format!("{name}.{namespace}") } else { name.to_owned() };
        Self { names: objects.workloads.keys().map(name).collect(), objects, takers }
    }

    fn add_dependencies(&self, component: &mut Component, namespace: &'a str, workload: &Workload<'a>) {
        let mut need = |hosts: Vec<&str>, reason: &str| {
            let workloads = hosts.into_iter().flat_map(|host| self.workloads_at(host, namespace));
            workloads
                .filter(|&other| self.can_be_needed(other))
                .for_each(|other| component.need(&self.names[other], reason));
        };
        for container in workload.containers() {
            for variable in container.all_at("env") {
                let name = variable.text_at("name").unwrap_or("");
                let value = variable.text_at("value").or_else(|| self.referred_value(variable, namespace));
                need(mentions::in_variable(name, value.unwrap_or("")), name);
            }
            need(
                mentions::in_arguments(container.texts_at("command").chain(container.texts_at("args"))),
                "its command",
            );
        }
        let mut in_doubt = BTreeSet::new();
        for name in whole_config_maps(workload) {
            let entries =
                self.objects.config_maps.get(&(namespace, name)).into_iter().flat_map(|it| it.entries_at("data"));
            for (key, value) in entries {
                let hosts = mentions::in_variable(key, value.text().unwrap_or(""));
                let callees = hosts.into_iter().flat_map(|host| self.workloads_at(host, namespace));
                for callee in callees.filter(|&callee| self.can_be_needed(callee)) {
                    // A server often takes its own settings from the ConfigMap of its one caller.
                    let is_taker = whole_config_maps(&self.objects.workloads[callee]).contains(name);
                    if self.takers[&(namespace, name)] - usize::from(is_taker) <= 1 {
                        component.need(&self.names[callee], format!("{key} in the ConfigMap {name}"));
                    } else if self.names[callee] != component.name {
                        in_doubt.insert(&*self.names[callee]);
                    }
                }
            }
        }
        let in_doubt = Vec::from_iter(in_doubt.into_iter().filter(|name| !component.needs.contains_key(*name)));
        if !in_doubt.is_empty() {
            component.comments.push(format!("It may need {}, which a shared ConfigMap names", some_of(&in_doubt, 8)));
        }
    }

    fn referred_value(&self, variable: &'a Node, namespace: &'a str) -> Option<&'a str> {
        let reference = variable.at("valueFrom.configMapKeyRef")?;
        let config_map = self.objects.config_maps.get(&(namespace, reference.text_at("name")?))?;
        config_map.get("data")?.get(reference.text_at("key")?)?.text()
    }

    /// `host` is like `db`, `db.shop`, `db.shop.svc.cluster.local` or, for one pod, `db-0.db`.
    fn workloads_at(&self, host: &str, namespace: &str) -> Vec<usize> {
        let within_cluster = host.split(".svc").next().unwrap_or("");
        let ids = match Vec::from_iter(within_cluster.split('.'))[..] {
            [name] => vec![(namespace, name)],
            // A manifest without a namespace does not say where it will be put.
            [first, second] if within_cluster == host => vec![(second, first), (namespace, second)],
            [name, theirs] | [_, name, theirs] if within_cluster != host => vec![(theirs, name), ("", name)],
            [_, name, theirs] => vec![(theirs, name)],
            _ => Vec::new(),
        };
        ids.iter()
            .find_map(|id| self.objects.services.get(id))
            .map(|service| service.workloads.clone())
            .unwrap_or_default()
    }

    fn can_be_needed(&self, workload: usize) -> bool {
        let own = &self.objects.workloads[workload];
        let image = own.containers().first().and_then(|container| container.text_at("image")).unwrap_or("");
        !own.is_scaled_to_zero && !known::is_telemetry(&self.names[workload]) && !known::is_telemetry(image_name(image))
    }
}

/// The ConfigMaps that become its variables or its files.
fn whole_config_maps<'a>(workload: &Workload<'a>) -> BTreeSet<&'a str> {
    let sources = workload.containers().iter().flat_map(|container| container.all_at("envFrom"));
    let volumes = workload.pod.all_at("spec.volumes").iter().filter_map(|volume| volume.text_at("configMap.name"));
    sources.filter_map(|source| source.text_at("configMapRef.name")).chain(volumes).collect()
}
