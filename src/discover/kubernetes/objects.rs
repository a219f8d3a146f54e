//! The objects in Kubernetes manifests that a map has use for.

use std::collections::HashMap;

use indexmap::IndexMap;

use crate::discover::yaml::{File, Node};

/// The kinds that keep pods running.
const LASTING: [&str; 7] =
    ["Deployment", "StatefulSet", "DaemonSet", "ReplicaSet", "ReplicationController", "Rollout", "Pod"];
const JOBS: [&str; 2] = ["Job", "CronJob"];

/// A namespace, which is empty if the manifest gives none, and a name.
pub type Id<'a> = (&'a str, &'a str);

#[derive(Default)]
pub struct Objects<'a> {
    pub workloads: IndexMap<Id<'a>, Workload<'a>>,
    pub jobs: Vec<&'a str>,
    /// Workloads with the name of an earlier one of another kind.
    pub namesakes: Vec<&'a str>,
    pub services: IndexMap<Id<'a>, Service<'a>>,
    pub config_maps: HashMap<Id<'a>, &'a Node>,
}

pub struct Workload<'a> {
    kind: &'a str,
    /// The template of its pods.
    pub pod: &'a Node,
    pub is_scaled_to_zero: bool,
    /// The places of the Services that select it.
    pub services: Vec<usize>,
}

pub struct Service<'a> {
    pub spec: &'a Node,
    /// The places of the workloads that it selects.
    pub workloads: Vec<usize>,
}

impl<'a> Objects<'a> {
    pub fn of(files: &'a [File]) -> Self {
        let mut objects = Self::default();
        files.iter().flat_map(|file| &file.documents).for_each(|document| objects.add(document));
        objects.connect();
        objects
    }

    fn add(&mut self, object: &'a Node) {
        let kind = object.text_at("kind").unwrap_or("");
        if kind.ends_with("List") {
            return object.all_at("items").iter().for_each(|item| self.add(item));
        }
        let Some(name) = object.text_at("metadata.name") else { return };
        let id = (object.text_at("metadata.namespace").unwrap_or(""), name);
        // A running cluster also lists the ReplicaSets and Pods that its workloads have made.
        let mut owners = object.all_at("metadata.ownerReferences").iter().filter_map(|owner| owner.text_at("kind"));
        let is_owned = owners.any(|owner| kind == "Pod" || LASTING.contains(&owner) || JOBS.contains(&owner));
        match (kind, object.get("spec")) {
            ("ConfigMap", _) => _ = self.config_maps.insert(id, object),
            ("Service", Some(spec)) => _ = self.services.insert(id, Service { spec, workloads: Vec::new() }),
            _ if is_owned => {}
            _ if JOBS.contains(&kind) => self.jobs.push(name),
            _ if LASTING.contains(&kind) && self.workloads.get(&id).is_some_and(|other| other.kind != kind) => {
                self.namesakes.push(name);
            }
            (_, Some(spec)) if LASTING.contains(&kind) => {
                let pod = spec.get("template").unwrap_or(object);
                let is_scaled_to_zero = spec.text_at("replicas") == Some("0");
                self.workloads.insert(id, Workload { kind, pod, is_scaled_to_zero, services: Vec::new() });
            }
            _ => {}
        }
    }

    /// Matches each Service's selector against the labels of the pods in its namespace.
    fn connect(&mut self) {
        let mut by_label = HashMap::<_, Vec<usize>>::new();
        for (place, (&(namespace, _), workload)) in self.workloads.iter().enumerate() {
            for (label, value) in workload.pod.entries_at("metadata.labels") {
                by_label.entry((namespace, label, value.text())).or_default().push(place);
            }
        }
        for (place, (&(namespace, _), service)) in self.services.iter_mut().enumerate() {
            let selector = service.spec.entries_at("selector").map(|(label, value)| (namespace, label, value.text()));
            let matches = Vec::from_iter(selector.map(|label| by_label.get(&label).map_or(&[][..], Vec::as_slice)));
            let fewest = matches.iter().min_by_key(|workloads| workloads.len()).copied().unwrap_or_default();
            let has_all = |workload: &&usize| matches.iter().all(|workloads| workloads.binary_search(workload).is_ok());
            service.workloads = fewest.iter().filter(has_all).copied().collect();
            service.workloads.iter().for_each(|&workload| self.workloads[workload].services.push(place));
        }
    }
}

impl<'a> Workload<'a> {
    pub fn containers(&self) -> &'a [Node] {
        self.pod.all_at("spec.containers")
    }
}
