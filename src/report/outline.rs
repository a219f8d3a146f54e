//! The part of a map that is worth showing, and that part as a tree of text. The page draws the same part.

use indexmap::IndexMap;

use crate::protocol::{Component, ComponentStatus};

/// A map of up to this many components is shown whole. Of a larger one, about this many are.
const SHOWN: usize = 30;

pub struct Outline<'a> {
    pub components: &'a [Component],
    pub is_shown: Vec<bool>,
}

/// The components that `component` names, with the word for how. What it needs has none.
pub fn links(component: &Component) -> impl Iterator<Item = (usize, &'static str)> {
    let lists = [(&component.needs, ""), (&component.replicas, "replica"), (&component.uses, "optional")];
    lists.into_iter().flat_map(|(list, word)| list.iter().map(move |&other| (other as usize, word)))
}

/// A sign and a few words for a component's status, so that colour is never the only cue.
pub fn label(component: &Component) -> (char, String) {
    let (sign, word) = match component.status() {
        ComponentStatus::Blamed => return ('✕', format!("cause: {}", component.detail)),
        ComponentStatus::Failing => ('!', "failing"),
        ComponentStatus::Passing => ('✓', "passing"),
        ComponentStatus::Cleared => ('○', "cleared from above"),
        ComponentStatus::Unchecked | ComponentStatus::Unspecified => ('·', "unchecked"),
    };
    (sign, if component.detail.is_empty() { word.to_owned() } else { component.detail.clone() })
}

/// The shortest way from `start` down to a path, or `start` alone if there is none.
fn way_down(components: &[Component], start: usize) -> Vec<usize> {
    let (mut came_from, mut next) = (IndexMap::from([(start, None)]), 0);
    while let Some((&current, _)) = came_from.get_index(next) {
        if components[current].on_path {
            return std::iter::successors(Some(current), |component| came_from[component]).collect();
        }
        for (other, _) in links(&components[current]).filter(|&(other, _)| other < components.len()) {
            came_from.entry(other).or_insert(Some(current));
        }
        next += 1;
    }
    vec![start]
}

impl<'a> Outline<'a> {
    /// The causes and the paths to them come first, then what the causes depend on, what else is failing,
    /// and what was checked beside the paths. With none of those, it is the top of the map.
    pub fn new(components: &'a [Component]) -> Self {
        let all = || 0..components.len();
        let with = |status: ComponentStatus| all().filter(move |&c| components[c].status() == status);
        let below = |c: usize| links(&components[c]).map(|(other, _)| other).filter(|&other| other < components.len());
        let mut is_shown: Vec<bool> =
            components.iter().map(|c| components.len() <= SHOWN || c.on_path || c.is_symptom).collect();
        let on_path = all().filter(|&c| components[c].on_path);
        let beside = on_path.clone().flat_map(below).filter(|&c| components[c].status() == ComponentStatus::Passing);
        let mut outline = Self { components, is_shown: vec![true; components.len()] };
        let roots = if on_path.count() == 0 { outline.roots() } else { Vec::new() };
        let top = roots.iter().copied().chain(roots.iter().copied().flat_map(below));
        let wanted = with(ComponentStatus::Blamed)
            .flat_map(below)
            .chain(with(ComponentStatus::Failing))
            .chain(beside)
            .chain(top);
        let mut room = SHOWN.saturating_sub(is_shown.iter().filter(|&&shown| shown).count());
        for component in wanted {
            // One that is failing would look like another cause without its way to the real one.
            let is_failing = components[component].status() == ComponentStatus::Failing;
            let mut added = if is_failing && room > 0 { way_down(components, component) } else { vec![component] };
            added.retain(|&other| !is_shown[other]);
            if added.len() <= room {
                room -= added.len();
                added.into_iter().for_each(|other| is_shown[other] = true);
            }
        }
        outline.is_shown = is_shown;
        outline
    }

    /// The shown components that `component` names, those on a path first.
    pub fn below(&self, component: usize) -> Vec<(usize, &'static str)> {
        let mut below: Vec<_> =
            links(&self.components[component]).filter(|&(other, _)| self.is_shown.get(other) == Some(&true)).collect();
        below.sort_by_key(|&(other, _)| !self.components[other].on_path);
        below
    }

    /// Shown components from which all others can be reached: those that none names, then one of each cycle.
    pub fn roots(&self) -> Vec<usize> {
        let mut shown: Vec<usize> = (0..self.components.len()).filter(|&c| self.is_shown[c]).collect();
        let (mut is_named, mut is_reached) = (vec![false; self.components.len()], vec![false; self.components.len()]);
        shown.iter().flat_map(|&c| self.below(c)).for_each(|(other, _)| is_named[other] = true);
        shown.sort_by_key(|&c| (is_named[c], !self.components[c].on_path));
        shown.retain(|&root| {
            let (is_new, mut stack) = (!is_reached[root], vec![root]);
            while let Some(current) = stack.pop() {
                if !std::mem::replace(&mut is_reached[current], true) {
                    stack.extend(self.below(current).into_iter().map(|(other, _)| other));
                }
            }
            is_new
        });
        shown
    }

    /// Like `170 more: 12 passing, 158 cleared from above`.
    pub fn rest(&self) -> Option<String> {
        let hidden = self.components.iter().zip(&self.is_shown).filter(|(_, shown)| !**shown).map(|(c, _)| c.status());
        let mut counts = std::collections::BTreeMap::<_, usize>::new();
        hidden.for_each(|status| *counts.entry(status).or_default() += 1);
        let words = |(&status, count): (&ComponentStatus, &usize)| {
            format!("{count} {}", label(&Component { status: status.into(), ..Component::default() }).1)
        };
        let (total, parts) = (counts.values().sum::<usize>(), counts.iter().map(words).collect::<Vec<_>>());
        (total > 0).then(|| format!("{total} more: {}", parts.join(", ")))
    }

    /// Each component appears in full once. Heavy lines lead to the causes.
    pub fn tree(&self) -> Vec<String> {
        let (mut lines, mut is_drawn) = (Vec::new(), vec![false; self.components.len()]);
        // A component, the word for its link, the start of its line, and the start of the lines beneath it.
        let mut stack: Vec<_> =
            self.roots().into_iter().rev().map(|root| (root, "", String::new(), String::new())).collect();
        while let Some((index, link, lead, indent)) = stack.pop() {
            let (component, is_repeat) = (&self.components[index], std::mem::replace(&mut is_drawn[index], true));
            let (sign, words) = label(component);
            let remarks =
                [link, if component.is_symptom { "alerted" } else { "" }, if is_repeat { "as above" } else { "" }];
            let remarks: String =
                remarks.iter().filter(|remark| !remark.is_empty()).map(|remark| format!(" ({remark})")).collect();
            lines.push(format!("{lead}{sign} {}  {words}{remarks}", component.name));
            let below = if is_repeat { Vec::new() } else { self.below(index) };
            for (place, &(other, link)) in below.iter().enumerate().rev() {
                let (branch, beneath) =
                    match (place + 1 == below.len(), component.on_path && self.components[other].on_path) {
                        (false, false) => ("├─ ", "│  "),
                        (false, true) => ("┝━ ", "│  "),
                        (true, false) => ("└─ ", "   "),
                        (true, true) => ("┕━ ", "   "),
                    };
                stack.push((other, link, format!("{indent}{branch}"), format!("{indent}{beneath}")));
            }
        }
        lines.extend(self.rest().map(|rest| format!("… and {rest}")));
        lines
    }
}
