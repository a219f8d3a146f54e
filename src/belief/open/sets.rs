//! What both searches for sets of causes need.

/// The member of `set` that `other` lacks, if there is exactly one.
pub fn only_extra<T: Copy + PartialEq>(set: &[T], other: &[T]) -> Option<T> {
    let mut extras = set.iter().copied().filter(|member| !other.contains(member));
    extras.next().filter(|_| extras.next().is_none())
}
