//! Reads a stream in order through a short-lived consumer, and fails rather than recover.
//!
//! The client library's ordered consumers recover by themselves and can skip messages in silence
//! when a stream is recreated. Here any doubt is an error, so the caller judges its position afresh.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use async_nats::{Message, StatusCode, Subscriber};
use futures_util::{FutureExt, StreamExt, future::BoxFuture};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout},
};

use super::{
    Consumer, DeliverPolicy, Error, Item, Load, Nats, Permit, Stored,
    connection::Connection,
    continuity::Continuity,
    deadline::STOOD_STILL,
    message::just_after,
    pull::{Backlog, FULL, Haul},
};

const HEARTBEAT: Duration = Duration::from_secs(1);
/// For a reader that waits to be told that nothing is left.
const PROMPT_HEARTBEAT: Duration = Duration::from_millis(5);
const SILENCE: Duration = Duration::from_millis(2200);
const PULL_EXPIRY: Duration = Duration::from_secs(30);
/// How long a fetch waits if the messages that it came for are gone. NATS wants room for two heartbeats.
const FETCH_EXPIRY: Duration = Duration::from_secs(2);
/// Readers that end together must not overflow the queue of JetStream's API.
pub(super) const MOST_DELETIONS: usize = 64;
/// How long a consumer outlives a reader that couldn't delete it.
const ABANDONED: Duration = Duration::from_secs(10);
const PULL_MESSAGES: usize = 1024;
/// For a pull with no limit of bytes. A message's headers take up to 64 KiB.
const PULL_HEADERS: usize = 256;
const NO_TIER_FOR_ONE_REPLICA: u32 = 10120;
const INACTIVE_THRESHOLD_TOO_HIGH: u32 = 10153;

/// At most one pull is outstanding, whose size [`pull`](super::pull) explains.
pub struct Reader {
    nats: Nats,
    connection: Arc<Connection>,
    /// `STREAM.CONSUMER`, as the API's subjects end.
    consumer: String,
    inbox: String,
    messages: Subscriber,
    changes: watch::Receiver<()>,
    continuity: Continuity,
    pending: u64,
    /// The most messages in a pull.
    batch: usize,
    /// Its owner's limit on that.
    limit: usize,
    heartbeat: Duration,
    /// The server skips a subject's last message if that is the one to overflow a pull's bytes.
    limits_bytes: bool,
    backlog: Backlog,
    /// The size that the next standing pull should have.
    appetite: usize,
    pull: Option<Pull>,
    is_delivering: Arc<AtomicBool>,
}

/// The outstanding pull.
struct Pull {
    messages_left: usize,
    /// `usize::MAX` for no limit.
    bytes: usize,
    is_standing: bool,
    haul: Haul,
    sent: Instant,
    _permit: Permit,
}

impl Reader {
    pub async fn open(nats: &Nats, stream: &str, policy: DeliverPolicy<'_>) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Created {
            num_pending: u64,
            config: Config,
        }
        #[derive(Deserialize)]
        struct Config {
            max_batch: Option<usize>,
        }
        let connection = nats.connection();
        if !connection.is_connected() {
            return Err(Error::Disconnected);
        }
        let name = format!("tidegate-{:016x}", fastrand::u64(..));
        let mut config = match policy {
            DeliverPolicy::After(sequence) => {
                json!({ "deliver_policy": "by_start_sequence", "opt_start_seq": sequence + 1 })
            }
            DeliverPolicy::Matching(sequence, filter) => {
                json!({ "deliver_policy": "by_start_sequence", "opt_start_seq": sequence + 1, "filter_subject": filter })
            }
            DeliverPolicy::LastOfEach(filter) => {
                json!({ "deliver_policy": "last_per_subject", "filter_subject": filter, "headers_only": true })
            }
            DeliverPolicy::Headers(sequence, filter) => json!({
                "deliver_policy": "by_start_sequence",
                "opt_start_seq": sequence + 1,
                "filter_subject": filter,
                "headers_only": true,
            }),
            DeliverPolicy::Last(filter) => {
                json!({ "deliver_policy": "last", "filter_subject": filter, "headers_only": true })
            }
            DeliverPolicy::Since(time) => {
                json!({ "deliver_policy": "by_start_time", "opt_start_time": just_after(time), "headers_only": true })
            }
        };
        config["name"] = json!(name);
        config["ack_policy"] = json!("none");
        config["mem_storage"] = json!(true);
        config["num_replicas"] = json!(1);
        config["inactive_threshold"] = nanos(ABANDONED);

        let limits_bytes = !matches!(policy, DeliverPolicy::LastOfEach(_));
        let inbox = connection.client.new_inbox();
        let mut reader = Self {
            changes: connection.standing.changes(),
            messages: connection.client.subscribe(inbox.clone()).await.map_err(|_| Error::ConnectionLost)?,
            nats: nats.clone(),
            connection,
            consumer: format!("{stream}.{name}"),
            inbox,
            continuity: Continuity::default(),
            pending: 0,
            batch: if limits_bytes { PULL_MESSAGES } else { PULL_HEADERS },
            limit: usize::MAX,
            heartbeat: HEARTBEAT,
            limits_bytes,
            backlog: Backlog::None,
            appetite: Haul::default().appetite(PULL_EXPIRY),
            pull: None,
            is_delivering: Arc::default(),
        };
        let call = format!("CONSUMER.CREATE.{}", reader.consumer);
        let created: Created = loop {
            let error = match nats.api(&call, json!({ "stream_name": stream, "config": config })).await {
                Ok(created) => break created,
                Err(error) => error,
            };
            // Left out, these take the stream's values, which its limits allow.
            let field = match error {
                Error::Refused { code: NO_TIER_FOR_ONE_REPLICA, .. } => {
                    // Any other kind would still get one replica. It goes when it is inactive all the same.
                    config["durable_name"] = json!(name);
                    "num_replicas"
                }
                Error::Refused { code: INACTIVE_THRESHOLD_TOO_HIGH, .. } => "inactive_threshold",
                _ => return Err(error),
            };
            config.as_object_mut().and_then(|config| config.remove(field)).ok_or(error)?;
        };
        reader.set_pending(created.num_pending);
        reader.batch = reader.batch.min(created.config.max_batch.filter(|most| *most > 0).unwrap_or(usize::MAX));
        Ok(reader)
    }

    async fn receive(&mut self) -> Result<Item, Error> {
        loop {
            if self.pull.is_none() {
                self.send_pull().await?;
            }
            let message = match self.messages.next().now_or_never() {
                Some(message) => message.ok_or(Error::ConnectionLost)?,
                None => self.wait().await?,
            };
            if message.reply.is_some() {
                return self.accept(message).map(Item::Message);
            }
            if let Some(item) = self.notice(&message)? {
                return Ok(item);
            }
        }
    }

    async fn wait(&mut self) -> Result<Message, Error> {
        let mut is_excused = false;
        loop {
            let deadline = Instant::now() + SILENCE;
            tokio::select! {
                biased;
                message = self.messages.next() => return message.ok_or(Error::ConnectionLost),
                _ = self.changes.changed() => return Err(Error::ConnectionLost),
                () = sleep_until(deadline) => {}
            }
            // After a pause, the heartbeat may be in the socket, behind other readers' messages.
            if deadline.elapsed() < STOOD_STILL || std::mem::replace(&mut is_excused, true) {
                return Err(interrupted("missed its heartbeat"));
            }
        }
    }

    fn set_pending(&mut self, pending: u64) {
        (self.pending, self.backlog) = (pending, if pending > 0 { Backlog::Some } else { Backlog::None });
    }

    fn end_pull(&mut self) {
        if let Some(Pull { is_standing, haul, sent, .. }) = self.pull.take() {
            // A fetch may end after one message of a busy stream.
            self.appetite = haul.appetite(sent.elapsed()).max(if is_standing { 0 } else { self.appetite });
        }
    }

    /// The next pull's messages and bytes, whether it waits for new messages, and what pays for it.
    async fn plan(&self) -> (usize, usize, bool, Permit) {
        let (common, reserve) = (&self.nats.common, || self.nats.reserve(Load::Pull(FULL)));
        match self.backlog {
            _ if !self.limits_bytes => (self.batch, usize::MAX, true, reserve().await),
            Backlog::None => {
                let reserved = common.standing_pulls.take(self.appetite);
                (self.batch, reserved.bytes.max(1), true, Box::new(reserved))
            }
            Backlog::Some => match Some(common.standing_pulls.take(FULL)).filter(|reserved| reserved.bytes == FULL) {
                Some(reserved) => (self.batch, FULL, true, Box::new(reserved)),
                None => (self.batch, FULL, false, reserve().await),
            },
            Backlog::Oversized => {
                let permits = (reserve().await, common.oversized_pulls.clone().acquire_owned().await);
                (1, usize::MAX, false, Box::new(permits))
            }
        }
    }

    /// As [`plan`](Self::plan). A consumer that went without pulls meanwhile would be deleted as abandoned.
    async fn wait_for_turn(&self) -> (usize, usize, bool, Permit) {
        let mut plan = pin!(self.plan());
        loop {
            match timeout(ABANDONED / 3, &mut plan).await {
                Ok(plan) => return plan,
                Err(_) if self.limits_bytes && self.connection.is_connected() => {
                    // No message fits this pull, and nobody listens for its answer.
                    let request = json!({ "batch": 1, "max_bytes": 1, "expires": nanos(HEARTBEAT) }).to_string();
                    let subject = self.nats.api_subject(&format!("CONSUMER.MSG.NEXT.{}", self.consumer));
                    let reply = format!("{}.alive", self.inbox);
                    drop(self.connection.client.publish_with_reply(subject, reply, request.into()).await);
                }
                Err(_) => {}
            }
        }
    }

    async fn send_pull(&mut self) -> Result<(), Error> {
        let (messages, bytes, is_standing, permit) = self.wait_for_turn().await;
        let messages = messages.min(self.limit);
        // The client would send it after a reconnect.
        if self.changes.has_changed().unwrap_or(true) {
            return Err(Error::ConnectionLost);
        }
        let request = json!({
            "batch": messages,
            "max_bytes": if bytes == usize::MAX { 0 } else { bytes },
            "no_wait": !is_standing,
            "expires": nanos(if is_standing { PULL_EXPIRY } else { FETCH_EXPIRY }),
            "idle_heartbeat": nanos(self.heartbeat),
        });
        let subject = self.nats.api_subject(&format!("CONSUMER.MSG.NEXT.{}", self.consumer));
        let sent = self.connection.client.publish_with_reply(subject, self.inbox.clone(), request.to_string().into());
        timeout(SILENCE, sent).await.map_err(|_| Error::TimedOut)?.map_err(|_| Error::ConnectionLost)?;
        let haul = Haul::default();
        self.pull =
            Some(Pull { messages_left: messages, bytes, is_standing, haul, sent: Instant::now(), _permit: permit });
        Ok(())
    }

    fn accept(&mut self, message: Message) -> Result<Stored, Error> {
        let numbers = message.reply.as_deref().and_then(parse_reply);
        let [sequence, delivered, nanos, pending] = numbers.ok_or_else(|| interrupted("sent an unreadable message"))?;
        self.continuity.accept(delivered)?;
        self.is_delivering.store(true, Relaxed);
        self.set_pending(pending);
        if let Some(pull) = &mut self.pull {
            pull.messages_left -= 1;
            pull.haul.add(message.length);
            if pull.messages_left == 0 || pull.haul.bytes >= pull.bytes {
                self.end_pull();
            }
        }
        let Message { subject, headers, payload, .. } = message;
        Ok(Stored { sequence, time: nanos / 1000, subject, headers, payload, breaks_consumers: false })
    }

    fn notice(&mut self, message: &Message) -> Result<Option<Item>, Error> {
        let description = message.description.as_deref().unwrap_or("no responders");
        let number = |name| message.headers.as_ref()?.get(name)?.as_str().parse::<u64>().ok();
        match message.status {
            Some(StatusCode::IDLE_HEARTBEAT) => {
                self.continuity.confirm(number("Nats-Last-Consumer"))?;
                self.set_pending(0);
                self.is_delivering.store(false, Relaxed);
                return Ok(Some(Item::Idle(number("Nats-Last-Stream").unwrap_or(0))));
            }
            // This follows a pull's last message, which has already been counted.
            _ if description == "Batch Completed" => {}
            Some(StatusCode::TIMEOUT | StatusCode::NOT_FOUND) => {
                self.backlog = Backlog::None;
                self.end_pull();
            }
            _ if description == "Message Size Exceeds MaxBytes" => {
                self.is_delivering.store(true, Relaxed);
                if let Some(unused) = self.pull.as_ref().filter(|pull| pull.haul.bytes == 0) {
                    self.backlog = if unused.bytes < FULL { Backlog::Some } else { Backlog::Oversized };
                }
                self.end_pull();
            }
            _ => return Err(interrupted(&format!("ended: {description}"))),
        }
        Ok(None)
    }
}

impl Consumer for Reader {
    fn next(&mut self) -> BoxFuture<'_, Result<Item, Error>> {
        Box::pin(self.receive())
    }

    fn try_next(&mut self) -> Option<Result<Item, Error>> {
        self.receive().now_or_never()
    }

    fn pending(&self) -> u64 {
        self.pending
    }

    fn is_between_pulls(&self) -> bool {
        self.pull.is_none()
    }

    fn limit_pulls(&mut self, messages: usize) {
        self.limit = messages;
    }

    fn hurry_heartbeats(&mut self) {
        self.heartbeat = PROMPT_HEARTBEAT;
    }

    fn report_delivering(&mut self, flag: Arc<AtomicBool>) {
        flag.store(self.pending > 0, Relaxed);
        self.is_delivering = flag;
    }
}

impl Nats {
    pub async fn consume(&self, stream: &str, policy: DeliverPolicy<'_>) -> Result<Box<dyn Consumer>, Error> {
        Ok(Box::new(Reader::open(self, stream, policy).await?))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let (nats, call) = (self.nats.clone(), format!("CONSUMER.DELETE.{}", self.consumer));
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                if let Ok(_turn) = timeout(ABANDONED, nats.common.deletions.acquire()).await {
                    drop(nats.api::<serde::de::IgnoredAny>(&call, Value::Null).await);
                }
            });
        }
    }
}

fn interrupted(how: &str) -> Error {
    Error::Interrupted(format!("the consumer {how}"))
}

fn nanos(duration: Duration) -> Value {
    json!(duration.as_nanos() as u64)
}

/// The stream's sequence, the consumer's sequence, the time and the number pending. The longer form
/// of the subject has a domain and an account in front, and may have a token behind.
fn parse_reply(reply: &str) -> Option<[u64; 4]> {
    let tokens = reply.bytes().filter(|byte| *byte == b'.').count() + 1;
    let mut numbers = reply.rsplit('.').skip(tokens.saturating_sub(11)).map(|token| token.parse().ok());
    let [pending, time, delivered, sequence] = [numbers.next()??, numbers.next()??, numbers.next()??, numbers.next()??];
    Some([sequence, delivered, time, pending])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_the_reply_subject_is_read() {
        for reply in ["$JS.ACK.s.c.1.7.2.99.3", "$JS.ACK._.acc.s.c.1.7.2.99.3", "$JS.ACK.hub.acc.s.c.1.7.2.99.3.x"] {
            assert_eq!(parse_reply(reply), Some([7, 2, 99, 3]), "{reply}");
        }
        assert_eq!(parse_reply("_INBOX.x"), None);
    }
}
