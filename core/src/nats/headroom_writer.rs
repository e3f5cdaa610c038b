//! Stores events in a stream that has [headroom](crate::headroom), and keeps them within the channel's own limits.
//!
//! Far from those, one look at the stream gives credit for many events. Near them each request waits for the one
//! before it, looks, and asks what its topics hold.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    time::Duration,
};

use async_nats::header::NATS_EXPECTED_LAST_SEQUENCE;
use base64::{Engine, prelude::BASE64_STANDARD};
use futures_util::future::try_join_all;
use serde::Deserialize;
use serde_json::json;
use tokio::{
    sync::{Mutex, RwLock, RwLockReadGuard},
    time::{Instant, timeout_at},
};

use super::{Ack, DeliverPolicy, Error, Nats, Outgoing, STORE_TIMEOUT};
use crate::headroom::{Amount, Held, Space, stored_size};

const CREDIT_LASTS: Duration = Duration::from_secs(1);
const STORE_FAILED: u32 = 10077;
const NO_MESSAGE: u32 = 10037;
/// Other gateways' events may fill the headroom for a moment.
const RETRIES: usize = 3;
const NEVER_THE_LAST_SEQUENCE: &str = "4611686018427387904";

pub struct HeadroomWriter {
    stream: String,
    /// Held while events are judged, and has when its credit ends.
    credit: Mutex<(Amount, Instant)>,
    /// Shared by the events on their way. A look waits for them, so that it counts each once.
    in_flight: RwLock<()>,
}

#[derive(Clone, Copy)]
enum Verdict {
    Store,
    Refuse(&'static str),
    /// As `Refuse`, unless its key has been seen. The server tells that of a message that it can't store.
    AskAboutKey(&'static str),
}

#[derive(Deserialize)]
struct Info {
    config: Config,
    state: State,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    max_msgs: i64,
    max_bytes: i64,
    max_msgs_per_subject: i64,
    metadata: HashMap<String, String>,
}

#[derive(Deserialize)]
struct State {
    #[serde(flatten)]
    used: Amount,
    #[serde(default)]
    subjects: HashMap<String, u64>,
}

impl Info {
    fn held(&self, subject: &str) -> Held {
        Held { events: self.state.subjects.get(subject).copied().unwrap_or(0), oldest: None }
    }

    /// Before 2.12, which is level 2, a cluster keeps the key of a message that it refuses, and blocks its retry.
    fn forgets_refused_keys(&self) -> bool {
        self.config.metadata.get("_nats.level").and_then(|level| level.parse::<u32>().ok()) >= Some(2)
    }
}

impl Outgoing {
    pub(super) fn size(&self) -> u64 {
        let lines = self.headers.iter().flat_map(|headers| headers.iter()).flat_map(|(name, values)| {
            values.iter().map(move |value| AsRef::<str>::as_ref(name).len() + value.as_str().len() + ": \r\n".len())
        });
        let headers = lines.reduce(|sum, line| sum + line).map_or(0, |lines| lines + "NATS/1.0\r\n\r\n".len());
        stored_size(self.subject.len(), headers, self.payload.len())
    }
}

fn full(cause: &str) -> Error {
    Error::Refused { code: STORE_FAILED, description: cause.to_owned() }
}

impl HeadroomWriter {
    pub fn new(stream: &str) -> Self {
        Self {
            stream: stream.to_owned(),
            credit: Mutex::new((Amount::default(), Instant::now())),
            in_flight: RwLock::new(()),
        }
    }

    /// As [`Nats::store`].
    pub async fn store(&self, nats: &Nats, message: Outgoing) -> Result<Ack, Error> {
        self.store_all(nats, vec![message]).await.pop().unwrap_or(Err(Error::TimedOut))
    }

    /// As [`Nats::store_all`].
    pub async fn store_all(&self, nats: &Nats, messages: Vec<Outgoing>) -> Vec<Result<Ack, Error>> {
        let (deadline, mut retries) = (Instant::now() + STORE_TIMEOUT, 0..RETRIES);
        let (mut outcomes, mut waiting) = (Vec::with_capacity(messages.len()), VecDeque::from(messages));
        while !waiting.is_empty() {
            let judged = timeout_at(deadline, self.judge(nats, &waiting)).await.unwrap_or(Err(Error::TimedOut));
            let mut answers = match judged {
                Ok((verdicts, _in_flight)) => {
                    let mut answers = carry_out(nats, &waiting, &verdicts, deadline).await;
                    // Only the last of a run can be sent again and keep their order.
                    let crowded_out = verdicts.iter().zip(&answers).rev().take_while(|answer| {
                        matches!(answer, (Verdict::Store, Err(Error::Refused { code: STORE_FAILED, .. })))
                    });
                    let crowded_out = crowded_out.count();
                    if crowded_out > 0 && retries.next().is_some() {
                        answers.truncate(answers.len() - crowded_out);
                    }
                    answers
                }
                Err(error) => vec![Err(error); waiting.len()],
            };
            // What follows an event that may be lost would overtake its retry.
            let doubt = answers.iter().find_map(|answer| answer.as_ref().err().filter(|error| !is_refusal(error)));
            if let Some(error) = doubt.cloned() {
                answers.resize(waiting.len(), Err(error));
            }
            waiting.drain(..answers.len());
            outcomes.append(&mut answers);
        }
        outcomes
    }

    /// Verdicts on the first of `waiting`, at least one.
    async fn judge(
        &self,
        nats: &Nats,
        waiting: &VecDeque<Outgoing>,
    ) -> Result<(Vec<Verdict>, RwLockReadGuard<'_, ()>), Error> {
        let on_credit = |credit: &mut Amount| -> Vec<_> {
            waiting.iter().take_while(|message| credit.spend(message.size())).map(|_| Verdict::Store).collect()
        };
        let (credit, until) = &mut *self.credit.lock().await;
        let mut verdicts = if Instant::now() < *until { on_credit(credit) } else { Vec::new() };
        if verdicts.is_empty() {
            *credit = Amount::default();
            let _settled = self.in_flight.write().await;
            let info = self.info(nats, &waiting[0].subject).await?;
            let limits = [info.config.max_msgs, info.config.max_bytes, info.config.max_msgs_per_subject];
            let space = Space::new(info.state.used, limits, &info.config.metadata);
            (*credit, *until) = (space.credit(), Instant::now() + CREDIT_LASTS);
            verdicts = on_credit(credit);
            if verdicts.is_empty() {
                *credit = Amount::default();
                verdicts = self.judge_closely(nats, waiting, space, &info).await?;
            }
        }
        Ok((verdicts, self.in_flight.read().await))
    }

    async fn judge_closely(
        &self,
        nats: &Nats,
        waiting: &VecDeque<Outgoing>,
        space: Space,
        info: &Info,
    ) -> Result<Vec<Verdict>, Error> {
        let (mut events, mut window) = (Vec::<(&str, u64)>::new(), space.window());
        for (subject, size) in waiting.iter().map(|message| (message.subject.as_str(), message.size())) {
            let fits = window.spend(size);
            events.extend((fits || events.is_empty()).then_some((subject, size)));
            if !fits {
                break;
            }
        }
        let bytes_are_short = events.iter().map(|(_, size)| size).sum::<u64>() > space.free.bytes;
        let is_short = bytes_are_short || events.len() as u64 > space.free.events;
        let topics: HashSet<_> = events.iter().map(|(subject, _)| *subject).filter(|_| is_short).collect();
        let mut lookups = Vec::new();
        for subject in topics {
            lookups.push(async move {
                let mut held = match subject == waiting[0].subject {
                    true => info.held(subject),
                    false => self.info(nats, subject).await?.held(subject),
                };
                if bytes_are_short && held.events > 0 {
                    held.oldest = Some(self.oldest_size(nats, subject).await?);
                }
                Ok::<_, Error>((subject, held))
            });
        }
        let verdicts = space.judge(&events, try_join_all(lookups).await?.into_iter().collect());
        let verdicts = verdicts.into_iter().zip(waiting).map(|(verdict, message)| match verdict {
            Ok(()) => Verdict::Store,
            Err(cause) if message.has_key() && info.forgets_refused_keys() => Verdict::AskAboutKey(cause),
            Err(cause) => Verdict::Refuse(cause),
        });
        Ok(verdicts.collect())
    }

    async fn info(&self, nats: &Nats, subject: &str) -> Result<Info, Error> {
        nats.api(&format!("STREAM.INFO.{}", self.stream), json!({ "subjects_filter": subject })).await
    }

    /// Zero if the topic has lost its events meanwhile.
    async fn oldest_size(&self, nats: &Nats, subject: &str) -> Result<u64, Error> {
        if nats.has_domain()
            && let stream = nats.stream_state(&self.stream).await?
            && !nats.may_ask_for(stream.largest)
        {
            let consumer = nats.consume(&self.stream, DeliverPolicy::Matching(0, subject)).await?;
            let oldest = consumer.probe(stream.last_sequence).await?;
            let data = |message: &super::Stored| message.payload.len();
            return Ok(oldest.map_or(0, |it| stored_size(subject.len(), it.size() as usize - data(&it), data(&it))));
        }
        let query = json!({ "seq": 1, "next_by_subj": subject });
        let found = match nats.api::<serde_json::Value>(&format!("STREAM.MSG.GET.{}", self.stream), query).await {
            Err(Error::Refused { code: NO_MESSAGE, .. }) => return Ok(0),
            found => found?,
        };
        let length = |part: &str| {
            BASE64_STANDARD.decode(found["message"][part].as_str().unwrap_or_default()).map_or(0, |bytes| bytes.len())
        };
        Ok(stored_size(subject.len(), length("hdrs"), length("data")))
    }
}

fn is_refusal(error: &Error) -> bool {
    matches!(error, Error::Refused { .. } | Error::TooLarge)
}

/// An outcome for each verdict.
async fn carry_out(
    nats: &Nats,
    waiting: &VecDeque<Outgoing>,
    verdicts: &[Verdict],
    deadline: Instant,
) -> Vec<Result<Ack, Error>> {
    let sent = waiting.iter().zip(verdicts).filter(|(_, verdict)| !matches!(verdict, Verdict::Refuse(_)));
    let sent = sent.map(|(message, verdict)| {
        let mut message = message.clone();
        if let Verdict::AskAboutKey(_) = verdict {
            message.headers.get_or_insert_default().insert(NATS_EXPECTED_LAST_SEQUENCE, NEVER_THE_LAST_SEQUENCE);
        }
        message
    });
    let mut answers = nats.store_all_by(sent.collect(), deadline).await.into_iter();
    let outcomes = verdicts.iter().map(|verdict| {
        let mut answer = || answers.next().unwrap_or(Err(Error::TimedOut));
        match verdict {
            Verdict::Store => answer(),
            Verdict::Refuse(cause) => Err(full(cause)),
            Verdict::AskAboutKey(cause) => {
                answer().map_err(|error| if is_refusal(&error) { full(cause) } else { error })
            }
        }
    });
    outcomes.collect()
}
