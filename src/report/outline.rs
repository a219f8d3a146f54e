//! The part of a map that is worth showing, and that part as a tree of text. The page draws the same part.

use indexmap::IndexMap;

use crate::protocol::{Component, ComponentStatus};

/// A map of up to this many components is shown whole. Of a larger one, about this many are.
const SHOWN: usize = 30;
/// More replicas than this that are alike in every way are shown as one.
const ALIKE: usize = 3;

pub struct Outline<'a> {
    pub components: &'a [Component],
    pub is_shown: Vec<bool>,
    /// By component: how many it stands for. That is none if a twin stands for it.
    stands_for: Vec<usize>,
}

/// The components that `component` names, with the word for how. What it needs has none.
pub fn links(component: &Component) -> impl Iterator<Item = (usize, &'static str)> {
    let lists = [(&component.needs, ""), (&component.replicas, "replica"), (&component.uses, "optional")];
    lists.into_iter().flat_map(|(list, word)| list.iter().map(move |&other| (other as usize, word)))
}

/// A sign and a few words for a component's status, so that colour is never the only cue.
pub fn label(component: &Component) -> (char, String) {
    let (sign, word) = match component.status() {
        ComponentStatus::Blamed if component.detail.is_empty() => ('✕', "named as causes"),
        ComponentStatus::Blamed => return ('✕', format!("cause: {}", component.detail)),
        ComponentStatus::Failing => ('!', "failing"),
        ComponentStatus::Passing => ('✓', "passing"),
        ComponentStatus::Cleared => ('○', "cleared from above"),
        ComponentStatus::Unchecked | ComponentStatus::Unspecified => ('·', "unchecked"),
    };
    let words = if component.detail.is_empty() { word } else { &component.detail };
    if component.is_suspect { ('?', format!("suspect, {words}")) } else { (sign, words.to_owned()) }
}

/// See [`Outline::stands_for`].
fn fold_twins(components: &[Component]) -> Vec<usize> {
    let mut callers = vec![Vec::new(); components.len()];
    for (caller, component) in components.iter().enumerate() {
        links(component)
            .filter(|&(other, _)| other < components.len())
            .for_each(|(other, word)| callers[other].push((caller, word)));
    }
    let mut twins = IndexMap::<_, Vec<usize>>::new();
    for (index, component) in components.iter().enumerate() {
        if callers[index].iter().any(|&(_, word)| word == "replica") && !component.is_symptom {
            let likeness = (label(component), &callers[index], Vec::from_iter(links(component)));
            twins.entry(likeness).or_default().push(index);
        }
    }
    let mut stands_for = vec![1; components.len()];
    for alike in twins.values().filter(|alike| alike.len() > ALIKE) {
        alike.iter().for_each(|&twin| stands_for[twin] = 0);
        let first = alike.iter().find(|&&twin| components[twin].on_path).unwrap_or(&alike[0]);
        stands_for[*first] = alike.len();
    }
    stands_for
}

/// The shortest way from `start` down to a path, or `start` alone if there is none.
fn way_down(components: &[Component], start: usize) -> Vec<usize> {
    let mut came_from = IndexMap::from([(start, None)]);
    let mut next = 0;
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
        let stands_for = fold_twins(components);
        let all = || (0..components.len()).filter(|&c| stands_for[c] > 0);
        let with = |status: ComponentStatus| all().filter(move |&c| components[c].status() == status);
        let below = |c: usize| links(&components[c]).map(|(other, _)| other).filter(|&other| other < components.len());
        let on_path = all().filter(|&c| components[c].on_path);
        let mut is_shown = vec![false; components.len()];
        let is_small = all().count() <= SHOWN;
        let vital = all().filter(|&c| is_small || components[c].is_symptom).chain(on_path.clone().take(2 * SHOWN));
        vital.for_each(|c| is_shown[c] = true);
        let beside = on_path.clone().flat_map(below).filter(|&c| components[c].status() == ComponentStatus::Passing);
        let mut outline = Self { components, is_shown: vec![true; components.len()], stands_for: stands_for.clone() };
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
            added.retain(|&other| !is_shown[other] && stands_for[other] > 0);
            if added.len() <= room {
                room -= added.len();
                added.into_iter().for_each(|other| is_shown[other] = true);
            }
        }
        outline.is_shown = is_shown;
        outline
    }

    pub fn name(&self, component: usize) -> String {
        match self.stands_for[component] {
            ..=1 => self.components[component].name.clone(),
            count => format!("{count} replicas"),
        }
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
        let mut is_named = vec![false; self.components.len()];
        let mut is_reached = vec![false; self.components.len()];
        shown.iter().flat_map(|&c| self.below(c)).for_each(|(other, _)| is_named[other] = true);
        shown.sort_by_key(|&c| (is_named[c], !self.components[c].on_path));
        shown.retain(|&root| {
            let is_new = !is_reached[root];
            let mut stack = vec![root];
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
        let hidden = (0..self.components.len()).filter(|&c| !self.is_shown[c] && self.stands_for[c] > 0);
        let mut counts = std::collections::BTreeMap::<_, usize>::new();
        hidden.for_each(|c| *counts.entry(self.components[c].status()).or_default() += self.stands_for[c]);
        let words = |(&status, count): (&ComponentStatus, &usize)| {
            format!("{count} {}", label(&Component { status: status.into(), ..Component::default() }).1)
        };
        let total = counts.values().sum::<usize>();
        let parts = counts.iter().map(words).collect::<Vec<_>>();
        (total > 0).then(|| format!("{total} more: {}", parts.join(", ")))
    }

    /// Each component appears in full once. Heavy lines lead to the causes.
    pub fn tree(&self) -> Vec<String> {
        let mut lines = Vec::new();
        let mut is_drawn = vec![false; self.components.len()];
        // A component, the word for its link, the start of its line, and the start of the lines beneath it.
        let mut stack: Vec<_> =
            self.roots().into_iter().rev().map(|root| (root, "", String::new(), String::new())).collect();
        while let Some((index, link, lead, indent)) = stack.pop() {
            let component = &self.components[index];
            let is_repeat = std::mem::replace(&mut is_drawn[index], true);
            let (sign, words) = label(component);
            let remarks =
                [link, if component.is_symptom { "alerted" } else { "" }, if is_repeat { "as above" } else { "" }];
            let remarks: String =
                remarks.iter().filter(|remark| !remark.is_empty()).map(|remark| format!(" ({remark})")).collect();
            lines.push(format!("{lead}{sign} {}  {words}{remarks}", self.name(index)));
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
