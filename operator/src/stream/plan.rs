//! What a channel's own stream should be, how one that exists differs, and what a refusal means.

use std::time::Duration;

use serde_json::{Value, json};
use tidegate_core::{
    channel::{ChannelConfig, HEADER_ALLOWANCE},
    headroom,
    names::{ChannelId, MARKERS, OWNER},
    nats::{Error, StreamState},
    units,
};
use tidegate_crds::{Count, Retention, Storage};

use crate::{
    problem::Problem,
    quota::RETAINED,
    tenant::{MARK, Tenant},
};

/// How long an idempotency key is remembered. NATS wants it no longer than the events.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(120);

pub(crate) struct Plan {
    pub channel: ChannelId,
    pub tenant: Tenant,
    pub name: String,
    subjects: String,
    /// Of its runs' markers, if it has runs.
    markers: Option<String>,
    retention: Retention,
    replicas: usize,
    max_event_size: u64,
    duplicate_window: Duration,
    /// NATS has no room for more than `maxBytes`, so the headroom comes out of that.
    is_cramped: bool,
}

pub(super) fn is_owned_by(config: &Value, channel: &ChannelId) -> bool {
    config["metadata"][OWNER] == channel.to_string()
}

/// Whether gateways, going by the new limits, would take events that the old ones removed for superseded.
fn hides_losses(old: &Value, new: &Value) -> bool {
    let limit = |limit: &Value| limit.as_u64().filter(|limit| *limit > 0).unwrap_or(u64::MAX);
    let supersedes = |config: &Value| limit(&config["max_msgs_per_subject"]) < u64::MAX;
    let took_only_by_age = supersedes(old) && old["discard"] == "new" && old["allow_rollup_hdrs"] != true;
    supersedes(new) && (!took_only_by_age || limit(&old["max_age"]) < limit(&new["max_age"]))
}

impl Plan {
    pub fn new(
        channel: &ChannelId,
        tenant: &Tenant,
        entry: &ChannelConfig,
        retention: Retention,
        default_replicas: usize,
    ) -> Self {
        Self {
            channel: channel.clone(),
            tenant: tenant.clone(),
            name: entry.stream.clone(),
            subjects: format!("{}.>", entry.subject_prefix),
            markers: entry.runs.as_ref().map(|_| format!("{}{MARKERS}.>", entry.subject_prefix)),
            replicas: retention.replicas.map_or(default_replicas, |replicas| replicas.get() as usize),
            duplicate_window: retention.max_age.duration().min(DUPLICATE_WINDOW),
            retention,
            is_cramped: false,
            max_event_size: entry.limits.max_event_size,
        }
    }

    pub fn has_headroom(&self) -> bool {
        self.replicas > 1 && self.retention.max_events_per_topic.is_some()
    }

    fn headroom_events(&self) -> Option<i64> {
        let events = self.retention.max_events.filter(|_| self.has_headroom())?;
        Some((i64::from(events.get()) / 8).clamp(512, 2048))
    }

    /// Enough for two of the largest events.
    fn headroom_bytes(&self) -> Option<u64> {
        let bytes = self.retention.max_bytes.bytes();
        let headroom = (bytes / 64).max(2 * bytes.min(self.max_event_size + HEADER_ALLOWANCE));
        self.has_headroom().then_some(if self.is_cramped { headroom.min(bytes / 4) } else { headroom })
    }

    /// What the stream reserves on each replica.
    fn max_bytes(&self) -> u64 {
        self.retention.max_bytes.bytes() + self.headroom_bytes().filter(|_| !self.is_cramped).unwrap_or(0)
    }

    /// The metadata that is ours. `None` is what must be absent.
    fn marks(&self) -> Vec<(&'static str, Option<String>)> {
        let mut marks = vec![
            (OWNER, Some(self.channel.to_string())),
            (RETAINED, None),
            (headroom::EVENTS_KEY, self.headroom_events().map(|events| events.to_string())),
            (headroom::BYTES_KEY, self.headroom_bytes().map(|bytes| bytes.to_string())),
        ];
        marks.extend(self.tenant.uid().map(|uid| (MARK, Some(uid.to_owned()))));
        marks
    }

    fn mark(&self, config: &mut Value) {
        for (key, value) in self.marks() {
            match value {
                Some(value) => config["metadata"][key] = json!(value),
                None => drop(config["metadata"].as_object_mut().map(|metadata| metadata.remove(key))),
            }
        }
    }

    /// The fields that are ours to keep right. The rest, such as placement and compression, are an administrator's.
    fn managed(&self) -> Value {
        let limit = |count: Option<Count>| count.map_or(-1, |count| i64::from(count.get()));
        let max_age = self.retention.max_age.duration();
        json!({
            "subjects": std::iter::once(&self.subjects).chain(&self.markers).collect::<Vec<_>>(),
            "retention": "limits",
            "max_age": max_age.as_nanos() as u64,
            "max_bytes": self.max_bytes(),
            "max_msgs": limit(self.retention.max_events) + self.headroom_events().unwrap_or(0),
            "max_msgs_per_subject": limit(self.retention.max_events_per_topic),
            "max_msg_size": self.max_event_size + HEADER_ALLOWANCE,
            // Where holes are normal, a topic's last event could be pushed out with no gap to show for it.
            "discard": if self.retention.max_events_per_topic.is_some() { "new" } else { "old" },
            "discard_new_per_subject": false,
            "duplicate_window": self.duplicate_window.as_nanos() as u64,
            "num_replicas": self.replicas,
            "no_ack": false,
            // The cheapest way for a gateway to read one topic's past.
            "allow_direct": true,
            "allow_rollup_hdrs": false,
            "subject_transform": null,
        })
    }

    fn storage(&self) -> &'static str {
        match self.retention.storage {
            Storage::File => "file",
            Storage::Memory => "memory",
        }
    }

    pub(super) fn fresh(&self) -> Value {
        let mut config = self.managed();
        config["name"] = json!(self.name);
        config["storage"] = json!(self.storage());
        self.mark(&mut config);
        config
    }

    /// The configuration that puts `found` right, unless it is right. `now` is the server's time.
    pub(super) fn update(&self, found: &Value, now: &Value) -> Option<Value> {
        // The server would take the update, undo part of it, and announce a change each time.
        if found["sealed"] == true {
            return None;
        }
        let mut updated = found.clone();
        self.mark(&mut updated);
        for (field, wanted) in self.managed().as_object()? {
            // The server leaves out some fields that are false.
            if found[field] != *wanted && !(found[field].is_null() && *wanted == false) {
                updated[field] = wanted.clone();
            }
        }
        // Gateways must know that the stream may still hold larger messages.
        let size = |size: &Value| size.as_u64().filter(|size| *size > 0).unwrap_or(u32::MAX.into());
        if size(&found["max_msg_size"]) > size(&updated["max_msg_size"]) {
            let once = &mut updated["metadata"][StreamState::ONCE_LARGEST];
            let before = once.as_str().and_then(|size| size.parse().ok()).unwrap_or(0);
            *once = json!(size(&found["max_msg_size"]).max(before).to_string());
        }
        if hides_losses(found, &updated) {
            updated["metadata"][StreamState::RETENTION_EDITED] = now.clone();
        }
        (updated != *found).then_some(updated)
    }

    /// What no update can put right.
    pub(super) fn lasting_problem(&self, found: &Value) -> Option<Problem> {
        if found["sealed"] == true {
            return Some(Problem::StreamSealed { stream: self.name.clone() });
        }
        let storage = found["storage"].as_str().filter(|storage| *storage != self.storage())?;
        Some(Problem::StorageDiffers { stream: self.name.clone(), storage: storage.to_owned() })
    }

    /// Takes the headroom out of `maxBytes`. Tells whether that asks for less.
    pub(super) fn cramp(&mut self) -> bool {
        self.has_headroom() && !std::mem::replace(&mut self.is_cramped, true)
    }

    /// Asks for less of what the spec doesn't promise, if that is what NATS refused. Tells whether it did.
    pub(super) fn give_way(&mut self, error: &Error) -> bool {
        let Error::Refused { description, .. } = error else { return false };
        let lacks_room =
            matches!(self.explain(error), Some(Problem::InsufficientStorage { .. } | Problem::StreamTooLarge { .. }));
        if lacks_room && self.cramp() {
            return true;
        }
        // Only the refusal tells a client of this limit.
        let limit = description.strip_prefix("duplicates window").and_then(|rest| rest.split_once("server limit of "));
        let limit = limit.and_then(|(_, limit)| units::parse_duration(limit).ok());
        let shorter = limit.filter(|limit| *limit < self.duplicate_window);
        self.duplicate_window = shorter.unwrap_or(self.duplicate_window);
        shorter.is_some()
    }

    /// `None` for an error that passes by itself.
    pub(super) fn explain(&self, error: &Error) -> Option<Problem> {
        let Error::Refused { code, description } = error else { return None };
        let (cause, retention) = (description.clone(), &self.retention);
        let lacks_room = matches!(code, 10002 | 10028 | 10047) || cause.contains("insufficient storage");
        Some(match code {
            _ if lacks_room => {
                Problem::InsufficientStorage { bytes: retention.max_bytes.bytes(), storage: retention.storage, cause }
            }
            10122 => Problem::StreamTooLarge { bytes: retention.max_bytes.bytes() },
            10027 => Problem::TooManyStreams,
            10120 => Problem::NoTier { replicas: self.replicas },
            10005 | 10023 | 10074 => Problem::TooManyReplicas { replicas: self.replicas, cause },
            10065 => Problem::SubjectsTaken { subjects: self.subjects.clone() },
            // JetStream has no leader, the stream is offline, or it came or went since we looked.
            10008 | 10009 | 10058 | 10059 | 10118 => return None,
            _ => Problem::StreamRefused { stream: self.name.clone(), cause },
        })
    }
}

#[cfg(test)]
mod tests {
    use tidegate_crds::{SseChannelSpec, Target};

    use super::*;
    use crate::entry::{Secrets, resolve};

    fn plan(retention: Value) -> Plan {
        let spec = json!({"access": {"anonymous": true}, "retention": retention});
        let (spec, id) = (SseChannelSpec::parse(&spec, Target::Cluster).unwrap(), "shop/orders".parse().unwrap());
        let (entry, _) = resolve(&"sse".parse().unwrap(), &id, &spec, &Secrets::new());
        Plan::new(&id, &Tenant::Files, &entry, spec.own_retention().unwrap(), 3)
    }

    #[test]
    fn an_update_undoes_edits_to_our_fields_and_keeps_the_others() {
        let plan = plan(json!({}));
        let mut tuned = plan.fresh();
        tuned["compression"] = json!("s2");
        tuned.as_object_mut().unwrap().remove("no_ack");
        assert_eq!(plan.update(&tuned, &Value::Null), None);

        let mut edited = tuned.clone();
        edited["max_msgs"] = json!(5);
        assert_eq!(plan.update(&edited, &Value::Null), Some(tuned));
    }

    #[test]
    fn a_stream_remembers_the_largest_messages_that_it_has_taken() {
        let plan = plan(json!({}));
        let mut stream = plan.fresh();
        for (limit, once) in [(1000, Value::Null), (900_000, json!("900000")), (800_000, json!("900000"))] {
            stream["max_msg_size"] = json!(limit);
            stream = plan.update(&stream, &Value::Null).unwrap();
            assert_eq!(stream["metadata"][StreamState::ONCE_LARGEST], once);
        }
        assert_eq!(plan.update(&stream, &Value::Null), None);
    }

    #[test]
    fn a_short_or_per_topic_retention_gets_the_settings_it_needs() {
        let config = plan(json!({"maxAge": "5s", "maxEventsPerTopic": 1})).fresh();
        assert_eq!((&config["discard"], &config["duplicate_window"]), (&json!("new"), &json!(5_000_000_000_u64)));
        assert_eq!(config["num_replicas"], 3);
    }

    #[test]
    fn only_an_edit_that_would_pass_earlier_losses_off_as_superseded_is_noted() {
        let config = |(per_topic, age, discard): (i64, u64, &str)| json!({"max_msgs_per_subject": per_topic, "max_age": age, "discard": discard});
        let hides = |old, new| hides_losses(&config(old), &config(new));
        assert!(
            hides((-1, 5, "old"), (1, 5, "new"))
                && hides((1, 5, "old"), (1, 5, "new"))
                && hides((1, 5, "new"), (1, 9, "new"))
        );
        assert!(
            !hides((1, 0, "new"), (3, 5, "new"))
                && !hides((1, 5, "new"), (-1, 9, "old"))
                && !hides((-1, 5, "old"), (-1, 9, "old"))
        );
    }
}
