//! A set of one model's probes, or of one map's components, by index.

use smallvec::{SmallVec, smallvec};

/// A bit set that needs no allocation for up to 128 probes.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ProbeSet(SmallVec<[u64; 2]>);

impl ProbeSet {
    /// The empty set, for a model of `probes` probes.
    pub fn none(probes: usize) -> Self {
        Self(smallvec![0; probes.div_ceil(64)])
    }

    pub fn all(probes: usize) -> Self {
        let word = |start: usize| u64::MAX >> (64 - (probes - start).min(64));
        Self((0..probes).step_by(64).map(word).collect())
    }

    /// The probes for which `member` holds.
    pub fn matching(probes: usize, mut member: impl FnMut(usize) -> bool) -> Self {
        let mut set = Self::none(probes);
        (0..probes).filter(|&probe| member(probe)).for_each(|probe| set.insert(probe));
        set
    }

    pub fn contains(&self, probe: usize) -> bool {
        self.0[probe / 64] >> (probe % 64) & 1 == 1
    }

    pub fn insert(&mut self, probe: usize) {
        self.0[probe / 64] |= 1 << (probe % 64);
    }

    pub fn remove(&mut self, probe: usize) {
        self.0[probe / 64] &= !(1 << (probe % 64));
    }

    pub fn add_all(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(a, b)| *a |= b);
    }

    pub fn keep_only(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(a, b)| *a &= b);
    }

    pub fn remove_all(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(a, b)| *a &= !b);
    }

    /// How many members it has in common with `other`.
    pub fn overlap(&self, other: &Self) -> usize {
        self.0.iter().zip(&other.0).map(|(a, b)| (a & b).count_ones() as usize).sum()
    }

    pub fn retain(&mut self, mut keep: impl FnMut(usize) -> bool) {
        self.clone().iter().filter(|&probe| !keep(probe)).for_each(|probe| self.remove(probe));
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> + Clone + '_ {
        self.0.iter().enumerate().flat_map(|(index, &word)| {
            std::iter::successors((word != 0).then_some(word), |w| Some(w & (w - 1)).filter(|&w| w != 0))
                .map(move |w| index * 64 + w.trailing_zeros() as usize)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sets_hold_exactly_their_members_across_word_boundaries() {
        for size in [1, 63, 64, 65, 128, 1000] {
            assert!(ProbeSet::all(size).iter().eq(0..size));
            assert!(ProbeSet::matching(size, |p| p % 3 == 0).iter().eq((0..size).step_by(3)));
            assert_eq!(ProbeSet::all(size), ProbeSet::matching(size, |_| true));
        }
    }
}
