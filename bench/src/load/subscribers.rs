//! The generator's open streams: from a socket's bytes to entries in the ledger and the roll.

use anyhow::{Context, Result, bail};
use mio::Registry;

use super::http1::{self, Part};
use super::http2;
use super::ledger::{Cursor, Fault, Ledger};
use super::long_poll::LongPoll;
use super::roll::Roll;
use super::stamp::{Scanner, Stamp};
use super::target::Subscribing;
use super::wire::{Dialer, Flow, Wire};

/// Large enough to empty a socket in one call, and small enough to stay in the processor's cache.
const READ_SIZE: usize = 256 * 1024;

enum Framing {
    Http1(http1::Decoder),
    Http2(Box<http2::Session>),
    Poll(Box<LongPoll>),
}

struct Connection {
    wire: Wire,
    framing: Framing,
    first_stream: usize,
}

struct Stream {
    scanner: Scanner,
    cursors: Cursors,
    /// Until the stream is open, the end of its body so far, in which to look for the ready text.
    opening: Option<Vec<u8>>,
    /// How many times that text has yet to come.
    awaited: usize,
}

enum Cursors {
    One(Cursor),
    /// For each topic.
    All(Box<[Cursor]>),
}

impl Stream {
    /// Says whether `body` completes the last ready text.
    fn opens_with(&mut self, body: &[u8], ready: &str) -> bool {
        let Some(seen) = &mut self.opening else { return false };
        seen.extend_from_slice(body);
        self.awaited = self.awaited.saturating_sub(memchr::memmem::find_iter(seen, ready.as_bytes()).count());
        if self.awaited == 0 {
            self.opening = None;
            return true;
        }
        seen.drain(..(seen.len() + 1).saturating_sub(ready.len()));
        false
    }

    fn deliver(&mut self, stamp: &Stamp, body: &[u8], ledger: &mut Ledger, now_ns: u64) -> Result<(), Fault> {
        match &mut self.cursors {
            Cursors::One(cursor) => self.scanner.scan(stamp, body, |event| ledger.deliver(cursor, event, now_ns)),
            Cursors::All(cursors) => self.scanner.scan(stamp, body, |event| {
                let topic = ledger.topic_of(event)?;
                ledger.deliver(&mut cursors[topic], event, now_ns)
            }),
        }
    }
}

pub struct Subscribers {
    connections: Vec<Connection>,
    streams: Vec<Stream>,
    ready: String,
    open: usize,
    buffer: Vec<u8>,
    pub roll: Option<Roll>,
}

impl Subscribers {
    pub fn new() -> Self {
        Self {
            connections: Vec::new(),
            streams: Vec::new(),
            ready: String::new(),
            open: 0,
            buffer: vec![0; READ_SIZE],
            roll: None,
        }
    }

    /// Streams that were asked for.
    pub fn requested(&self) -> usize {
        self.streams.len()
    }

    /// Streams that the server has accepted.
    pub fn open(&self) -> usize {
        self.open
    }

    /// Starts one connection, with up to `most` streams on it.
    pub fn connect(
        &mut self,
        how: &Subscribing,
        most: usize,
        dialer: &Dialer,
        registry: &Registry,
        ledger: &mut Ledger,
    ) -> Result<()> {
        self.ready.clone_from(&how.ready);
        let mut wire = dialer.dial(&how.endpoint, how.multiplex.is_some(), registry, self.connections.len())?;
        let (first_stream, mut request, topics) = (self.streams.len(), Vec::new(), ledger.topics());
        let topic_of = |stream: usize| how.topic.unwrap_or(stream % topics);
        let mut framing = match (how.multiplex, &how.next_poll) {
            (Some(_), _) => Framing::Http2(Box::new(http2::Session::new())),
            (None, Some(next)) => Framing::Poll(Box::new(LongPoll::new(next.clone(), topic_of(first_stream)))),
            (None, None) => Framing::Http1(http1::Decoder::default()),
        };
        for stream in first_stream..first_stream + how.multiplex.unwrap_or(1).min(most) {
            let topic = topic_of(stream);
            let (cursors, awaited) = match &how.shared {
                Some(shared) => (
                    Cursors::All((0..topics).map(|topic| ledger.subscribe(topic, false)).collect()),
                    shared.subscriptions,
                ),
                None => (Cursors::One(ledger.subscribe(topic, how.resumes)), 1),
            };
            self.streams.push(Stream { scanner: Scanner::default(), cursors, opening: Some(Vec::new()), awaited });
            let body = how.shared.as_ref().map(|shared| shared.body.as_bytes());
            match &mut framing {
                Framing::Http1(_) | Framing::Poll(_) => http1::write_request(&mut request, &how.endpoint, topic, body),
                Framing::Http2(session) => {
                    session.get(&how.endpoint, topic);
                    request.append(&mut session.outbox);
                }
            }
        }
        wire.send(&request).with_context(|| format!("cannot subscribe at {}", how.endpoint.authority))?;
        self.connections.push(Connection { wire, framing, first_stream });
        Ok(())
    }

    /// Reads once from the connection that `event` is for. `clock` is asked after the read.
    pub fn read(
        &mut self,
        event: &mio::event::Event,
        stamp: &Stamp,
        ledger: &mut Ledger,
        mut clock: impl FnMut() -> u64,
    ) -> Result<Flow> {
        let Connection { wire, framing, first_stream } = &mut self.connections[event.token().0];
        wire.flush()?;
        if !event.is_readable() && !event.is_error() {
            return Ok(Flow::Drained);
        }
        let flow = wire.receive(&mut self.buffer, event.is_read_closed(), |text| {
            let now_ns = clock();
            let mut take = |offset: usize, part: Part| {
                let stream = &mut self.streams[*first_stream + offset];
                let body = match part {
                    Part::Head => &[],
                    Part::Body(body) => body,
                    Part::End => bail!("the server ended it with {}", http1::excerpt(text)),
                };
                self.open += usize::from(stream.opens_with(body, &self.ready));
                if let Some(roll) = &mut self.roll {
                    roll.read(*first_stream + offset, body)?;
                }
                Ok(stream.deliver(stamp, body, ledger, now_ns)?)
            };
            match framing {
                Framing::Http1(decoder) => decoder.decode(text, |part| take(0, part)),
                Framing::Http2(session) => session.decode(text, take),
                Framing::Poll(poll) => poll.decode(text, |part| take(0, part)),
            }
        })?;
        let outbox = match framing {
            Framing::Http1(_) => None,
            Framing::Http2(session) => Some(&mut session.outbox),
            Framing::Poll(poll) => Some(&mut poll.outbox),
        };
        if let Some(outbox) = outbox {
            wire.send(outbox)?;
            outbox.clear();
        }
        if flow == Flow::Closed {
            bail!("the server closed it");
        }
        Ok(flow)
    }
}
