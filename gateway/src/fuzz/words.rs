//! Queries, topics and ids.

use tidegate_core::{
    channel::Runs,
    topic::{Pattern, Topic},
};
use url::form_urlencoded;

use super::checks::accepted;
use crate::protocol::{position::Position, query::Query};

/// Against a parser that we didn't write: nothing that was asked for is lost, and nothing else is made up.
pub fn query(text: &str) -> bool {
    let (query, pairs) = (Query(text), form_urlencoded::parse(text.as_bytes()).collect::<Vec<_>>());
    let given = |keys: &[&str]| {
        let named = pairs.iter().filter(|(key, _)| keys.iter().any(|known| known.eq_ignore_ascii_case(key)));
        named.map(|(_, value)| &**value).collect::<Vec<_>>()
    };
    let was_given = |word: &str, found: &str| {
        pairs.iter().any(|(key, value)| key.to_ascii_lowercase().contains(word) && value == found)
    };
    match accepted(query.last("lastEventId")) {
        Some(Some(id)) => assert!(was_given("last", &id)),
        Some(None) => assert!(given(&["lastEventId", "last-event-id", "last_event_id"]).concat().is_empty()),
        None => {}
    }
    assert!(accepted(query.limit()).is_none_or(|limit| (1..=1000).contains(&limit)));
    assert!(accepted(query.wait()).is_none_or(|wait| wait.as_millis() <= 60_000));
    if let Some(only) = accepted(query.only("topic")) {
        assert!(given(&["topic", "topic[]"]).iter().all(|topic| *topic == only.as_deref().unwrap_or_default()));
    }
    accepted(query.wants_presence());
    for has_runs in [false, true] {
        let Some(reader) = accepted(query.read_request_with_run(has_runs.then_some(&Runs { idle_timeout_ms: 1000 })))
        else {
            continue;
        };
        let has_one_topic = matches!(&*reader.filter.topics, [topic] if topic.as_str().parse::<Topic>().is_ok());
        assert!(if reader.filter.with_markers { has_runs && has_one_topic } else { reader.encoding.can_tell_gaps() });
    }

    let Some(asked) = accepted(query.read_request()).map(|request| request.filter) else { return false };
    let topics: Vec<_> = asked.topics.iter().map(Pattern::as_str).collect();
    let names: Vec<_> = asked.names.iter().map(|name| &**name).collect();
    assert!(given(&["topic", "topic[]", "topic[0]", "topics"]).iter().all(|topic| topics.contains(topic)));
    assert!(given(&["event", "event[]", "event[0]", "events"]).iter().all(|name| names.contains(name)));
    assert!(topics.iter().all(|topic| was_given("topic", topic)) && names.iter().all(|name| was_given("event", name)));
    true
}

/// Against the manual's words.
pub fn topic(text: &str) -> bool {
    let is_token = |token: &str| {
        !token.is_empty() && !token.contains(|c: char| c.is_whitespace() || c.is_control() || c == '*' || c == '>')
    };
    let stem = text.strip_suffix(".>").unwrap_or(text);
    let is_topic = text.len() <= 255 && text.split('.').all(is_token);
    let is_pattern = text.len() <= 255 && (text == ">" || stem.split('.').all(|token| token == "*" || is_token(token)));
    assert_eq!((text.parse::<Topic>().is_ok(), text.parse::<Pattern>().is_ok()), (is_topic, is_pattern));
    let Ok(pattern) = text.parse::<Pattern>() else { return false };
    let instance = text.replace('*', "x").replace('>', "y.z");
    assert!(pattern.matches(&instance) && instance.starts_with(pattern.stem()) && pattern.covers(&pattern));
    assert_eq!(pattern.matches(&format!("{instance}.more")), text.ends_with('>'));
    true
}

/// An id has one spelling, but for leading zeros and the suffix of a run's reader.
pub fn id(text: &str) -> bool {
    let Ok(position) = text.parse::<Position>() else { return false };
    let numbers = |id: &str| id.split('-').map(|part| part.trim_start_matches('0').to_owned()).collect::<Vec<_>>();
    let (plain, suffix) = text.split_at(text.find('.').unwrap_or(text.len()));
    assert!(["", ".next", ".end"].contains(&suffix));
    assert_eq!(numbers(&position.to_string()), numbers(plain));
    true
}
