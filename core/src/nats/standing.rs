//! Where we stand with the server: whether its version will do, and what it last complained of.

use std::{
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use async_nats::{Client, Event, ServerError};
use tokio::{
    sync::{Notify, watch},
    task::JoinHandle,
    time::{Instant, sleep, timeout},
};
use tracing::{info, warn};

use super::{ConnectError, Nats};

/// How long a complaint counts. What caused it is tried again well within this.
const MEMORY: Duration = Duration::from_secs(30);
const STAY_WITH_OLD_SERVER: Duration = Duration::from_millis(500);
/// The client drops events when too many come at once.
const MISSED_EVENT: Duration = Duration::from_secs(1);
const MOST_COMPLAINT_BYTES: usize = 200;

#[derive(Debug, Default)]
pub(super) struct Standing {
    /// The count of connects at which the server's version was last found good.
    vetted: AtomicU64,
    /// A scout only asks who leads, which any version can answer.
    is_scout: bool,
    /// Whose connection this is, unless it is the first.
    namespace: Option<Box<str>>,
    made: Notify,
    changed: watch::Sender<()>,
    /// The last of any kind, until a connection is made.
    complaint: Said,
    /// Why the first attempt to connect failed. The client gives no cause for later ones.
    first_failure: Mutex<Option<String>>,
    /// The last that named a limit. Passing some limits ends the connection, so this outlasts it. All of a
    /// process's connections have the same.
    limit: Arc<Said>,
}

#[derive(Debug, Default)]
struct Said(Mutex<Option<(String, Instant)>>);

impl Said {
    fn set(&self, text: Option<&str>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = text.map(|text| (text.to_owned(), Instant::now()));
    }

    fn recent(&self) -> Option<String> {
        let said = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        said.as_ref().filter(|(_, when)| when.elapsed() < MEMORY).map(|(text, _)| text.clone())
    }
}

/// Checks each server that is connected to, until dropped.
#[derive(Debug)]
pub(super) struct Vetting(JoinHandle<()>);

impl Drop for Vetting {
    fn drop(&mut self) {
        self.0.abort();
    }
}

pub(super) fn check_version(client: &Client) -> Result<(), ConnectError> {
    if client.is_server_compatible(2, 11, 0) { Ok(()) } else { Err(ConnectError::TooOld(client.server_info().version)) }
}

impl Standing {
    pub fn of_scout() -> Self {
        Self { is_scout: true, ..Self::default() }
    }

    pub fn for_namespace(&self, namespace: &str) -> Self {
        Self { namespace: Some(namespace.into()), limit: self.limit.clone(), ..Self::default() }
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub fn is_vetted(&self, connects: u64) -> bool {
        self.vetted.load(Relaxed) == connects || self.is_scout
    }

    pub fn set_first_failure(&self, cause: Option<String>) {
        *self.first_failure.lock().unwrap_or_else(PoisonError::into_inner) = cause;
    }

    pub fn observe(&self, event: &Event) {
        match event {
            Event::Connected => self.made.notify_one(),
            Event::Disconnected if self.vetted.swap(0, Relaxed) > 0 => {
                warn!(namespace = self.namespace.as_deref(), "lost the connection to NATS");
                self.changed.send_replace(());
            }
            Event::Disconnected | Event::Closed | Event::Draining => {}
            Event::ServerError(ServerError::Other(text)) => self.complain(text),
            _ => self.complain(&event.to_string()),
        }
    }

    /// Logs a complaint only once in a row: the client retries several times a second.
    fn complain(&self, text: &str) {
        let text = &text[..text.floor_char_boundary(MOST_COMPLAINT_BYTES)];
        if self.complaint.recent().as_deref() != Some(text) {
            warn!(namespace = self.namespace.as_deref(), cause = text, "trouble with NATS");
        }
        self.complaint.set(Some(text));
        let words = text.to_ascii_lowercase();
        // A namespace that is refused a connection shares the first.
        if words.starts_with("maximum ") && !(self.namespace.is_some() && words.contains("connections")) {
            self.limit.set(Some(text));
        }
    }

    pub fn vet(self: &Arc<Self>, client: &Client) -> Vetting {
        let (standing, client) = (self.clone(), client.clone());
        Vetting(tokio::spawn(async move {
            loop {
                drop(timeout(MISSED_EVENT, standing.made.notified()).await);
                let connects = client.statistics().connects.load(Relaxed);
                if connects > 0 && !standing.is_vetted(connects) {
                    standing.vet_server(&client).await;
                }
            }
        }))
    }

    async fn vet_server(&self, client: &Client) {
        // The client tells of a connection before it has taken in the server's greeting, but answers only afterwards.
        let connects = client.statistics().connects.load(Relaxed);
        drop(client.server_pool().await);
        if connects != client.statistics().connects.load(Relaxed) {
            return;
        }
        self.set_first_failure(None);
        match check_version(client) {
            Ok(()) => {
                info!(namespace = self.namespace.as_deref(), "connected to NATS");
                self.complaint.set(None);
                self.changed.send_modify(|()| self.vetted.store(connects, Relaxed));
            }
            Err(too_old) => {
                self.complain(&too_old.to_string());
                sleep(STAY_WITH_OLD_SERVER).await;
                drop(client.force_reconnect().await);
            }
        }
    }
}

impl Nats {
    /// What has lately gone wrong with the connection. A request that it spoilt has merely timed out.
    pub fn complaint(&self) -> Option<String> {
        let standing = &self.connection().standing;
        let first = standing.first_failure.lock().unwrap_or_else(PoisonError::into_inner).clone();
        first.or_else(|| standing.complaint.recent())
    }

    /// The limit on connections that this one has lately run into, in the server's words.
    pub fn limit_reached(&self) -> Option<String> {
        self.connection().standing.limit.recent()
    }
}
