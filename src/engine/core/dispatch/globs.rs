//! Matches a target against an agent's globs, of which there may be thousands.

use std::collections::{BTreeSet, HashMap};

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use wildmatch::WildMatch;

/// Fewer globs than this are simply tried in turn.
const INDEXED: usize = 16;

/// Globs, indexed so that a target is tried only against those whose rarest stretch of text it holds.
pub struct Globs {
    globs: Vec<WildMatch>,
    /// Finds the stretches, and for each the globs that are filed under it.
    index: Option<(AhoCorasick, Vec<Vec<usize>>)>,
    unfiled: Vec<usize>,
}

impl Globs {
    /// Passes over the targets that have no wildcard.
    pub fn new(targets: &BTreeSet<String>) -> Self {
        let texts: Vec<&str> = targets.iter().map(String::as_str).filter(|text| text.contains(['*', '?'])).collect();
        let globs = texts.iter().map(|text| WildMatch::new(text)).collect();
        let plain = Self { globs, index: None, unfiled: (0..texts.len()).collect() };
        if texts.len() < INDEXED {
            return plain;
        }
        let mut uses = HashMap::<&str, usize>::new();
        texts.iter().flat_map(|text| stretches(text)).for_each(|stretch| *uses.entry(stretch).or_default() += 1);
        let mut filed = indexmap::IndexMap::<&str, Vec<usize>>::new();
        let mut unfiled = Vec::new();
        for (glob, text) in texts.iter().enumerate() {
            match stretches(text).min_by_key(|stretch| (uses[stretch], usize::MAX - stretch.len())) {
                Some(rarest) => filed.entry(rarest).or_default().push(glob),
                None => unfiled.push(glob),
            }
        }
        match AhoCorasick::builder().kind(Some(AhoCorasickKind::ContiguousNFA)).build(filed.keys()) {
            Ok(finder) => Self { index: Some((finder, filed.into_values().collect())), unfiled, ..plain },
            Err(_) => plain,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.globs.is_empty()
    }

    /// Adds to `tried` the globs that had to be tried.
    pub fn matches(&self, target: &str, tried: &mut usize) -> bool {
        let filed = self.index.iter().flat_map(|(finder, filed)| {
            let found: BTreeSet<usize> = finder.find_overlapping_iter(target).map(|m| m.pattern().as_usize()).collect();
            found.into_iter().flat_map(|stretch| &filed[stretch])
        });
        filed.chain(&self.unfiled).inspect(|_| *tried += 1).any(|&glob| self.globs[glob].matches(target))
    }
}

fn stretches(glob: &str) -> impl Iterator<Item = &str> {
    glob.split(['*', '?']).filter(|stretch| !stretch.is_empty())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn few_of_many_globs_are_tried() {
        for shape in ["*.tenant#.example.org", "web-#-*.example.org", "*-#-*", "?#?*.a.long.common.ending"] {
            let globs = Globs::new(&(0..10_000).map(|n| shape.replace('#', &n.to_string())).collect());
            let mut tried = 0;
            assert!(!globs.matches("host-77.zone.example.org", &mut tried));
            assert!(globs.matches(&shape.replace('#', "9999").replace(['*', '?'], "x"), &mut tried));
            assert!(tried < 10, "{shape}: {tried}");
        }
    }

    proptest! {
        #![proptest_config(crate::property_tests())]

        #[test]
        fn the_index_changes_no_answer(texts in prop::collection::btree_set("[abé?]{0,5}[*?][abé]{0,5}", 0..40), target in "[abé]{0,12}") {
            let expected = texts.iter().any(|text| WildMatch::new(text).matches(&target));
            prop_assert_eq!(Globs::new(&texts).matches(&target, &mut 0), expected);
        }
    }
}
