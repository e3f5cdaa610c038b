//! Finds a pattern that no grant covers, in time that follows the length of both lists and not their product.

use std::collections::HashMap;

use tidegate_core::topic::Pattern;

/// Up to this many pairs, comparing each is quicker than building an index.
const FEW_PAIRS: usize = 64;

/// Up to 64 patterns. A set of them has a bit for each.
#[derive(Default)]
struct Index<'a> {
    /// Those that have this token at this depth.
    with_token: HashMap<(usize, &'a str), u64>,
    /// By depth, those that have any token there.
    reaching: Vec<u64>,
}

pub fn first_uncovered<'a>(grants: &[Pattern], asked: &'a [Pattern]) -> Option<&'a Pattern> {
    if grants.len() * asked.len() <= FEW_PAIRS {
        return asked.iter().find(|pattern| !grants.iter().any(|grant| grant.covers(pattern)));
    }
    asked.chunks(u64::BITS as usize).find_map(|asked| {
        let index = Index::new(asked);
        let covered = grants.iter().fold(0, |covered, grant| covered | index.covered_by(grant, !covered));
        asked.get(covered.trailing_ones() as usize)
    })
}

impl<'a> Index<'a> {
    fn new(patterns: &'a [Pattern]) -> Self {
        let mut index = Self::default();
        for (place, pattern) in patterns.iter().enumerate() {
            for (depth, token) in pattern.as_str().split('.').enumerate() {
                *index.with_token.entry((depth, token)).or_default() |= 1 << place;
                index.reaching.resize(index.reaching.len().max(depth + 1), 0);
                index.reaching[depth] |= 1 << place;
            }
        }
        index
    }

    fn covered_by(&self, grant: &Pattern, mut among: u64) -> u64 {
        let reaching = |depth: usize| self.reaching.get(depth).copied().unwrap_or(0);
        let with_token = |depth, token| self.with_token.get(&(depth, token)).copied().unwrap_or(0);
        let mut depth = 0;
        for token in grant.as_str().split('.') {
            among &= reaching(depth);
            match token {
                _ if among == 0 => return 0,
                ">" => return among,
                "*" => among &= !with_token(depth, ">"),
                _ => among &= with_token(depth, token),
            }
            depth += 1;
        }
        among & !reaching(depth)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Default::default() })]

        #[test]
        fn the_index_finds_what_comparing_each_pair_does(
            grants in prop::collection::vec("([ab*]\\.){0,3}[ab*>]", 1..40),
            asked in prop::collection::vec("([ab*]\\.){0,3}[ab*>]", 60..140),
        ) {
            let parse = |texts: Vec<String>| texts.iter().map(|text| text.parse().unwrap()).collect::<Vec<Pattern>>();
            let (grants, mut asked) = (parse(grants), parse(asked));
            let is_uncovered = |pattern: &Pattern| !grants.iter().any(|grant| grant.covers(pattern));
            while let Some(place) = asked.iter().position(is_uncovered) {
                prop_assert_eq!(first_uncovered(&grants, &asked), Some(&asked[place]));
                asked.remove(place);
            }
            prop_assert_eq!(first_uncovered(&grants, &asked), None);
        }
    }
}
