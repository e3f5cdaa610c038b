//! What presence shows of a member besides its subject.

use serde_json::Value;

const MOST_BYTES: usize = 1024;
/// Parsers have a limit of depth, and one member's info must not spoil a list for everybody.
const MOST_DEPTH: usize = 16;

#[derive(Clone, Debug, PartialEq)]
pub enum Info {
    /// The value, as one line of JSON.
    Json(Box<str>),
    TooLarge,
}

impl Info {
    pub fn new(value: Option<&Value>) -> Option<Box<Self>> {
        let value = value.filter(|value| !value.is_null())?;
        Some(Box::new(match value.to_string() {
            text if text.len() <= MOST_BYTES && depth(value) <= MOST_DEPTH => Self::Json(text.as_str().into()),
            _ => Self::TooLarge,
        }))
    }

    pub fn json(&self) -> Option<&str> {
        if let Self::Json(text) = self { Some(text) } else { None }
    }
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}
