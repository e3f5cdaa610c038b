//! Topics, and the patterns that select them.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::text::quoted;

/// The longest topic, pattern or event name, in bytes.
pub const MAX_BYTES: usize = 255;

#[derive(Debug, thiserror::Error)]
#[error("topic {text} {fault}")]
pub struct InvalidTopic {
    text: String,
    fault: &'static str,
}

impl InvalidTopic {
    pub(crate) fn new(text: &str, fault: &'static str) -> Self {
        Self { text: quoted(text), fault }
    }

    pub(crate) fn about(self, text: &str) -> Self {
        Self::new(text, self.fault)
    }
}

pub(crate) fn is_reserved(character: char) -> bool {
    matches!(character, '.' | '*' | '>') || character.is_whitespace() || character.is_control()
}

fn check(text: &str) -> Result<(), InvalidTopic> {
    let refuse = |fault| Err(InvalidTopic::new(text, fault));
    if text.len() > MAX_BYTES {
        return refuse("is longer than the limit of 255 bytes");
    }
    let mut segments = text.split('.').peekable();
    while let Some(segment) = segments.next() {
        match segment {
            "" => return refuse("has an empty segment: look for a leading, trailing or doubled dot"),
            ">" if segments.peek().is_some() => return refuse("has \">\" before its last segment"),
            "*" | ">" => {}
            _ if segment.contains(['*', '>']) => return refuse("has \"*\" or \">\" inside a segment"),
            _ if segment.contains(is_reserved) => return refuse("has whitespace or a control character"),
            _ => {}
        }
    }
    Ok(())
}

/// Dot-separated segments, such as `user.42.cart`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topic(String);

impl Topic {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for Topic {
    fn default() -> Self {
        Self("default".to_owned())
    }
}

impl FromStr for Topic {
    type Err = InvalidTopic;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        check(text)?;
        if text.contains(['*', '>']) {
            return Err(InvalidTopic::new(text, "has a wildcard, which only subscriptions and grants may use"));
        }
        Ok(Self(text.to_owned()))
    }
}

/// A topic that may hold the wildcards `*` (one segment) and `>` (one or more, at the end).
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Pattern(Box<str>);
crate::text_form!(Pattern);

impl Pattern {
    pub fn everything() -> Self {
        Self(">".into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The text before the first wildcard: every matching topic starts with it.
    pub fn stem(&self) -> &str {
        self.0.find(['*', '>']).map_or(&self.0, |wildcard| &self.0[..wildcard])
    }

    pub fn is_literal(&self) -> bool {
        self.stem().len() == self.0.len()
    }

    pub fn matches(&self, topic: &str) -> bool {
        self.walk(topic, |_| true)
    }

    /// Whether every topic that `other` matches is matched by this pattern too.
    pub fn covers(&self, other: &Self) -> bool {
        self.walk(&other.0, |segment| segment != ">")
    }

    fn walk(&self, text: &str, is_one_segment: impl Fn(&str) -> bool) -> bool {
        let mut theirs = text.split('.');
        for ours in self.0.split('.') {
            match (ours, theirs.next()) {
                (">", Some(_)) => return true,
                ("*", Some(segment)) if is_one_segment(segment) => {}
                (_, Some(segment)) if ours == segment => {}
                _ => return false,
            }
        }
        theirs.next().is_none()
    }
}

impl FromStr for Pattern {
    type Err = InvalidTopic;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        check(text).map(|()| Self(text.into()))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_match_as_in_nats() {
        for (pattern, topic, matches) in [
            ("a.b", "a.b", true),
            ("a.b", "a.b.c", false),
            ("a.*", "a.b", true),
            ("a.*", "a", false),
            ("a.*", "a.b.c", false),
            ("a.>", "a", false),
            ("a.>", "a.b.c", true),
            ("*.b", "é.b", true),
        ] {
            assert_eq!(pattern.parse::<Pattern>().unwrap().matches(topic), matches, "{pattern} on {topic}");
        }
    }

    #[test]
    fn a_pattern_covers_another_exactly_when_it_matches_all_its_topics() {
        let words = |segments: &[&str], depth| {
            let mut all: Vec<String> = segments.iter().map(|segment| segment.to_string()).collect();
            for _ in 1..depth {
                all.extend(all.clone().iter().flat_map(|word| segments.iter().map(move |t| format!("{word}.{t}"))));
            }
            all
        };
        let topics = words(&["a", "b", "c"], 4);
        let patterns: Vec<Pattern> = words(&["a", "b", "*", ">"], 3).iter().flat_map(|word| word.parse()).collect();
        for (wide, narrow) in patterns.iter().flat_map(|wide| patterns.iter().map(move |narrow| (wide, narrow))) {
            let expected = topics.iter().all(|topic| !narrow.matches(topic) || wide.matches(topic));
            assert_eq!(wide.covers(narrow), expected, "{wide} over {narrow}");
        }
    }

    #[test]
    fn a_bad_topic_is_refused_with_its_fault() {
        for (text, fault) in [
            ("", "empty segment"),
            ("a..b", "empty segment"),
            ("a b", "whitespace"),
            ("a\u{a0}b", "whitespace"),
            ("a\r\nPUB", "whitespace"),
            ("a*", "inside a segment"),
            ("a.*", "wildcard"),
            (">.a", "before its last"),
            (&"x".repeat(256), "255 bytes"),
        ] {
            let error = text.parse::<Topic>().unwrap_err().to_string();
            assert!(error.contains(fault), "{error}");
        }
    }
}
