//! Topic patterns with `{claim}` placeholders, filled in from a token.

use std::{fmt, fmt::Write, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{
    claim::{self, Claims},
    topic::{InvalidTopic, MAX_BYTES, Pattern, is_reserved},
};

/// Such as `user.{sub}.>`. A placeholder may be a whole segment or a part of one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Grant(String);
crate::text_form!(Grant);

impl Grant {
    /// What this grants to a token with these claims: nothing if a claim is missing or empty.
    pub fn resolve(&self, claims: &Claims) -> Option<Pattern> {
        // A claim may be a hundred times longer than any topic, and a grant may name it eighty times.
        let mut room = MAX_BYTES;
        let value = |name: &str| {
            let token = escape(&claim::text(claims, name).filter(|text| text.len() <= room)?);
            room = room.checked_sub(token.len())?;
            Some(token)
        };
        fill(&self.0, value)?.parse().ok()
    }

    /// The names in its placeholders.
    pub fn claims(&self) -> impl Iterator<Item = &str> {
        self.0.split(['{', '}']).skip(1).step_by(2)
    }
}

/// Replaces each placeholder. `None` if a value is lacking, or the braces don't pair up around a name.
fn fill(template: &str, mut value: impl FnMut(&str) -> Option<String>) -> Option<String> {
    let mut pieces = template.split('{');
    let mut filled = pieces.next().filter(|text| !text.contains('}'))?.to_owned();
    for piece in pieces {
        let (name, text) = piece.split_once('}').filter(|(name, text)| !name.is_empty() && !text.contains('}'))?;
        filled += &value(name)?;
        filled += text;
    }
    Some(filled)
}

/// Keeps a value one segment. `~` is escaped too, so two values never give the same segment.
fn escape(value: &str) -> String {
    let mut segment = String::with_capacity(value.len());
    for character in value.chars() {
        if is_reserved(character) || character == '~' {
            for byte in character.encode_utf8(&mut [0; 4]).bytes() {
                let _ = write!(segment, "~{byte:02X}");
            }
        } else {
            segment.push(character);
        }
    }
    segment
}

impl FromStr for Grant {
    type Err = InvalidTopic;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        fill(text, |name| Some("x".repeat(name.len() + 2)))
            .ok_or_else(|| InvalidTopic::new(text, "has a brace that isn't part of a {claim}"))?
            .parse::<Pattern>()
            .map_err(|error| error.about(text))?;
        Ok(Self(text.to_owned()))
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};
    use serde_json::{Map, Value, json};

    use super::*;

    fn resolve(grant: &str, sub: Value) -> Option<String> {
        let claims = Map::from_iter([("sub".to_owned(), sub)]);
        grant.parse::<Grant>().unwrap().resolve(&claims).map(|pattern| pattern.to_string())
    }

    #[test]
    fn a_claim_fills_its_place_as_one_token() {
        assert_eq!(resolve("user.{sub}.>", json!("ann@example.com")).unwrap(), "user.ann@example~2Ecom.>");
        assert_eq!(resolve("u-{sub}", json!(42)).unwrap(), "u-42");
        assert_eq!(resolve("{sub}", json!("> ~*")).unwrap(), "~3E~20~7E~2A");
    }

    #[test]
    fn a_claim_that_is_missing_empty_or_no_scalar_grants_nothing() {
        for sub in [json!(""), json!(null), json!(true), json!(["a"]), json!({})] {
            assert_eq!(resolve("user.{sub}", sub), None);
        }
        assert_eq!(resolve("user.{team}", json!("ann")), None);
    }

    #[test]
    fn claims_may_fill_a_topic_to_its_last_byte() {
        assert_eq!(resolve("{sub}{sub}{sub}", json!("x".repeat(85))), Some("x".repeat(255)));
        assert_eq!(resolve("{sub}{sub}{sub}", json!("x".repeat(86))), None);
    }

    #[test]
    fn stray_braces_are_refused() {
        for text in ["{", "a.{sub", "a.sub}", "{}", "{{sub}}", "{sub}*"] {
            assert!(text.parse::<Grant>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn no_claim_reaches_another_users_topics(ours in "[a2E~.*> {}\\n\u{a0}]{1,4}", theirs in "[a2E~.*> {}]{1,4}") {
            let granted: Pattern = resolve("user.{sub}.>", json!(ours)).unwrap().parse().unwrap();
            let topic = resolve("user.{sub}.cart", json!(theirs)).unwrap();
            prop_assert_eq!(granted.matches(&topic), ours == theirs);
            prop_assert_eq!(granted.as_str().split('.').count(), 3);
        }
    }
}
