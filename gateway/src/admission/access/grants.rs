//! The topics that a token may read. No I/O.

mod cover;

use std::collections::BTreeSet;

use serde_json::Value;
use tidegate_core::{
    channel::Jwt,
    claim::{self, Claims},
    grant::Grant,
    text::quoted,
    topic::Pattern,
};

use super::{claims::describe, trail::Trail};
use crate::protocol::refusal::{Kind, Refusal};

/// What one subscription may come to. Each pattern costs a place in every index, and a read of every replay.
const MOST_PATTERNS: usize = 1000;

pub fn granted(rules: &Jwt, claims: &Claims, trail: &mut Trail) -> Vec<Pattern> {
    trail.begin("grants", || sources(rules, claims));
    if rules.topics.is_none() && rules.topics_claim.is_none() {
        return vec![Pattern::everything()];
    }
    let mut listed: Vec<&str> = match rules.topics_claim.as_ref().and_then(|name| claim::find(claims, name)) {
        Some(Value::Array(patterns)) => patterns.iter().filter_map(Value::as_str).collect(),
        Some(Value::String(patterns)) => patterns.split(' ').collect(),
        _ => Vec::new(),
    };
    listed.retain(|pattern| !pattern.is_empty());
    let resolved = rules.topics.iter().flatten().filter_map(|grant| grant.resolve(claims));
    resolved.chain(listed.into_iter().filter_map(|pattern| pattern.parse().ok())).collect()
}

/// The claims that the grants are made of.
fn sources(rules: &Jwt, claims: &Claims) -> String {
    let names = rules.topics.iter().flatten().flat_map(Grant::claims).chain(rules.topics_claim.as_deref());
    let told: Vec<_> = names.collect::<BTreeSet<_>>().into_iter().map(|name| describe(claims, name)).collect();
    if told.is_empty() { "the same for every valid token".to_owned() } else { told.join("; ") }
}

/// With nothing `asked` for, all that is granted.
pub fn narrow(grants: &[Pattern], asked: &[Pattern], grantor: &str) -> Result<Box<[Pattern]>, Refusal> {
    let forbidden = |detail: String| Err(Kind::Forbidden.because(detail));
    match cover::first_uncovered(grants, asked) {
        Some(pattern) => forbidden(format!("topic {} is outside what {grantor} grants", quoted(pattern.as_str()))),
        None if !asked.is_empty() => Ok(asked.into()),
        None if grants.is_empty() => forbidden(format!("{grantor} grants no topic of this channel")),
        None => distinct(grants).ok_or_else(|| {
            Kind::BadRequest.because(format_args!(
                "a subscription has a limit of {MOST_PATTERNS} patterns, and {grantor} grants more: \
                 name the topics that you want with the topic parameter"
            ))
        }),
    }
}

/// In order. `None` if they are too many.
fn distinct(grants: &[Pattern]) -> Option<Box<[Pattern]>> {
    let mut found = BTreeSet::new();
    let are_few = grants.iter().all(|grant| !found.insert(grant) || found.len() <= MOST_PATTERNS);
    are_few.then(|| found.into_iter().cloned().collect())
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};
    use serde_json::json;
    use tidegate_core::{channel::JwtKey, secret::Secret};

    use super::*;

    fn rules(topics: Option<&[&str]>, claim: Option<&str>) -> Jwt {
        Jwt {
            key: JwtKey::Hmac(Secret::new("key")),
            issuer: None,
            audience: None,
            audiences: Vec::new(),
            audience_claim: None,
            subject_claim: None,
            info_claim: None,
            publish_topics: Vec::new(),
            cookie: None,
            header: None,
            topics: topics.map(|topics| topics.iter().map(|grant| grant.parse().expect("a grant")).collect()),
            topics_claim: claim.map(str::to_owned),
        }
    }

    fn admitted(rules: &Jwt, claims: &Value, asked: &[Pattern]) -> Option<Box<[Pattern]>> {
        narrow(&granted(rules, claims.as_object().expect("an object"), &mut Trail::default()), asked, "the token").ok()
    }

    #[test]
    fn grants_come_from_the_channel_and_from_the_claim() {
        let claims = json!({"sub": "ann", "list": ["a.>", 7, "bad..topic"], "text": "b c"});
        let granted = |topics, claim| {
            let patterns = admitted(&rules(topics, claim), &claims, &[])?;
            Some(patterns.iter().map(Pattern::as_str).collect::<Vec<_>>().join(" "))
        };
        assert_eq!(granted(None, None).as_deref(), Some(">"));
        assert_eq!(granted(Some(&["user.{sub}", "{team}"]), Some("list")).as_deref(), Some("a.> user.ann"));
        assert_eq!(granted(None, Some("text")).as_deref(), Some("b c"));
        assert_eq!(granted(None, Some("absent")), None);
        assert_eq!(granted(Some(&[]), None), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), failure_persistence: None, cases: 4000, ..Default::default() })]

        #[test]
        fn no_claim_value_and_no_pattern_reaches_another_users_topic(
            subject in "ann|[an.*> ~2E\\n]{0,5}",
            asked in prop::collection::vec("(user|news|\\*|>)(\\.(ann|an|a|x|\\*|>)){0,3}", 0..3),
            topic in "(user|news)(\\.(ann|an|a|x)){0,3}",
        ) {
            let asked: Vec<Pattern> = asked.iter().filter_map(|pattern| pattern.parse().ok()).collect();
            let patterns = admitted(&rules(Some(&["news", "user.{sub}.>"]), None), &json!({"sub": subject}), &asked);
            let tokens: Vec<_> = topic.split('.').collect();
            let is_theirs = tokens == ["news"] || tokens.len() > 2 && tokens[..2] == ["user", &subject];
            let delivered = patterns.iter().flatten().any(|pattern| pattern.matches(&topic));
            prop_assert!(is_theirs || !delivered);
            prop_assert!(!asked.is_empty() || delivered == is_theirs);
        }
    }
}
