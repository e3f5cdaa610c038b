//! Messages from each gateway to all the others, at most once.
//!
//! They have a connection of their own. So a flood of them queues ahead of no stored event, and if NATS drops that
//! connection as a slow consumer, nothing else is lost.

use std::sync::Arc;

use async_nats::{Client, Event, ServerError, Subject};
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use tokio::sync::watch;

use super::Nats;

/// Messages that may wait on their way in. Further ones are dropped.
const MOST_UNREAD: usize = 256;
/// The same on their way out, where the sender waits.
const MOST_UNSENT: usize = 8;

/// The connection closes when this and its messages are dropped.
pub struct Broadcast {
    client: Client,
    subject: Subject,
    end: watch::Receiver<Option<BroadcastEnd>>,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum BroadcastEnd {
    #[error("NATS gives this gateway no connection for them ({0})")]
    NoConnection(String),
    #[error("the gateways' NATS user needs the permission to publish and subscribe to {0}")]
    Denied(Subject),
    #[error("their connection to NATS was lost")]
    Lost,
}

impl Nats {
    /// Gives the way to send, and the messages of the others.
    pub async fn broadcast(&self) -> Result<(Broadcast, impl Stream<Item = Bytes> + Unpin + use<>), BroadcastEnd> {
        // Gateways may already subscribe to all that begins like this, and nobody else may.
        let subject = Subject::from(format!("_TIDEGATE.{}.gateway.transient", self.prefix()));
        let (ended, end) = watch::channel(None);
        let adapt = |options: async_nats::ConnectOptions| {
            let (ended, subject) = (ended.clone(), subject.clone());
            let options = options.name("tidegate-gateway_transient").no_echo().max_reconnects(8);
            options.subscription_capacity(MOST_UNREAD).client_capacity(MOST_UNSENT).event_callback(move |event| {
                if let Some(cause) = end_by(&event, &subject) {
                    ended.send_modify(|end| _ = end.get_or_insert(cause));
                }
                std::future::ready(())
            })
        };
        let client = self.common.dialer.dial(&self.connection(), Arc::default(), adapt).await;
        let client = client.map_err(BroadcastEnd::NoConnection)?;
        let messages = client.subscribe(subject.clone()).await.map_err(|_| BroadcastEnd::Lost)?;
        let broadcast = Broadcast { client, subject, end };
        // NATS tells of a missing permission only when it is needed.
        broadcast.send(Bytes::new()).await;
        Ok((broadcast, messages.map(|message| message.payload)))
    }
}

fn end_by(event: &Event, subject: &Subject) -> Option<BroadcastEnd> {
    match event {
        Event::ServerError(ServerError::Other(text)) if text.to_ascii_lowercase().contains("permissions violation") => {
            Some(BroadcastEnd::Denied(subject.clone()))
        }
        Event::Disconnected | Event::Closed => Some(BroadcastEnd::Lost),
        _ => None,
    }
}

impl Broadcast {
    pub fn max_payload(&self) -> usize {
        self.client.server_info().max_payload
    }

    /// Waits only while NATS takes no bytes. A message that can't be sent is dropped.
    pub async fn send(&self, message: Bytes) {
        drop(self.client.publish(self.subject.clone(), message).await);
    }

    pub async fn end(&self) -> BroadcastEnd {
        let end = self.end.clone().wait_for(Option::is_some).await.map(|end| end.clone());
        end.ok().flatten().unwrap_or(BroadcastEnd::Lost)
    }
}
