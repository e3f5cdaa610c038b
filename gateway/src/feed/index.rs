//! Finds the groups of subscribers, or the waiting polls, whose patterns may match a topic, without looking at the
//! others.
//!
//! A pattern's shape says which of its tokens are literal. The pattern is filed under the hash of
//! those tokens, and a topic is looked up once for each shape in use. Few are: ten thousand
//! subscribers of `user.N.>` or of `*.N` have one shape between them.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{BuildHasher, Hasher, RandomState},
};

use tidegate_core::topic::Pattern;

/// A bit for each of the first eight tokens, which bounds the shapes at 256.
type Shape = u8;
/// A group, and the shape under which it was found.
pub type Candidate = (Shape, u32);

#[derive(Default)]
pub struct Index {
    hasher: RandomState,
    /// How many patterns have each.
    shapes: BTreeMap<Shape, u32>,
    groups: BTreeSet<(u64, u32)>,
}

fn places(text: &str) -> impl Iterator<Item = (Shape, &str)> {
    (0..Shape::BITS).map(|place| 1 << place).zip(text.split('.'))
}

fn shape(pattern: &Pattern) -> Shape {
    places(pattern.as_str()).filter(|(_, token)| !matches!(*token, "*" | ">")).map(|(bit, _)| bit).sum()
}

impl Index {
    pub fn insert(&mut self, patterns: &[Pattern], group: u32) {
        for pattern in patterns {
            *self.shapes.entry(shape(pattern)).or_default() += 1;
            self.groups.insert((self.hash(shape(pattern), pattern.as_str()), group));
        }
    }

    pub fn remove(&mut self, patterns: &[Pattern], group: u32) {
        for pattern in patterns {
            self.shapes.entry(shape(pattern)).and_modify(|count| *count -= 1);
            self.groups.remove(&(self.hash(shape(pattern), pattern.as_str()), group));
        }
        self.shapes.retain(|_, count| *count > 0);
    }

    /// Every group that matches, perhaps twice, and now and then one that doesn't.
    pub fn candidates(&self, topic: &str) -> impl Iterator<Item = u32> {
        self.candidates_from(topic, Candidate::default()).map(|(_, group)| group)
    }

    /// The same, beginning with one that an earlier search got to.
    pub fn candidates_from(&self, topic: &str, start: Candidate) -> impl Iterator<Item = Candidate> {
        self.shapes.range(start.0..).flat_map(move |(shape, _)| {
            let (hash, first) = (self.hash(*shape, topic), if *shape == start.0 { start.1 } else { 0 });
            self.groups.range((hash, first)..=(hash, u32::MAX)).map(|(_, group)| (*shape, *group))
        })
    }

    /// How many lookups a topic takes.
    pub fn shapes(&self) -> usize {
        self.shapes.len()
    }

    fn hash(&self, shape: Shape, text: &str) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write_u8(shape);
        for (_, token) in places(text).filter(|(bit, _)| shape & bit != 0) {
            hasher.write(token.as_bytes());
            hasher.write_u8(b'.');
        }
        hasher.finish()
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn a_topic_meets_only_its_own_subscribers() {
        let mut index = Index::default();
        for user in 0..1000 {
            let patterns =
                [format!("user.{user}.>"), format!("*.{user}.cart")].map(|text| text.parse().expect("a pattern"));
            index.insert(&patterns, user);
        }
        assert_eq!(index.candidates("user.42.cart").collect::<Vec<_>>(), [42, 42]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..Default::default() })]

        #[test]
        fn no_matching_group_is_missed_and_a_removed_one_leaves_nothing(
            patterns in prop::collection::vec("([ab*]\\.){0,9}[ab*>]", 1..40),
            topics in prop::collection::vec("([ab]\\.){0,9}[ab]", 20),
        ) {
            let patterns: Vec<Pattern> = patterns.iter().map(|text| text.parse().expect("a pattern")).collect();
            let mut index = Index::default();
            (0..).zip(patterns.chunks(2)).for_each(|(group, patterns)| index.insert(patterns, group));
            for (group, patterns) in (0..).zip(patterns.chunks(2)) {
                for topic in topics.iter().filter(|topic| patterns.iter().any(|pattern| pattern.matches(topic))) {
                    prop_assert!(index.candidates(topic).any(|found| found == group));
                }
                index.remove(patterns, group);
            }
            prop_assert!(index.shapes.is_empty() && index.groups.is_empty());
        }
    }
}
