//! What the routes of runs read from a request.

use std::time::Duration;

use tidegate_core::{topic::Topic, units};

use crate::{
    http::call::Call,
    protocol::{
        refusal::{Kind, Refusal},
        request::{NO_RUNS, invalid},
        run::Outcome,
    },
};

const SHORTEST_IDLE_TIMEOUT: Duration = Duration::from_secs(1);

/// The parameters of a named run's `POST`.
pub struct Part {
    pub offset: u64,
    pub end: Option<Outcome>,
    /// `split=none`.
    pub is_text: bool,
    pub idle_timeout: Duration,
}

impl Part {
    /// Its offset, and whether that counts bytes.
    pub fn place(&self) -> (u64, bool) {
        (self.offset, self.is_text)
    }
}

impl Call<'_> {
    pub(super) fn idle_timeout(&self) -> Result<Duration, Refusal> {
        let runs = self.settings.config.runs.as_ref().ok_or_else(|| Kind::BadRequest.because(NO_RUNS))?;
        Ok(Duration::from_millis(runs.idle_timeout_ms))
    }

    pub(super) fn run_topic(&self) -> Result<Topic, Refusal> {
        self.idle_timeout()?;
        let topic = self.query().only("topic")?;
        topic.map_or(Ok(Topic::default()), |topic| topic.parse().map_err(|error| Kind::BadRequest.because(error)))
    }

    /// The same for a request that writes events.
    pub(super) fn topic_to_write(&self) -> Result<Topic, Refusal> {
        let topic = self.run_topic()?;
        match self.settings.config.is_transient(topic.as_str()) {
            true => Err(Kind::BadRequest.because("a run is stored, so it can't be written to a transient topic")),
            false => Ok(topic),
        }
    }

    /// With an empty id, a named run's URL is that of a run without a name, and each part would be a complete run.
    pub(super) fn check_for_empty_id(&self) -> Result<(), Refusal> {
        let has = |name| self.query().all(name).next().is_some();
        match self.request.path().ends_with('/') && ["offset", "end", "split"].into_iter().any(has) {
            true => Err(Kind::BadRequest.because("the run's id is missing: offset, end and split are for /runs/ID")),
            false => Ok(()),
        }
    }

    pub(super) fn part(&self) -> Result<Part, Refusal> {
        let (query, longest) = (self.query(), self.idle_timeout()?);
        let offset = match query.only("offset")? {
            None => 0,
            Some(text) => text.parse().map_err(|_| invalid("offset", &text, "a whole number, from 0"))?,
        };
        let end = match query.only("end")?.as_deref() {
            None => None,
            Some("complete") => Some(Outcome::Complete),
            Some("aborted") => Some(Outcome::Aborted),
            Some(other) => return Err(invalid("end", other, "complete or aborted")),
        };
        let is_text = match query.only("split")?.as_deref() {
            None => false,
            Some("none") => true,
            Some(other) => return Err(invalid("split", other, "none, or be left out")),
        };
        let idle_timeout = match query.only("idleTimeout")? {
            None => longest,
            Some(text) => (units::parse_duration(&text).ok().filter(|asked| *asked >= SHORTEST_IDLE_TIMEOUT))
                .ok_or_else(|| invalid("idleTimeout", &text, "a duration of at least 1s, such as 30s"))?,
        };
        Ok(Part { offset, end, is_text, idle_timeout: idle_timeout.min(longest) })
    }
}
