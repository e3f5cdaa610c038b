//! What every answer to a named run's `POST` says of the run, and the refusals of a request that doesn't fit it.

use serde::Serialize;
use serde_json::json;

use super::failure::{Failure, not_begun};
use crate::{
    protocol::{
        refusal::{Kind, Refusal},
        run::{Conflict, Extent, Outcome},
    },
    runs::Halt,
};

const TAKEN_OVER: &str = "taken-over";

#[derive(Clone, Copy, Serialize)]
pub struct RunState {
    #[serde(flatten)]
    pub stored: Extent,
    pub end: Option<Outcome>,
}

impl RunState {
    pub fn conflict(self, conflict: Conflict) -> Refusal {
        let (offset, is_text) = (self.stored.offset(), self.stored.bytes.is_some());
        let has = format!("{offset} {}", if is_text { "bytes" } else { "events" });
        let another = "so this is another answer, which needs another id";
        let (name, detail) = match conflict {
            Conflict::Ended => {
                ("ended", format!("the run was {} after {has}", self.end.map_or("ended", Outcome::reason)))
            }
            Conflict::Offset => {
                ("offset", format!("offset is past the run's end: it has {has}, so go on from {offset}"))
            }
            Conflict::Differs(at) => ("differs", format!("the run has something else from offset {at} on, {another}")),
            Conflict::Split => {
                ("differs", format!("the run was started {} split=none", if is_text { "with" } else { "without" }))
            }
            Conflict::Expired => {
                ("expired", format!("what the request repeats has expired, and can't be compared. The run has {has}"))
            }
            Conflict::Short => ("short", format!("the body ends before the {has} that the run has, {another}")),
            Conflict::TakenOver => (TAKEN_OVER, "a later request has taken the run over".to_owned()),
            Conflict::TopicBusy => ("topic-busy", "the topic has an open run: cancel it first".to_owned()),
        };
        Kind::Conflict.because(detail).with(json!(self)).with(json!({ "conflict": name }))
    }

    pub fn refusal(self, failure: Failure) -> Refusal {
        let conflict = match failure {
            Failure::Conflict(conflict) => conflict,
            Failure::Halted(Halt::Ended(_)) => Conflict::Ended,
            Failure::Halted(Halt::TakenOver) => Conflict::TakenOver,
            Failure::Halted(halt) => return not_begun(halt),
            Failure::Refused(refusal) | Failure::SourceFailed(refusal) | Failure::EndsInsideALine(refusal) => {
                let end =
                    self.end.map(|end| format!(". The run is {} after {} events", end.reason(), self.stored.events));
                let detail = refusal.detail + &end.unwrap_or_default();
                return Refusal { detail, ..refusal }.with(json!(self));
            }
        };
        self.conflict(conflict)
    }
}

pub fn is_taken_over(refusal: &Refusal) -> bool {
    refusal.members.as_ref().and_then(|members| members.get("conflict")).is_some_and(|name| name == TAKEN_OVER)
}
