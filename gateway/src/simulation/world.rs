//! What all parts of one episode share, and what is noted of it.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    fmt,
    hash::{DefaultHasher, Hash, Hasher},
    rc::Rc,
    sync::Arc,
};

use async_nats::HeaderMap;
use tidegate_core::nats::Outgoing;
use tokio::time::Instant;

use super::{
    gateway::Gateway,
    setup::{PREFIX, Setup, one_in},
};
use crate::{
    log::{
        format::NAME_HEADER,
        simulated::{Conditions, Server},
    },
    process::clock,
    shares::Shares,
};

pub const FAULT: &str = "faults: ";
/// How many lines a failure's history has.
const HISTORY: usize = 40;

pub struct World {
    pub setup: Setup,
    pub server: Arc<Server>,
    pub gateways: RefCell<Vec<Rc<Gateway>>>,
    /// Of every gateway that it has had.
    pub shares: RefCell<Vec<Arc<Shares>>>,
    /// The faults are over, and clients stay.
    pub is_calm: Cell<bool>,
    /// When the last fault ends that keeps answers from a gateway, while its connection stays.
    pub unanswered_until: Cell<Option<Instant>>,
    pub counts: RefCell<Counts>,
    /// Who was wronged, and how.
    pub failure: RefCell<Option<(String, String)>>,
    digest: RefCell<DefaultHasher>,
    /// Each line with whom it concerns. Only a seed that is run again keeps one.
    history: Option<RefCell<Vec<(String, String)>>>,
    published: Cell<u32>,
}

#[derive(Default)]
pub struct Counts(BTreeMap<&'static str, u64>);

impl World {
    pub fn new(setup: Setup, keeps_history: bool) -> Rc<Self> {
        let (gateways, shares, is_calm, unanswered_until, counts, failure, digest, published) = Default::default();
        let (server, history) = (Server::new(setup.limits), keeps_history.then(RefCell::default));
        Rc::new(Self {
            setup,
            server,
            gateways,
            shares,
            is_calm,
            unanswered_until,
            counts,
            failure,
            digest,
            history,
            published,
        })
    }

    pub fn start_gateway(&self) -> Rc<Gateway> {
        let gateway = Gateway::start(&self.server, &self.setup);
        self.shares.borrow_mut().push(gateway.admission.capacity.shares.clone());
        gateway
    }

    /// One at random, with its number.
    pub fn any_gateway(&self) -> (usize, Rc<Gateway>) {
        let gateways = self.gateways.borrow();
        let number = fastrand::usize(..gateways.len());
        (number, gateways[number].clone())
    }

    /// Stores events as a backend does, straight in NATS. `topic` is random if it is left out.
    pub fn publish(&self, server: &mut Conditions, count: u32, topic: Option<u32>) {
        let Setup { limits, is_source, topics, event_bytes, .. } = self.setup;
        for _ in 0..count {
            let number = self.published.replace(self.published.get() + 1);
            if limits.is_partial_mirror && one_in(2) && server.check_leader().is_ok() {
                let now = server.now();
                server.store.leave_out(now);
            }
            let prefix = if is_source && topic.is_none() && one_in(8) { "other" } else { PREFIX };
            let topic = topic.unwrap_or_else(|| fastrand::u32(..topics));
            let mut headers = None;
            for (name, value, is_set) in
                [(NAME_HEADER, "odd", number % 4 == 1), ("Nats-TTL", "2", limits.has_ttls && one_in(6))]
            {
                if is_set {
                    headers.get_or_insert_with(HeaderMap::new).insert(name, value);
                }
            }
            let payload =
                format!("{number:<width$}", width = if number.is_multiple_of(8) { event_bytes } else { 0 }).into();
            let stored = server.append(Outgoing {
                subject: format!("{prefix}.{}.{topic}", ["a", "b"][topic as usize % 2]),
                headers,
                payload,
            });
            self.count("events stored", stored.is_ok().into());
        }
        self.note("", || {
            format!(
                "{count} published: the stream holds {} to {}",
                server.store.first_sequence(),
                server.store.last_sequence()
            )
        });
    }

    pub fn count(&self, what: &'static str, more: u64) {
        *self.counts.borrow_mut().0.entry(what).or_default() += more;
    }

    /// Adds a line to the history. With no `who`, it concerns everybody.
    pub fn note(&self, who: &str, line: impl FnOnce() -> String) {
        if let Some(history) = self.history.as_ref().filter(|_| self.failure.borrow().is_none()) {
            history
                .borrow_mut()
                .push((who.to_owned(), format!("{:8.3} {who:>9} {}", clock::steady_ms() as f64 / 1000.0, line())));
        }
    }

    /// Makes what a client was told, and when, part of the episode's digest.
    pub fn digest(&self, told: impl Hash) {
        (clock::steady_ms(), told).hash(&mut *self.digest.borrow_mut());
    }

    pub fn fail(&self, who: &str, how: String) {
        self.note(who, || format!("FAILS: {how}"));
        self.failure.borrow_mut().get_or_insert((who.to_owned(), how));
    }

    pub fn final_digest(&self) -> u64 {
        self.digest.borrow().finish()
    }

    /// The last lines that concern the client that was wronged. `HISTORY` in the environment sets how many.
    pub fn history(&self) -> String {
        let (Some(history), Some((wronged, _))) = (&self.history, &*self.failure.borrow()) else {
            return String::new();
        };
        let (history, most) =
            (history.borrow(), std::env::var("HISTORY").ok().and_then(|lines| lines.parse().ok()).unwrap_or(HISTORY));
        let lines =
            Vec::from_iter(history.iter().filter(|(who, _)| who.is_empty() || who == wronged).map(|(_, line)| &**line));
        format!("{:?}\n{}", self.setup, lines[lines.len().saturating_sub(most)..].join("\n"))
    }
}

impl Counts {
    pub fn of(&self, what: &str) -> u64 {
        self.0.get(what).copied().unwrap_or(0)
    }

    pub fn faults(&self) -> u64 {
        self.0.iter().filter(|(what, _)| what.starts_with(FAULT)).map(|(_, count)| count).sum()
    }

    pub fn add(&mut self, more: &Self) {
        more.0.iter().for_each(|(what, count)| *self.0.entry(what).or_default() += count);
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(what, count)| writeln!(out, "{count:>12}  {what}"))
    }
}
