//! The body of a poll's answer.

use std::sync::Arc;

use serde::Serialize;

use super::{
    event::{Described, Event},
    position::Gap,
    run::Outcome,
};

pub struct PollAnswer {
    pub events: Vec<Arc<Event>>,
    pub last_event_id: String,
    /// It comes before the events.
    pub gap: Option<Gap>,
    pub end: Option<Outcome>,
}

impl PollAnswer {
    pub fn to_json(&self) -> Vec<u8> {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Body<'a> {
            events: Vec<Described<'a>>,
            last_event_id: &'a str,
            gap: Option<Reason>,
            #[serde(skip_serializing_if = "Option::is_none")]
            end: Option<Reason>,
        }
        #[derive(Serialize)]
        struct Reason {
            reason: &'static str,
        }
        let body = Body {
            events: self.events.iter().map(|event| event.describe_with_id()).collect(),
            last_event_id: &self.last_event_id,
            gap: self.gap.map(|gap| Reason { reason: gap.reason() }),
            end: self.end.map(|end| Reason { reason: end.reason() }),
        };
        serde_json::to_vec(&body).unwrap_or_default()
    }
}
