//! One connection to NATS, and the route that says which connection a [`Nats`] uses for now.

use std::{
    sync::{Arc, Mutex, atomic::Ordering::Relaxed},
    time::Duration,
};

use arc_swap::ArcSwap;
use async_nats::{Client, connection::State};
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};

use super::{
    Nats,
    batch::Inbox,
    standing::{Standing, Vetting},
};

/// How long a reader waits for its namespace's own connection, before it makes do with the first.
const SETTLING: Duration = Duration::from_secs(1);

/// It closes when it is dropped.
#[derive(Debug)]
pub(super) struct Connection {
    pub client: Client,
    pub standing: Arc<Standing>,
    _vetting: Option<Vetting>,
    pub inboxes: Mutex<Vec<Inbox>>,
    /// A call of the API has found no leader, which may be because the server is cut off.
    pub unanswered: Notify,
}

impl Connection {
    pub fn new(client: Client, standing: Arc<Standing>, vetting: Option<Vetting>) -> Arc<Self> {
        Arc::new(Self { client, standing, _vetting: vetting, inboxes: Mutex::default(), unanswered: Notify::new() })
    }

    pub fn is_connected(&self) -> bool {
        self.client.connection_state() == State::Connected && self.standing.is_vetted(self.connects())
    }

    pub fn connects(&self) -> u64 {
        self.client.statistics().connects.load(Relaxed)
    }
}

#[derive(Debug)]
pub(super) struct Route {
    pub connection: ArcSwap<Connection>,
    /// False while it may be about to get another connection.
    is_settled: watch::Sender<bool>,
    moves: watch::Sender<()>,
}

impl Route {
    pub fn new(connection: Arc<Connection>, is_settled: bool) -> Arc<Self> {
        let (is_settled, moves) = (watch::Sender::new(is_settled), watch::Sender::new(()));
        Arc::new(Self { connection: ArcSwap::new(connection), is_settled, moves })
    }

    /// Requests that are under way end on the connection that they began on.
    pub fn move_to(&self, connection: Arc<Connection>) {
        self.connection.store(connection);
        self.moves.send_replace(());
    }

    pub fn set_settled(&self, is_settled: bool) {
        self.is_settled.send_if_modified(|was| std::mem::replace(was, is_settled) != is_settled);
    }
}

impl Nats {
    pub(super) fn connection(&self) -> Arc<Connection> {
        self.route.connection.load_full()
    }

    /// The same settings, for good on this connection.
    pub(super) fn on(&self, connection: Arc<Connection>) -> Self {
        Self { route: Route::new(connection, true), ..self.clone() }
    }

    /// Waits briefly if a connection of its own is being made. Gives what changes when it next moves to another one,
    /// which is when a long-lived [`Reader`](super::Reader) should be opened again.
    pub async fn settle(&self) -> watch::Receiver<()> {
        if self.is_connected() {
            drop(timeout(SETTLING, self.route.is_settled.subscribe().wait_for(|is_settled| *is_settled)).await);
        }
        self.route.moves.subscribe()
    }
}
