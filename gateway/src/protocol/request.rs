//! What a stream or a poll asks for, and reading that from a query string.

use std::time::Duration;

use tidegate_core::{
    channel::{Presence, Runs},
    text::quoted,
    topic::{Pattern, Topic},
    units,
};

use super::{
    encoding::{Control, Encoding},
    event::{APP_PRESENCE, PRESENCE},
    filter::Filter,
    label::check_name,
    query::Query,
    refusal::{Kind, Refusal},
    run::{AwaitedRun, RunChoice},
};

pub const NO_RUNS: &str = "the channel has no runs: add runs to its spec";
pub const MAX_FILTERS: usize = 64;
const MAX_POLL_EVENTS: usize = 1000;
const MAX_WAIT: Duration = Duration::from_secs(60);

/// Where to start with no position, and again after a gap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Start {
    #[default]
    Latest,
    Earliest,
    Snapshot,
    Run(RunChoice),
}

impl Start {
    /// As metrics and logs have it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Latest | Self::Run(_) => "latest",
            Self::Earliest => "earliest",
            Self::Snapshot => "snapshot",
        }
    }
}

/// Subscriptions whose requests are equal are served as one group.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ReadRequest {
    pub filter: Filter,
    pub start: Start,
    pub encoding: Encoding,
    /// With `run=id:`.
    pub awaited: Option<Box<AwaitedRun>>,
}

impl ReadRequest {
    /// The same, for the topics that access allows.
    pub fn with_topics(self, topics: Box<[Pattern]>) -> Self {
        Self { filter: Filter { topics, ..self.filter }, ..self }
    }

    /// Reads the parameter `presence`. On a channel without presence, that is the app's own.
    pub fn watch_presence(&mut self, query: &Query<'_>, presence: &Presence) -> Result<(), Refusal> {
        self.encoding.presence = query.wants_presence()?;
        if !self.encoding.presence {
            return Ok(());
        }
        if self.encoding.is_bare() {
            return Err(Kind::BadRequest.because("presence comes in control events, so it can't go with control=none"));
        }
        let Filter { topics, names, .. } = &mut self.filter;
        if !topics.iter().any(|topic| presence.covers(topic)) {
            return Err(no_room("presence=true needs a topic", presence));
        }
        // An event may be asked for by the name that it arrives under.
        let has = |wanted: &str| names.iter().any(|name| **name == *wanted);
        if has(APP_PRESENCE) && !has(PRESENCE) {
            *names = names.iter().cloned().chain([PRESENCE.into()]).collect();
        }
        Ok(())
    }
}

pub fn no_room(rule: &str, presence: &Presence) -> Refusal {
    let patterns = presence.topics.iter().map(Pattern::as_str).collect::<Vec<_>>().join(" or ");
    Kind::BadRequest.because(format_args!("{rule} that has members: one with no wildcard that matches {patterns}"))
}

impl Query<'_> {
    fn list<T: Ord>(&self, name: &'static str, parse: fn(&str) -> Result<T, Refusal>) -> Result<Box<[T]>, Refusal> {
        if self.all(name).nth(MAX_FILTERS).is_some() {
            let detail = format_args!("a subscription has a limit of {MAX_FILTERS} {name} parameters");
            return Err(Kind::BadRequest.because(detail));
        }
        let mut values = self.all(name).map(|value| parse(&value?)).collect::<Result<Vec<T>, _>>()?;
        values.sort();
        values.dedup();
        Ok(values.into())
    }

    pub fn wants_presence(&self) -> Result<bool, Refusal> {
        match self.last("presence")?.as_deref() {
            None | Some("false" | "False" | "0") => Ok(false),
            Some("true" | "True" | "1") => Ok(true),
            Some(other) => Err(invalid("presence", other, "true or false")),
        }
    }

    /// Leaves out `run` and `control`.
    pub fn read_request(&self) -> Result<ReadRequest, Refusal> {
        let topics = self.list("topic", |text| text.parse().map_err(|error| Kind::BadRequest.because(error)))?;
        let names = self.list("event", |name| check_name(name).map(|()| name.into()))?;
        let start = match self.last("from")?.as_deref() {
            None | Some("latest") => Start::Latest,
            Some("earliest") => Start::Earliest,
            Some("snapshot") => Start::Snapshot,
            Some(other) => return Err(invalid("from", other, "latest, earliest or snapshot")),
        };
        let envelope = match self.last("envelope")?.as_deref() {
            None => false,
            Some("json") => true,
            Some(other) => return Err(invalid("envelope", other, "json")),
        };
        let (filter, encoding) =
            (Filter { topics, names, with_markers: false }, Encoding { envelope, ..Encoding::default() });
        Ok(ReadRequest { filter, start, encoding, awaited: None })
    }

    /// On a channel without runs, a `run` that names none of ours is the app's own parameter.
    pub fn read_request_with_run(&self, runs: Option<&Runs>) -> Result<ReadRequest, Refusal> {
        let (request, has_runs, mut awaited) = (self.read_request()?, runs.is_some(), None);
        let refuse = |detail| Err(Kind::BadRequest.because(detail));
        let run = if has_runs { self.last("run")? } else { self.last("run").unwrap_or_default() };
        let choice = match run.as_deref() {
            Some("latest") => RunChoice::Latest,
            Some("next") => RunChoice::Next,
            Some("open") => RunChoice::Open,
            Some(other) if let Some(runs) = runs => {
                let id =
                    other.strip_prefix("id:").ok_or_else(|| invalid("run", other, "id:ID, latest, next or open"))?;
                let patience = Duration::from_millis(runs.idle_timeout_ms);
                awaited = Some(Box::new(AwaitedRun { id: id.parse()?, patience }));
                RunChoice::Named
            }
            _ if has_runs && !self.takes_control_events() => return refuse("control needs the parameter run"),
            _ => return Ok(request),
        };
        let control = match self.last("control")?.as_deref() {
            None | Some("events") => Control::Events,
            Some("comments") => Control::Comments,
            Some("none") => Control::None,
            Some(other) => return Err(invalid("control", other, "none or comments")),
        };
        let (mut filter, encoding) =
            (Filter { with_markers: true, ..request.filter }, Encoding { control, ..request.encoding });
        if filter.topics.is_empty() {
            filter.topics = Topic::default().as_str().parse().into_iter().collect();
        }
        match &*filter.topics {
            _ if !has_runs => refuse(NO_RUNS),
            _ if request.start != Start::Latest => refuse("run says where to start, so it can't go with from"),
            [topic] if topic.as_str().parse::<Topic>().is_ok() => {
                Ok(ReadRequest { filter, start: Start::Run(choice), encoding, awaited })
            }
            _ => refuse("run takes one topic, with no wildcard"),
        }
    }

    /// Whether the reader sees control events, and so can be refused by one.
    pub fn takes_control_events(&self) -> bool {
        !self.last("control").is_ok_and(|control| matches!(control.as_deref(), Some("comments" | "none")))
    }

    pub fn limit(&self) -> Result<usize, Refusal> {
        let Some(text) = self.last("limit")? else { return Ok(100) };
        let limit = text.parse().ok().filter(|limit| (1..=MAX_POLL_EVENTS).contains(limit));
        limit.ok_or_else(|| invalid("limit", &text, "a number from 1 to 1000"))
    }

    pub fn wait(&self) -> Result<Duration, Refusal> {
        let Some(text) = self.last("wait")? else { return Ok(Duration::ZERO) };
        let wait = units::parse_duration(&text).ok().filter(|wait| *wait <= MAX_WAIT);
        wait.ok_or_else(|| invalid("wait", &text, "a duration of at most 60s, such as 25s"))
    }
}

pub fn invalid(name: &str, value: &str, expected: &str) -> Refusal {
    Kind::BadRequest.because(format_args!("{name} is {}, and must be {expected}", quoted(value)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_repeats_and_unknown_parameters_make_no_difference() {
        let plain = Query("topic=a.%3E&topic=%C3%A9&event=order+made").read_request().unwrap();
        let noisy = Query("_=%FF&event=order%20made&topic=é&topic=a.>&topic=é&from=&r").read_request().unwrap();
        assert_eq!(plain, noisy);
        assert_eq!(&*plain.filter.names[0], "order made");
    }

    #[test]
    fn a_bad_parameter_is_named() {
        let many = "topic=a&".repeat(65);
        for (query, detail) in [
            ("from=start", "from is \"start\""),
            ("envelope=xml", "envelope is \"xml\""),
            ("topic=%FF", "topic is not valid UTF-8"),
            ("topic=", "empty segment"),
            ("event=a%0Ab", "control character"),
            (&many, "limit of 64 topic"),
        ] {
            let refusal = Query(query).read_request().unwrap_err();
            assert!(refusal.detail.contains(detail), "{}", refusal.detail);
        }
        assert!(Query("limit=1001").limit().is_err() && Query("limit=0").limit().is_err());
        assert!(Query("wait=61s").wait().is_err());
    }
}
