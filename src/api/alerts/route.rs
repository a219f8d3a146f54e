//! Which alerts open incidents, and of what.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;
use wildmatch::WildMatch;

use super::payload::Alert;
use crate::common::subject::Subject;
use crate::common::template::{NO_LABEL, Template, Values};
use crate::engine::{Loaded, OpenRequest};
use crate::report::view::OWN_ALERT_LABEL;

const INSTANCE: &str = "instance";

/// One `[[routes]]` entry. The first that matches an alert takes it.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    /// A glob for each label. A label that is absent counts as empty.
    #[serde(default, rename = "match")]
    matchers: BTreeMap<String, String>,
    pub model: String,
    /// Without it, the label `instance`. A map may need none. `{{host}}` and `{{port}}` are those of that label.
    target: Option<Template>,
    /// In a map: the component that alerted.
    component: Option<Template>,
    /// The labels to pass on. Without it, all are.
    labels: Option<Vec<String>>,
    delta: Option<f64>,
    budget: Option<f64>,
    #[serde(default, with = "humantime_serde")]
    timeout: Option<Duration>,
}

impl Route {
    /// Refuses a route that would take alerts and could diagnose none.
    pub fn check(&self, loaded: &Loaded) -> Result<(), String> {
        let model = loaded.model();
        if let Some(component) = self.component.as_ref().filter(|it| it.literal().is_some() || model.as_map().is_none())
        {
            model.component(component.literal().unwrap_or(""))?;
        }
        if let Some(glob) = self.matchers.values().find(|glob| glob.contains('|')) {
            return Err(format!(
                "`match` takes globs, and `{glob}` looks like a regular expression; write a route for each case"
            ));
        }
        if self.budget.is_some_and(|budget| model.probes.iter().all(|probe| probe.cost > budget)) {
            return Err(format!("the budget buys none of the probes of `{}`", model.name));
        }
        // An alert that has every label that the target needs, unless `match` rules that out.
        let needed = self.target.iter().flat_map(Template::labels).chain([INSTANCE]);
        let may_have = |name: &&str| self.matchers.get(*name).is_none_or(|glob| !glob.is_empty());
        let labels = needed.filter(may_have).map(|name| (name.to_owned(), "host:1".to_owned())).collect();
        let request = self.request(&Alert { labels, ..Alert::default() }, model.as_map().is_some())?;
        request.check().and_then(|()| request.check_against(loaded))
    }

    /// Why no alert would ever get to this route, if none would.
    pub fn why_unreachable(&self, earlier: &[Self]) -> Option<String> {
        let covers = |(name, glob): (&String, &String)| match self.matchers.get(name) {
            Some(own) => crate::api::access::covers(glob, own),
            None => !glob.is_empty() && glob.chars().all(|c| c == '*'),
        };
        if self.matchers.get(OWN_ALERT_LABEL).is_some_and(|glob| !WildMatch::new(glob).matches("")) {
            return Some(format!("alerts with `{OWN_ALERT_LABEL}` open no incident"));
        }
        let place = earlier.iter().position(|other| other.matchers.iter().all(covers))?;
        Some(format!("route {} takes all of its alerts", place + 1))
    }

    pub(super) fn matches(&self, alert: &Alert) -> bool {
        let label = |name| alert.labels.get(name).map_or("", String::as_str);
        self.matchers.iter().all(|(name, glob)| WildMatch::new(glob).matches(label(name)))
    }

    /// The request lacks only its key.
    pub(super) fn request(&self, alert: &Alert, is_map: bool) -> Result<OpenRequest, String> {
        let instance = alert.labels.get(INSTANCE).ok_or_else(|| format!("{NO_LABEL} `{INSTANCE}`"));
        // A target is only ever data here. Agents escape it for wherever they put it.
        let render = |template: &Template| {
            let target = if template.uses_target() { address(instance.clone()?) } else { "" };
            template.render(Values { target, labels: &alert.labels }, |_, value| Ok(value.to_owned()))
        };
        let target = match &self.target {
            Some(template) => render(template)?,
            None if is_map => instance.clone().cloned().unwrap_or_default(),
            None => instance.clone()?.clone(),
        };
        let mut labels = alert.labels.clone();
        labels.retain(|name, _| self.labels.as_ref().is_none_or(|kept| kept.contains(name)));
        Ok(OpenRequest {
            model: self.model.clone(),
            subject: Subject { target, labels },
            delta: self.delta,
            budget: self.budget,
            timeout: self.timeout,
            alert: Some(alert.to_keep()),
            component: self.component.as_ref().and_then(|component| render(component).ok()),
            ..OpenRequest::default()
        })
    }
}

/// The host and port in an `instance`, which may be a URL, with or without its scheme.
fn address(instance: &str) -> &str {
    let rest = instance
        .split_once("://")
        .filter(|(scheme, _)| !scheme.contains(['/', '?', '#']))
        .map_or(instance, |(_, rest)| rest);
    rest.split(['/', '?', '#']).next().and_then(|authority| authority.rsplit('@').next()).unwrap_or(rest)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing;

    fn route(keys: &str) -> Route {
        toml::from_str(&format!("model = 'm'\n{keys}")).unwrap()
    }

    #[test]
    fn the_host_is_taken_from_any_instance() {
        for (instance, host) in [
            ("a", "a"),
            ("a:9100", "a"),
            ("https://u:p@a:1/b?c", "a"),
            ("a/login?next=https://b/", "a"),
            ("[::1]:1", "::1"),
        ] {
            let alert = Alert { labels: [(INSTANCE.into(), instance.into())].into(), ..Alert::default() };
            assert_eq!(route("target = '{{host}}'").request(&alert, false).unwrap().subject.target, host);
        }
    }

    #[test]
    fn a_route_that_can_diagnose_nothing_is_found_out() {
        let loaded = Loaded::parse("", &testing::source("paper")).unwrap().0;
        assert_eq!(route("target = '{{labels.a}}:{{port}}'").check(&loaded), Ok(()));
        for (keys, expected) in [
            ("delta = 0.99", "the prior alone"),
            ("budget = 1e-9", "buys none"),
            ("target = \"a\\n{{host}}\"", "control characters"),
            ("match = { instance = '' }", "no label `instance`"),
            ("match = { a = '' }\ntarget = '{{labels.a}}'", "no label `a`"),
        ] {
            assert!(route(keys).check(&loaded).unwrap_err().contains(expected), "{keys}");
        }
        let earlier = [route("match = { a = 'x*', b = '*' }")];
        assert!(route("match = { a = 'xy*', c = 'z' }").why_unreachable(&earlier).is_some());
        assert!(route("match = { a = '*' }").why_unreachable(&earlier).is_none());
    }
}
