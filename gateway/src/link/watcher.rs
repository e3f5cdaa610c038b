//! Watches the sockets of a worker's plain HTTP/1 streams, with one poller nested in the runtime's.
//!
//! The runtime keeps 256 bytes for each socket that it watches, which would be half of an idle stream.

use std::{
    cell::RefCell,
    io::{self, ErrorKind, Read, Write},
    os::fd::AsFd,
    rc::Rc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use mio::{Events, Interest, Token, net::TcpStream};
use slab::Slab;
use tokio::{
    io::ReadBuf,
    net::unix::pipe::Receiver,
    task::{spawn_local, yield_now},
};

use super::Socket;
use crate::process::{descriptors::Counted, panic::abort_on_panic, socket_buffers::Peer};

const EVENTS_A_TURN: usize = 256;

pub struct Watcher {
    poller: RefCell<mio::Poll>,
    sockets: RefCell<Slab<Entry>>,
}

struct Entry {
    waker: Waker,
    is_readable: bool,
}

pub struct Watched {
    stream: TcpStream,
    place: Place,
    counted: Counted,
}

struct Place {
    watcher: Rc<Watcher>,
    key: u32,
}

impl Watcher {
    pub fn start() -> io::Result<Rc<Self>> {
        let poller = mio::Poll::new()?;
        // Nothing is read from it. This is how safe code has tokio say when a descriptor is readable.
        let signal = Receiver::from_owned_fd_unchecked(poller.registry().as_fd().try_clone_to_owned()?)?;
        let watcher = Rc::new(Self { poller: poller.into(), sockets: RefCell::default() });
        spawn_local(abort_on_panic(watcher.clone().run(signal)));
        Ok(watcher)
    }

    async fn run(self: Rc<Self>, signal: Receiver) {
        let mut events = Events::with_capacity(EVENTS_A_TURN);
        while signal.readable().await.is_ok() {
            let _ = signal.try_io(|| {
                self.poller.borrow_mut().poll(&mut events, Some(Duration::ZERO))?;
                let mut sockets = self.sockets.borrow_mut();
                for event in &events {
                    if let Some(entry) = sockets.get_mut(event.token().0) {
                        entry.is_readable |= event.is_readable() || event.is_read_closed() || event.is_error();
                        entry.waker.wake_by_ref();
                    }
                }
                if events.iter().count() < EVENTS_A_TURN { Err(ErrorKind::WouldBlock.into()) } else { Ok(()) }
            });
            yield_now().await;
        }
    }

    /// Nobody is woken until the first [`poll_read`](Watched::poll_read).
    pub fn watch(self: &Rc<Self>, stream: tokio::net::TcpStream, counted: Counted) -> io::Result<Watched> {
        let mut stream = TcpStream::from_std(stream.into_std()?);
        let key = self.sockets.borrow_mut().insert(Entry { waker: Waker::noop().clone(), is_readable: false });
        let place = Place { watcher: self.clone(), key: key as u32 };
        self.poller.borrow().registry().register(&mut stream, Token(key), Interest::READABLE | Interest::WRITABLE)?;
        Ok(Watched { stream, place, counted })
    }
}

impl Watched {
    /// Its waker is also the one that is woken when a write that was pending may succeed.
    pub fn poll_read(&mut self, cx: &Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let entry = &mut self.place.watcher.sockets.borrow_mut()[self.place.key as usize];
        entry.waker.clone_from(cx.waker());
        if !entry.is_readable {
            return Poll::Pending;
        }
        let outcome = pending_if_blocked(self.stream.read(buffer.initialize_unfilled()));
        entry.is_readable = outcome.is_ready();
        outcome.map_ok(|count| buffer.advance(count))
    }

    pub fn peer(&self) -> Peer {
        self.counted.0
    }

    pub fn poll_write_vectored(&mut self, slices: &[io::IoSlice<'_>]) -> Poll<io::Result<usize>> {
        pending_if_blocked(self.stream.write_vectored(slices))
    }

    pub fn poll_write(&mut self, bytes: &[u8]) -> Poll<io::Result<usize>> {
        pending_if_blocked(self.stream.write(bytes))
    }

    pub fn options(&self) -> socket2::SockRef<'_> {
        (&self.stream).into()
    }

    /// Gives the socket back to the runtime.
    pub fn release(mut self) -> io::Result<Socket> {
        self.place.watcher.poller.borrow().registry().deregister(&mut self.stream)?;
        Ok(Socket::plain(tokio::net::TcpStream::from_std(self.stream.into())?, self.counted))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.watcher.sockets.borrow_mut().remove(self.key as usize);
    }
}

fn pending_if_blocked(outcome: io::Result<usize>) -> Poll<io::Result<usize>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Poll::Pending,
        outcome => Poll::Ready(outcome),
    }
}
