//! A connection for each namespace, as far as a limit and the NATS account allow. The others share the first.
//!
//! The client library drops its connection at a message with a malformed subject or header, which a backend can store.
//! Apart, such a message interrupts only its own namespace, and no namespace's bytes queue behind another's.

use std::{
    collections::HashMap,
    sync::{
        Arc, PoisonError, RwLock,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::join_all;
use tokio::{
    sync::Notify,
    task::JoinHandle,
    time::{Instant, sleep},
};
use tracing::{debug, info};

use super::{
    Nats,
    connection::{Connection, Route},
    majority,
};

const ROUND: Duration = Duration::from_millis(250);
/// A namespace that has been out of use for between one and two of these is forgotten.
const LINGER: Duration = Duration::from_secs(60);
/// How often NATS is asked for one more connection, to see that it has room for another gateway.
const PROBE: Duration = Duration::from_secs(5);
/// The same after a connection was given up. A gateway that NATS has refused tries again within this.
const PROBE_AGAIN: Duration = Duration::from_millis(500);
/// After NATS has refused a connection, none is added for this long.
const REST: Duration = Duration::from_secs(60);

pub struct Connections {
    first: Nats,
    /// How many there may be beside the first.
    most: usize,
    users: RwLock<HashMap<Box<str>, User>>,
    arrival: Notify,
    open: AtomicUsize,
}

struct User {
    route: Arc<Route>,
    was_used: AtomicBool,
}

/// A namespace's own connection. When this is dropped, the namespace goes back to the first.
struct Own {
    route: Arc<Route>,
    connection: Arc<Connection>,
    first: Arc<Connection>,
    lookout: JoinHandle<()>,
    /// Since when it has been seen disconnected, and at which count of connects.
    down: Option<(Instant, u64)>,
}

impl Drop for Own {
    fn drop(&mut self) {
        self.lookout.abort();
        self.route.move_to(self.first.clone());
    }
}

impl Own {
    /// After a malformed message it is back in a moment.
    fn is_lost(&mut self, first_has_changed: bool) -> bool {
        let connects = self.connection.connects();
        let known = self.down.filter(|(_, then)| *then == connects);
        self.down = (!self.connection.is_connected()).then(|| known.unwrap_or((Instant::now(), connects)));
        self.down.is_some_and(|(since, _)| first_has_changed || since.elapsed() >= 2 * ROUND)
    }
}

impl Connections {
    /// `limit` counts the first.
    pub fn new(first: &Nats, limit: usize) -> Self {
        let (users, arrival, open) = Default::default();
        Self { first: first.clone(), most: limit.saturating_sub(1), users, arrival, open }
    }

    /// The namespace's way to NATS. It is in use for as long as any copy of this lives.
    pub fn of(&self, namespace: &str, has_neighbours: bool) -> Nats {
        let mark = |user: &User| {
            if !user.was_used.load(Relaxed) {
                user.was_used.store(true, Relaxed);
            }
            user.route.clone()
        };
        let known = self.users.read().unwrap_or_else(PoisonError::into_inner).get(namespace).map(mark);
        let route = known.unwrap_or_else(|| {
            let route = Route::new(self.first.connection(), !has_neighbours);
            let mut users = self.users.write().unwrap_or_else(PoisonError::into_inner);
            self.arrival.notify_one();
            mark(users.entry(namespace.into()).or_insert(User { route, was_used: AtomicBool::new(true) }))
        });
        Nats { route, common: self.first.common.clone(), budget: None }
    }

    /// How many there are, with the first.
    pub fn count(&self) -> usize {
        1 + self.open.load(Relaxed)
    }

    /// Opens and closes connections, whose I/O then runs on the caller's runtime. Never ends.
    pub async fn keep(&self, has_neighbours: impl Fn() -> bool) {
        let now = Instant::now();
        let mut keeper = Keeper { all: self, own: Vec::new(), next_probe: now, rests_until: now, tidied: now };
        let mut changes = self.first.changes();
        loop {
            let first_has_changed = tokio::select! {
                biased;
                _ = changes.changed() => true,
                () = self.arrival.notified() => false,
                () = sleep(ROUND) => false,
            };
            keeper.round(if has_neighbours() { self.most } else { 0 }, first_has_changed).await;
            self.open.store(keeper.own.len(), Relaxed);
        }
    }
}

struct Keeper<'a> {
    all: &'a Connections,
    /// The newest last.
    own: Vec<Own>,
    next_probe: Instant,
    rests_until: Instant,
    tidied: Instant,
}

impl Keeper<'_> {
    async fn round(&mut self, most: usize, first_has_changed: bool) {
        self.own.truncate(most);
        self.own.retain_mut(|own| {
            let is_lost = own.is_lost(first_has_changed);
            own.route.set_settled(!is_lost);
            !is_lost
        });
        if self.tidied.elapsed() >= LINGER {
            self.forget_the_unused();
        }
        if first_has_changed {
            // Any refusal may have come of the outage.
            self.rests_until = Instant::now();
        }
        // Each gateway's first connection comes before any other.
        if !self.all.first.is_connected() {
            return;
        }
        let mut sharing = self.sharing();
        let room = if Instant::now() < self.rests_until { 0 } else { most - self.own.len() };
        sharing.drain(room.min(sharing.len())..).for_each(|(_, route)| route.set_settled(true));
        if !sharing.is_empty() || !self.own.is_empty() && Instant::now() >= self.next_probe {
            self.probe_and_open(&sharing).await;
            sharing.iter().for_each(|(_, route)| route.set_settled(true));
        }
    }

    fn sharing(&self) -> Vec<(Box<str>, Arc<Route>)> {
        let (users, first) =
            (self.all.users.read().unwrap_or_else(PoisonError::into_inner), self.all.first.connection());
        let sharing = users.iter().filter(|(_, user)| Arc::ptr_eq(&user.route.connection.load(), &first));
        sharing.map(|(namespace, user)| (namespace.clone(), user.route.clone())).collect()
    }

    /// A spare connection is held while the others are made, so that they leave room for one more.
    async fn probe_and_open(&mut self, wanting: &[(Box<str>, Arc<Route>)]) {
        let first = &self.all.first;
        let _spare = match first.common.dialer.probe(&first.connection()).await {
            Ok(spare) => spare,
            Err(cause) => {
                self.rest(&cause);
                self.own.pop();
                self.next_probe = Instant::now() + PROBE_AGAIN;
                return;
            }
        };
        self.next_probe = Instant::now() + PROBE;
        let open = async |(namespace, route): &(Box<str>, Arc<Route>)| {
            let connection = first.common.dialer.for_namespace(namespace, &first.connection()).await?;
            debug!(namespace, "the namespace has a connection to NATS of its own");
            let lookout = tokio::spawn(majority::keep(first.on(connection.clone())));
            route.move_to(connection.clone());
            route.set_settled(true);
            Ok::<_, String>(Own { route: route.clone(), connection, first: first.connection(), lookout, down: None })
        };
        for opened in join_all(wanting.iter().map(open)).await {
            match opened {
                Ok(own) => self.own.push(own),
                Err(cause) => self.rest(&cause),
            }
        }
    }

    fn rest(&mut self, cause: &str) {
        if Instant::now() >= self.rests_until {
            info!(cause, "NATS has no connection to spare, so some namespaces share one");
        }
        self.rests_until = Instant::now() + REST;
    }

    fn forget_the_unused(&mut self) {
        self.tidied = Instant::now();
        self.all.users.write().unwrap_or_else(PoisonError::into_inner).retain(|_, User { route, was_used }| {
            let own = self.own.iter().position(|own| Arc::ptr_eq(&own.route, route));
            let is_held = Arc::strong_count(route) > 1 + usize::from(own.is_some());
            let is_wanted = was_used.swap(is_held, Relaxed) || is_held;
            if let Some(place) = own.filter(|_| !is_wanted) {
                self.own.remove(place);
            }
            is_wanted
        });
    }
}
