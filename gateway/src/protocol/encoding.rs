//! Renders events and control events in the form that a reader asked for.

use std::{fmt::Write, time::Duration};

use serde::Serialize;
use tidegate_core::{
    channel::{ChannelConfig, HeartbeatMode},
    topic::Pattern,
};

use super::{
    control_event::ControlEvent,
    ending::Ending,
    event::{Event, PRESENCE},
    filter::Filter,
    refusal::{Kind, Refusal},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Encoding {
    /// Each event's data is JSON that also has its topic, name and time.
    pub(super) envelope: bool,
    pub(super) control: Control,
    /// The stream has `presence` events of ours, so the app's events of that name get another.
    pub(super) presence: bool,
}

/// How a reader is given control events.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Control {
    #[default]
    Events,
    /// For a parser that would take them for the app's.
    Comments,
    /// For a parser that knows only one vendor's stream. It gets no ids either, and each event under its published name.
    None,
}

impl Encoding {
    /// The same for a poll, whose answer has members of its own for gaps and endings.
    pub fn for_poll(self) -> Self {
        Self { control: Control::Events, ..self }
    }

    pub fn shows_presence(self) -> bool {
        self.presence
    }

    /// If not, the reader must get no event after a gap.
    pub fn can_tell_gaps(self) -> bool {
        self.control == Control::Events
    }

    /// Whether only a broken connection can tell the reader of this ending.
    pub fn tells_by_cutting(self, ending: Ending) -> bool {
        !self.can_tell_gaps() && !ending.is_whole()
    }

    /// For a request in HTTP/1.0, whose body ends when the connection does.
    pub fn check_for_http_10(self) -> Result<(), Refusal> {
        let detail = "control needs HTTP/1.1 or later, also from a proxy: in HTTP/1.0 a cut looks like an end";
        if self.can_tell_gaps() { Ok(()) } else { Err(Kind::BadRequest.because(detail)) }
    }

    /// A burst calls this three times for each event of a write, so the plain case takes no call.
    #[inline]
    pub fn frame(self, event: &Event) -> &str {
        if self.envelope || self.presence || self.is_bare() { self.other_frame(event) } else { event.frame(false) }
    }

    /// Whether its frames are only the data's lines, and need what is [around](Self::around) them. So no event has to
    /// keep a second copy of its data for such readers.
    #[inline]
    pub fn is_bare(self) -> bool {
        self.control == Control::None
    }

    /// What precedes a [bare](Self::is_bare) frame, and what follows it.
    pub fn around(event: &Event) -> ([&str; 3], &'static str) {
        let name = event.published_name();
        (if name.is_empty() { [""; 3] } else { ["event: ", name, "\n"] }, "\n")
    }

    #[inline(never)]
    fn other_frame(self, event: &Event) -> &str {
        match self {
            Self { control: Control::None, envelope, .. } => event.data_lines(envelope),
            Self { presence: true, envelope, .. } => event.frame_beside_presence(envelope),
            Self { envelope, .. } => event.frame(envelope),
        }
    }

    pub fn render<'a>(self, events: impl IntoIterator<Item = ControlEvent<'a>>) -> String {
        let mut out = String::new();
        for event in events {
            match event {
                ControlEvent::Ping { .. } if self.is_bare() => out.push('\n'),
                _ if self.is_bare() => {}
                ControlEvent::Retry(delay) => retry(&mut out, delay),
                ControlEvent::Ready { id, filter, config } => {
                    self.write(&mut out, "ready", &self.ready(filter, config), Some(id));
                }
                ControlEvent::Ping { id, mode: HeartbeatMode::Event } => self.write(&mut out, "ping", "{}", id),
                ControlEvent::Ping { id, mode: HeartbeatMode::Comment } => {
                    out += ": ping\n";
                    end(&mut out, id);
                }
                ControlEvent::Gap(gap) => self.write(&mut out, "gap", &reason(gap.reason()), None),
                ControlEvent::Presence(data) => self.write(&mut out, PRESENCE, &data, None),
                ControlEvent::Reconnect { why, delay } => {
                    retry(&mut out, delay);
                    let data = format!(r#"{{"reason":"{}","retryMs":{}}}"#, why.reason(), delay.as_millis());
                    self.write(&mut out, "reconnect", &data, None);
                }
                ControlEvent::Close { why, id } => self.write(&mut out, "close", &reason(why.reason()), id),
            }
        }
        out
    }

    /// `data` is one line.
    fn write(self, out: &mut String, name: &str, data: &str, id: Option<String>) {
        match self.control == Control::Comments {
            true => out.extend([": ", name, " ", data, "\n"]),
            false => out.extend(["event: ", name, "\ndata: ", data, "\n"]),
        }
        end(out, id);
    }

    fn ready(self, filter: &Filter, config: &ChannelConfig) -> String {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Ready<'a> {
            heartbeat_ms: u64,
            topics: Vec<&'a str>,
            #[serde(skip_serializing_if = "<[_]>::is_empty")]
            events: &'a [Box<str>],
            #[serde(skip_serializing_if = "Vec::is_empty")]
            presence: Vec<&'a Pattern>,
        }
        let topics = filter.topics.iter().map(Pattern::as_str).collect();
        let presence = filter.rooms(config).filter(|_| self.presence).collect();
        let ready = Ready { heartbeat_ms: config.heartbeat_ms, topics, events: &filter.names, presence };
        serde_json::to_string(&ready).unwrap_or_default()
    }
}

fn retry(out: &mut String, delay: Duration) {
    let _ = write!(out, "retry: {}\n\n", delay.as_millis());
}

fn reason(reason: &str) -> String {
    format!(r#"{{"reason":"{reason}"}}"#)
}

fn end(out: &mut String, id: Option<String>) {
    if let Some(id) = id {
        out.extend(["id: ", &id, "\n"]);
    }
    out.push('\n');
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{position::Gap, refusal::Reconnect, run::Outcome};

    #[test]
    fn control_events_become_comments_and_keep_their_ids_and_delays() {
        let events = || {
            let last = |ending| ControlEvent::last(ending, Duration::from_secs(2), || "7-a.end".to_owned()).unwrap();
            [
                ControlEvent::Ping { id: Some("7-a".to_owned()), mode: HeartbeatMode::Event },
                ControlEvent::Ping { id: None, mode: HeartbeatMode::Comment },
                ControlEvent::Gap(Gap::Reset),
                last(Ending::Reconnect(Reconnect::Draining)),
                last(Ending::Finished(Outcome::Complete)),
            ]
        };
        assert_eq!(
            Encoding::default().render(events()),
            "event: ping\ndata: {}\nid: 7-a\n\n: ping\n\nevent: gap\ndata: {\"reason\":\"reset\"}\n\nretry: 2000\n\n\
             event: reconnect\ndata: {\"reason\":\"draining\",\"retryMs\":2000}\n\n\
             event: close\ndata: {\"reason\":\"complete\"}\nid: 7-a.end\n\n"
        );
        assert_eq!(
            Encoding { control: Control::Comments, ..Encoding::default() }.render(events()),
            ": ping {}\nid: 7-a\n\n: ping\n\n: gap {\"reason\":\"reset\"}\n\nretry: 2000\n\n\
             : reconnect {\"reason\":\"draining\",\"retryMs\":2000}\n\n: close {\"reason\":\"complete\"}\nid: 7-a.end\n\n"
        );
        assert_eq!(Encoding { control: Control::None, ..Encoding::default() }.render(events()), "\n\n");
    }
}
