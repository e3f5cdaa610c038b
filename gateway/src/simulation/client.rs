//! A client that knows only the rules of `EventSource`, or of polling, and passes on all that it is told.

use std::{cell::Cell, future::poll_fn, time::Duration};

use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use super::{
    setup::{one_in, period, pick},
    world::World,
};
use crate::{link::pipe::Pipe, protocol::position::Position};

/// A stream that has said nothing for this long is looked at anyway.
const LOOK: Duration = Duration::from_secs(6);

#[derive(Clone, Copy, Debug, Hash)]
pub enum Told<'a> {
    /// A request has been answered, and what follows comes from that.
    Connected,
    Event {
        id: Position,
        data: &'a str,
    },
    /// An id that came without an event.
    Ping(Position),
    Ready(Position),
    Gap(&'a str),
    /// With a run's end, or else `none` for a request that finds no run.
    Close(&'a str),
    /// Nothing: the client is reading an open stream, and has had all that came.
    Listening,
    /// It has taken no bytes for a while, and reads on.
    Stalled,
    /// It has dropped its id, and starts again.
    Forgot,
}

/// What a fault does to a client.
#[derive(Clone, Copy, Debug)]
pub enum Mishap {
    /// Its connection breaks, and it stays away for this long. It may lose its id meanwhile.
    Cut(Duration, bool),
    /// It takes no bytes for this long.
    Stall(Duration),
}

pub struct Client {
    pub name: String,
    pub query: String,
    /// It polls with this `limit`.
    limit: Option<usize>,
    mishap: Cell<Option<Mishap>>,
    befallen: Notify,
}

struct Session<'a, F> {
    client: &'a Client,
    world: &'a World,
    hear: F,
    id: Option<String>,
    is_closed: bool,
}

fn id_of(text: &str) -> Position {
    text.parse().unwrap()
}

impl Client {
    pub fn new(name: String, query: String) -> Self {
        Self {
            name,
            query,
            limit: pick(&[None, None, None, None, Some(7), Some(1000)]),
            mishap: Cell::new(None),
            befallen: Notify::new(),
        }
    }

    pub fn suffer(&self, mishap: Mishap) {
        self.mishap.set(Some(mishap));
        self.befallen.notify_waiters();
    }

    /// Reads, and comes back after each interruption, until it is told `close`.
    pub async fn follow(&self, world: &World, hear: impl FnMut(Told<'_>)) {
        let mut session = Session { client: self, world, hear, id: None, is_closed: false };
        while !session.is_closed {
            let pause = session.request().await;
            match self.mishap.take() {
                Some(Mishap::Cut(away, forgets)) => {
                    sleep(away).await;
                    if forgets && session.id.take().is_some() {
                        session.tell(Told::Forgot);
                    }
                }
                _ => sleep(pause).await,
            }
        }
    }
}

impl<F: FnMut(Told<'_>)> Session<'_, F> {
    /// Gives how long to wait before the next.
    async fn request(&mut self) -> Duration {
        let (Client { name, query, limit, .. }, (number, gateway), id) =
            (self.client, self.world.any_gateway(), self.id.clone());
        self.world.note(name, || format!("asks gateway {number} for {query} after {id:?}, limit {limit:?}"));
        let answered = match limit {
            // Without an id it doesn't wait, so that where it starts is known.
            Some(limit) => gateway
                .poll(query, id.as_deref(), *limit, Duration::from_secs(if id.is_some() { 8 } else { 0 }))
                .await
                .map(|answer| {
                    let answer = answer?;
                    self.world.count("polls answered", 1);
                    self.tell(Told::Connected);
                    answer.gap.inspect(|gap| self.tell(Told::Gap(gap.reason())));
                    for event in &answer.events {
                        self.read_frame(event.frame(false).trim_end_matches('\n'));
                    }
                    self.tell(Told::Ready(id_of(&answer.last_event_id)));
                    self.id = Some(answer.last_event_id);
                    answer.end.inspect(|end| self.tell(Told::Close(end.reason())));
                    Some(None)
                }),
            None => gateway.stream(query, id.as_deref()).await.map(|pipe| pipe.map(Some)),
        };
        drop(gateway);
        match answered {
            Ok(None) => self.tell(Told::Close("none")),
            Ok(Some(None)) => return period(2),
            Ok(Some(Some(pipe))) => self.read_stream(pipe).await,
            Err(refusal) => self.world.note(name, || format!("is refused: {}", refusal.detail)),
        }
        Duration::from_millis(fastrand::u64(200..1500))
    }

    async fn read_stream(&mut self, pipe: Pipe) {
        let (client, mut text) = (self.client, Vec::new());
        self.world.count("streams opened", 1);
        self.tell(Told::Connected);
        loop {
            let read = tokio::select! {
                biased;
                () = client.befallen.notified() => None,
                read = timeout(LOOK, poll_fn(|cx| pipe.poll_read(cx, &mut text))) => read.ok(),
            };
            match client.mishap.get() {
                Some(Mishap::Cut(..)) => return,
                Some(Mishap::Stall(period)) => {
                    client.mishap.set(None);
                    sleep(period).await;
                    self.tell(Told::Stalled);
                }
                None if read == Some(false) => return,
                None => {}
            }
            let mut start = 0;
            for end in memchr::memmem::find_iter(&text, b"\n\n") {
                let frame = str::from_utf8(&text[std::mem::replace(&mut start, end + 2)..end]).unwrap();
                self.read_frame(frame);
                // A cut right after a gap, or in the middle of a replay, would otherwise be rare.
                if self.is_closed
                    || !self.world.is_calm.get() && one_in(if frame.starts_with("event: gap") { 5 } else { 400 })
                {
                    return;
                }
            }
            text.drain(..start);
            (self.hear)(Told::Listening);
        }
    }

    fn read_frame(&mut self, frame: &str) {
        let field = |name| frame.split('\n').find_map(|line: &str| line.strip_prefix(name));
        let (data, id) = (field("data: ").unwrap_or_default(), field("id: "));
        let reason = || data.split('"').nth(3).unwrap();
        match (field("event: "), id.map(id_of)) {
            (None | Some("odd"), Some(id)) => self.tell(Told::Event { id, data }),
            (Some("ready"), Some(id)) => self.tell(Told::Ready(id)),
            (Some("ping"), Some(id)) => self.tell(Told::Ping(id)),
            (Some("gap"), None) => self.tell(Told::Gap(reason())),
            (Some("close"), _) => self.tell(Told::Close(reason())),
            (Some("reconnect"), None) => {
                self.world.note(&self.client.name, || format!("is told to reconnect: {}", reason()))
            }
            (None | Some("ping"), None) => {}
            _ => self.world.fail(&self.client.name, format!("it can't read {frame:?}")),
        }
        if let Some(id) = id {
            id.clone_into(self.id.get_or_insert_default());
        }
    }

    fn tell(&mut self, told: Told<'_>) {
        self.world.digest(told);
        self.world.note(&self.client.name, || match told {
            Told::Event { id, data } => format!("gets {:?} at {}", data.trim_end(), id.sequence),
            Told::Ping(id) | Told::Ready(id) => {
                format!("is at {}{}", id, if let Told::Ready(_) = told { ", ready" } else { "" })
            }
            _ => format!("{told:?}"),
        });
        match told {
            Told::Event { .. } => self.world.count("deliveries", 1),
            Told::Gap(reason) => self.world.count(
                if reason == "expired" {
                    "gaps: expired"
                } else if reason == "reset" {
                    "gaps: reset"
                } else {
                    "gaps: unknown"
                },
                1,
            ),
            Told::Close(_) => self.is_closed = true,
            _ => {}
        }
        (self.hear)(told);
    }
}
