//! The difference of two sorted lists.

use std::collections::BTreeMap;

/// The items that are in just one of two sorted lists, in order. The flag is set for those of `new`.
pub fn sorted_changes<'a, T: Ord>(old: &'a [T], new: &'a [T]) -> impl Iterator<Item = (&'a T, bool)> {
    let (mut old, mut new) = (old, new);
    std::iter::from_fn(move || {
        // Nearly all is the same, and testing for that is cheaper than ordering.
        let same = old.iter().zip(new).take_while(|(left, right)| left == right).count();
        (old, new) = (&old[same..], &new[same..]);
        let added = old.first().is_none_or(|left| new.first().is_some_and(|right| right < left));
        Some((if added { &mut new } else { &mut old }.split_off_first()?, added))
    })
}

/// The keys whose value differs between two maps.
pub(crate) fn changed_keys<'a, K: Ord + Copy, V: PartialEq>(
    old: &'a BTreeMap<K, V>,
    new: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = K> + 'a {
    // Maps in one allocation are the same, which is the usual case.
    let differ = !std::ptr::eq(old, new);
    let altered = old.iter().filter(|(key, value)| new.get(key) != Some(value)).map(|(key, _)| key);
    let keys = altered.chain(new.keys().filter(|key| !old.contains_key(key)));
    differ.then_some(keys).into_iter().flatten().copied()
}
