//! The log on a JetStream stream.

use std::{future::pending, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};
use tidegate_core::nats::{
    Ack, Consumer, DeliverPolicy, DirectRead, Error, Load, Nats, Outgoing, Permit, Stored, StreamState,
};

use super::event_log::{Answer, EventLog, Lookup};

pub struct JetStream {
    nats: Nats,
    stream: Box<str>,
}

impl JetStream {
    pub fn open(nats: Nats, stream: &str) -> Arc<dyn EventLog> {
        Arc::new(Self { nats, stream: stream.into() })
    }
}

impl EventLog for JetStream {
    fn connection(&self) -> Option<u64> {
        self.nats.is_connected().then(|| self.nats.connects())
    }

    #[expect(clippy::async_yields_async, reason = "the caller awaits the second future while it reads")]
    fn settle(&self) -> BoxFuture<'_, BoxFuture<'static, ()>> {
        Box::pin(async {
            let mut moves = self.nats.settle().await;
            let moved = async move {
                if moves.changed().await.is_err() {
                    pending().await
                }
            };
            moved.boxed()
        })
    }

    fn reserve_upkeep(&self) -> BoxFuture<'_, Permit> {
        Box::pin(self.nats.reserve(Load::Upkeep))
    }

    fn answer_limit(&self) -> Option<u64> {
        self.nats.answer_limit()
    }

    fn state(&self) -> Answer<'_, StreamState> {
        Box::pin(self.nats.stream_state(&self.stream))
    }

    fn holes(&self) -> Answer<'_, (Vec<u64>, StreamState)> {
        Box::pin(self.nats.holes(&self.stream))
    }

    fn subjects<'a>(&'a self, filter: &'a str) -> Answer<'a, Vec<String>> {
        Box::pin(self.nats.subjects(&self.stream, filter))
    }

    fn message<'a>(&'a self, lookup: Lookup<'a>) -> Answer<'a, Option<Stored>> {
        let Self { nats, stream } = self;
        match lookup {
            Lookup::At(sequence) => Box::pin(nats.message_at(stream, sequence)),
            Lookup::After(sequence, filter) => Box::pin(nats.match_after(stream, sequence, filter)),
            Lookup::Since(time) => Box::pin(nats.message_since(stream, time)),
            Lookup::Last(filter) => Box::pin(nats.last_message(stream, filter)),
        }
    }

    fn read_direct<'a>(&'a self, after: u64, filter: &'a str, most: (usize, usize)) -> Answer<'a, DirectRead> {
        Box::pin(self.nats.read_direct(&self.stream, after, filter, most))
    }

    fn consume<'a>(&'a self, policy: DeliverPolicy<'a>) -> Answer<'a, Box<dyn Consumer>> {
        Box::pin(self.nats.consume(&self.stream, policy))
    }

    fn append(&self, Outgoing { subject, headers, payload }: Outgoing) -> Answer<'_, Ack> {
        Box::pin(self.nats.store(subject, headers, payload))
    }

    fn append_all(&self, messages: Vec<Outgoing>) -> BoxFuture<'_, Vec<Result<Ack, Error>>> {
        Box::pin(self.nats.store_chain(messages))
    }
}
