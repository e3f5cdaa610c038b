//! Reads the body of an app's 200. No error quotes it, since it may echo a cookie. No I/O.

use std::sync::Arc;

use serde_json::Value;
use tidegate_core::{text, topic::Pattern, units};

use crate::admission::access::Info;

const USUAL_LIFE_MS: u64 = 300_000;
const LEAST_LIFE_MS: u64 = 1000;
const MOST_LIFE_MS: u64 = 365 * 24 * 3_600_000;

/// Times are in milliseconds, and moments count from 1970.
#[derive(Debug)]
pub struct Grant {
    pub subject: Option<Box<str>>,
    pub topics: Vec<Pattern>,
    /// `None` unless it is a list of patterns. An app may have had a member of this name for a purpose of its own.
    pub publish: Option<Arc<[Pattern]>>,
    pub info: Option<Box<Info>>,
    /// When its call began.
    pub issued: u64,
    pub life: u64,
    pub expires: u64,
}

impl Grant {
    pub fn read(body: &[u8], issued: u64, now: u64) -> Result<Self, String> {
        let text = text::decode(body, None).map_err(|_| "the answer is not text")?;
        let Ok(Value::Object(answer)) = serde_json::from_str(&text) else {
            return Err("the answer is not a JSON object: is it a sign-in page, or an error's?".to_owned());
        };
        let member = |name| answer.get(name).filter(|value| !value.is_null());
        let topics = member("topics").and_then(Value::as_array).ok_or("the answer's topics must be a list")?;
        let topics = topics.iter().enumerate().map(|(place, topic)| {
            let pattern = topic.as_str().and_then(|topic| topic.parse().ok());
            pattern.ok_or_else(|| format!("the answer's topics[{place}] is not a topic pattern"))
        });
        let subject = match member("subject") {
            None => None,
            Some(Value::String(text)) => Some(text.as_str().into()).filter(|_| !text.is_empty()),
            Some(Value::Number(number)) => Some(number.to_string().into()),
            Some(_) => return Err("the answer's subject must be a string or a number".to_owned()),
        };
        let life = match member("expiresIn") {
            None => Some(USUAL_LIFE_MS),
            Some(Value::String(text)) => units::parse_duration(text).ok().map(|life| life.as_millis() as u64),
            Some(seconds) => seconds.as_f64().map(|seconds| (seconds * 1000.0) as u64),
        };
        let life = life.filter(|life| (LEAST_LIFE_MS..=MOST_LIFE_MS).contains(life));
        let life =
            life.ok_or("the answer's expiresIn must be from 1s to 365d, as a duration or a number of seconds")?;
        let (topics, info) = (topics.collect::<Result<_, _>>()?, Info::new(member("info")));
        let publish = member("publish").and_then(Value::as_array);
        let publish = publish.and_then(|list| list.iter().map(|topic| topic.as_str()?.parse().ok()).collect());
        Ok(Self { subject, topics, publish, info, issued, life, expires: now + life })
    }

    /// About how much memory it holds.
    pub fn weight(&self) -> usize {
        let texts = self
            .topics
            .iter()
            .chain(self.publish.as_deref().unwrap_or_default())
            .map(Pattern::as_str)
            .chain(self.subject.as_deref())
            .chain(self.info.as_deref().and_then(Info::json));
        texts.map(|text| text.len() + 32).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_is_read_as_frameworks_write_it() {
        for (body, subject, life) in [
            (r#"{"topics":["a.>"]}"#, None, 300_000),
            ("\u{feff}{\"topics\":[],\"subject\":7,\"expiresIn\":90,\"more\":1}\r\n", Some("7"), 90_000),
            (r#"{"topics":[],"subject":null,"expiresIn":null,"info":null}"#, None, 300_000),
            (r#"{"topics":[],"subject":"ann","expiresIn":"1h"}"#, Some("ann"), 3_600_000),
        ] {
            let grant = Grant::read(body.as_bytes(), 1, 2).expect(body);
            assert_eq!((grant.subject.as_deref(), grant.expires), (subject, life + 2));
        }
    }

    #[test]
    fn a_wrong_answer_grants_nothing_and_is_not_repeated() {
        for (body, cause) in [
            ("<html>s3cret", "JSON object"),
            (r#"[["s3cret"]]"#, "JSON object"),
            (r#"{"subject":"s3cret"}"#, "must be a list"),
            (r#"{"topics":"s3cret"}"#, "must be a list"),
            (r#"{"topics":["a","s3cret..b"]}"#, "topics[1]"),
            (r#"{"topics":[],"subject":["s3cret"]}"#, "subject"),
            (r#"{"topics":[],"expiresIn":"s3cret"}"#, "expiresIn"),
            (r#"{"topics":[],"expiresIn":-5}"#, "expiresIn"),
            (r#"{"topics":[],"expiresIn":1e300}"#, "expiresIn"),
        ] {
            let error = Grant::read(body.as_bytes(), 1, 2).expect_err(body);
            assert!(error.contains(cause) && !error.contains("s3cret"), "{body}: {error}");
        }
    }
}
