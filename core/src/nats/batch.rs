//! Stores many messages in order, without waiting for each one's answer before sending the next.

use std::{collections::VecDeque, pin::pin};

use async_nats::{Client, HeaderMap, Message, Request, StatusCode, Subscriber, client::PublishErrorKind};
use bytes::Bytes;
use futures_util::{StreamExt, future::join_all};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::{
    Ack, Error, Load, Nats, Permit, STORE_TIMEOUT, ask, connection::Connection, deadline::overdue, parse_answer,
};

const SPARE_INBOXES: usize = 64;
/// A batch waits for room in its budget in slices of this weight, so that other publishes get in between.
const SLICE: usize = 32 << 10;
/// What a message costs NATS to take in beside its size, as so many bytes.
const MESSAGE_WEIGHT: usize = 256;

/// Kept for the next batch, since each new wildcard subscription makes the server go through its cache of subjects.
#[derive(Debug)]
pub(super) struct Inbox {
    name: String,
    answers: Subscriber,
    /// How many messages it has been used for. Each has a number of its own, since across a change of leader one may be
    /// answered twice, and the second answer must not pass for a later message's.
    used: usize,
}

#[derive(Clone)]
pub struct Outgoing {
    pub subject: String,
    pub headers: Option<HeaderMap>,
    pub payload: Bytes,
}

impl Outgoing {
    pub(super) fn weight(&self) -> usize {
        MESSAGE_WEIGHT + self.size() as usize
    }
}

/// The permit of messages that have been sent. If their sender goes away, NATS still has them to store, so the permit
/// is then kept for a moment. Otherwise a publisher that hangs up could send without bound.
pub(super) struct Unanswered {
    permit: Option<Permit>,
    deadline: Instant,
}

impl Unanswered {
    pub fn new(permit: Permit, deadline: Instant) -> Self {
        Self { permit: Some(permit), deadline }
    }

    pub fn release(&mut self) {
        self.permit = None;
    }
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        if let Some(permit) = self.permit.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let until = self.deadline.min(Instant::now() + STORE_TIMEOUT / 10);
            runtime.spawn(async move {
                sleep_until(until).await;
                drop(permit);
            });
        }
    }
}

/// A batch on its way.
struct Flight {
    outcomes: Vec<Option<Result<Ack, Error>>>,
    /// How many messages have been handed to the client.
    sent: usize,
    /// How many from the start have their outcome.
    answered: usize,
    /// Where each slice ends that isn't yet answered in full.
    slices: VecDeque<(usize, Unanswered)>,
}

impl Flight {
    fn note(&mut self, place: usize, outcome: Result<Ack, Error>) {
        if let Some(slot @ None) = self.outcomes[..self.sent].get_mut(place) {
            *slot = Some(outcome);
        }
        self.answered += self.outcomes[self.answered..].iter().take_while(|outcome| outcome.is_some()).count();
        while let Some((_, mut slice)) = self.slices.pop_front_if(|(end, _)| *end <= self.answered) {
            slice.release();
        }
    }

    /// `used` is the number of the batch's first reply subject.
    fn note_answer(&mut self, answer: Option<Message>, used: usize) -> Result<(), Error> {
        let answer = answer.ok_or(Error::ConnectionLost)?;
        let number = answer.subject.rsplit_once('.').and_then(|(_, number)| number.parse::<usize>().ok());
        if let Some(place) = number.and_then(|number| number.checked_sub(used)) {
            let is_unheard = answer.status == Some(StatusCode::NO_RESPONDERS);
            self.note(place, if is_unheard { Err(Error::NoAnswer) } else { parse_answer(&answer.payload) });
        }
        Ok(())
    }
}

/// How many of `messages` make the next slice, and their weight.
fn next_slice(messages: &[Outgoing]) -> (usize, usize) {
    let (mut count, mut weight) = (0, 0);
    for more in messages.iter().map(Outgoing::weight) {
        if count > 0 && weight + more > SLICE {
            break;
        }
        (count, weight) = (count + 1, weight + more);
    }
    (count, weight)
}

async fn publish(client: &Client, message: Outgoing, reply: String) -> Result<(), Error> {
    let sent = match message.headers {
        Some(headers) => client.publish_with_reply_and_headers(message.subject, reply, headers, message.payload).await,
        None => client.publish_with_reply(message.subject, reply, message.payload).await,
    };
    sent.map_err(|error| match error.kind() {
        PublishErrorKind::MaxPayloadExceeded => Error::TooLarge,
        _ => Error::Interrupted(error.to_string()),
    })
}

impl Nats {
    /// An outcome for each message. Concurrent calls of [`store`](Self::store) could overtake each other.
    pub async fn store_all(&self, messages: Vec<Outgoing>) -> Vec<Result<Ack, Error>> {
        self.store_all_by(messages, Instant::now() + STORE_TIMEOUT).await
    }

    /// For messages that JetStream refuses unless they come in order, and whose keys are new. Thousands of callers may
    /// have a few each, so a few need no inbox of their own.
    pub async fn store_chain(&self, messages: Vec<Outgoing>) -> Vec<Result<Ack, Error>> {
        let (deadline, (count, weight)) = (Instant::now() + STORE_TIMEOUT, next_slice(&messages));
        if count < messages.len() {
            return Box::pin(self.send_all(messages, deadline)).await;
        }
        let Ok(permit) = timeout_at(deadline, self.reserve(Load::Publish(weight))).await else {
            return vec![Err(Error::Congested); count];
        };
        let mut unanswered = Unanswered::new(permit, deadline);
        let connection = self.connection();
        let request = |Outgoing { subject, headers, payload }| {
            ask(&connection.client, subject, Request { headers, payload: Some(payload), ..Request::new() })
        };
        let answers = connection.within(deadline, pin!(join_all(messages.into_iter().map(request)))).await;
        let outcomes = answers.map(|answers| answers.into_iter().map(|answer| parse_answer(&answer?)).collect());
        let outcomes = outcomes.unwrap_or_else(|error| vec![Err(error); count]);
        unanswered.release();
        outcomes
    }

    pub(super) async fn store_all_by(&self, messages: Vec<Outgoing>, deadline: Instant) -> Vec<Result<Ack, Error>> {
        let keyed = messages.iter().enumerate().filter_map(|(place, message)| Some((place, message.copy_if_keyed()?)));
        let keyed = keyed.collect();
        let mut outcomes = self.send_all(messages, deadline).await;
        self.settle_repeats(keyed, &mut outcomes, deadline).await;
        outcomes
    }

    pub(super) async fn send_all(&self, messages: Vec<Outgoing>, deadline: Instant) -> Vec<Result<Ack, Error>> {
        let mut flight = Flight { outcomes: vec![None; messages.len()], sent: 0, answered: 0, slices: VecDeque::new() };
        let connection = self.connection();
        let mut changes = connection.standing.changes();
        let ending = match connection.is_connected() {
            false => Err(Error::Disconnected),
            true => tokio::select! {
                biased;
                ending = self.send_and_collect(&connection, messages, &mut flight, deadline) => ending,
                _ = changes.changed() => Err(Error::ConnectionLost),
                () = overdue(deadline) => Err(Error::TimedOut),
            },
        };
        flight.slices.iter_mut().for_each(|(_, slice)| slice.release());
        let unanswered = ending.err().unwrap_or(Error::TimedOut);
        let unsent = if matches!(unanswered, Error::TimedOut) { Error::Congested } else { unanswered.clone() };
        let failure = |place| Err(if place < flight.sent { unanswered.clone() } else { unsent.clone() });
        flight
            .outcomes
            .into_iter()
            .enumerate()
            .map(|(place, outcome)| outcome.unwrap_or_else(|| failure(place)))
            .collect()
    }

    async fn send_and_collect(
        &self,
        connection: &Connection,
        messages: Vec<Outgoing>,
        flight: &mut Flight,
        deadline: Instant,
    ) -> Result<(), Error> {
        let Connection { client, inboxes, .. } = connection;
        let (mut messages, mut inbox) = (messages.into_iter(), None::<Inbox>);
        while messages.len() > 0 {
            let (count, weight) = next_slice(messages.as_slice());
            let mut reserving = pin!(self.reserve(Load::Publish(weight)));
            let permit = loop {
                let Some(Inbox { answers, used, .. }) = &mut inbox else { break reserving.await };
                // The room that it waits for may be held by its own earlier slices.
                tokio::select! {
                    biased;
                    permit = &mut reserving => break permit,
                    answer = answers.next() => flight.note_answer(answer, *used)?,
                }
            };
            // The client would send them after a reconnect.
            if !connection.is_connected() {
                return Err(Error::ConnectionLost);
            }
            let Inbox { name, used, .. } = match &mut inbox {
                Some(inbox) => inbox,
                None => match inboxes.lock().ok().and_then(|mut spare| spare.pop()) {
                    Some(spare) => inbox.insert(spare),
                    None => {
                        let name = client.new_inbox();
                        let answers = client.subscribe(format!("{name}.*")).await.map_err(|_| Error::Disconnected)?;
                        inbox.insert(Inbox { name, answers, used: 0 })
                    }
                },
            };
            flight.slices.push_back((flight.sent + count, Unanswered::new(permit, deadline)));
            for message in messages.by_ref().take(count) {
                let place = flight.sent;
                flight.sent += 1;
                if let Err(error) = publish(client, message, format!("{name}.{}", *used + place)).await {
                    flight.note(place, Err(error));
                }
            }
        }
        let Some(mut inbox) = inbox else { return Ok(()) };
        while flight.answered < flight.sent {
            flight.note_answer(inbox.answers.next().await, inbox.used)?;
        }
        if let Some(mut spare) = inboxes.lock().ok().filter(|spare| spare.len() < SPARE_INBOXES) {
            spare.push(Inbox { used: inbox.used + flight.sent, ..inbox });
        }
        Ok(())
    }
}
