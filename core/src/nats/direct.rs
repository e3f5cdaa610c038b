//! Reads many messages of one filter with a single request, where a consumer takes three and, in a cluster, two votes.
//!
//! Any replica may answer, and so may a mirror. What comes back is therefore only a start of what the stream holds.

use std::time::Duration;

use async_nats::{HeaderValue, Message, StatusCode};
use futures_util::StreamExt;
use serde_json::json;
use tokio::time::Instant;

use super::{Error, Nats, Stored, deadline::overdue, stream::parse_time};

const PATIENCE: Duration = Duration::from_secs(2);

/// The first messages that match, with none left out between them.
#[derive(Default)]
pub struct DirectRead {
    pub messages: Vec<Stored>,
    /// How many more the answering replica had, if it is known to be one of the stream's own.
    pub left: Option<u64>,
    /// Whoever answered has no message that matches.
    pub found_none: bool,
}

/// The server's own come last, after any of the same name that the publisher set.
fn header<'a>(message: &'a Message, name: &'static str) -> Option<&'a str> {
    message.headers.as_ref()?.get_all(name).last().map(HeaderValue::as_str)
}

fn number(message: &Message, name: &'static str) -> Option<u64> {
    header(message, name)?.parse().ok()
}

impl Nats {
    /// Stops at `messages`, or once it has `bytes`. A user without the permission gets no answer.
    pub async fn read_direct(
        &self,
        stream: &str,
        after: u64,
        filter: &str,
        (messages, bytes): (usize, usize),
    ) -> Result<DirectRead, Error> {
        if !self.is_connected() {
            return Err(Error::Disconnected);
        }
        let (mut changes, client) = (self.changes(), self.client());
        let inbox = client.new_inbox();
        let request = json!({ "seq": after + 1, "next_by_subj": filter, "batch": messages, "max_bytes": bytes });
        let reading = async {
            let mut answers = client.subscribe(inbox.clone()).await.map_err(|_| Error::ConnectionLost)?;
            let subject = self.api_subject(&format!("DIRECT.GET.{stream}"));
            let sent = client.publish_with_reply(subject, inbox, request.to_string().into());
            sent.await.map_err(|_| Error::ConnectionLost)?;
            let mut read = DirectRead::default();
            loop {
                let answer = answers.next().await.ok_or(Error::ConnectionLost)?;
                let last = read.messages.last().map(|message| message.sequence);
                let follows = number(&answer, "Nats-Last-Sequence") == Some(last.unwrap_or(0));
                match answer.status {
                    Some(StatusCode::NO_RESPONDERS) => return Err(Error::NoAnswer),
                    Some(_) if follows && last.is_some() => read.left = number(&answer, "Nats-Num-Pending"),
                    Some(StatusCode::NOT_FOUND) => read.found_none = true,
                    None if follows && let Some(message) = stored(answer, stream) => {
                        read.messages.push(message);
                        continue;
                    }
                    _ => {}
                }
                return Ok(read);
            }
        };
        tokio::select! {
            biased;
            read = reading => read,
            _ = changes.changed() => Err(Error::ConnectionLost),
            () = overdue(Instant::now() + PATIENCE) => Err(Error::TimedOut),
        }
    }
}

/// `None` for a mirror's answer, which may hold only some of the stream's messages.
fn stored(answer: Message, stream: &str) -> Option<Stored> {
    header(&answer, "Nats-Stream").filter(|name| *name == stream)?;
    Some(Stored {
        sequence: number(&answer, "Nats-Sequence")?,
        time: parse_time(header(&answer, "Nats-Time-Stamp")?).ok()?,
        subject: header(&answer, "Nats-Subject")?.into(),
        headers: answer.headers,
        payload: answer.payload,
        breaks_consumers: false,
    })
}
