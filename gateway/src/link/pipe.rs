//! A link in memory, for tests: a buffer of a fixed size between the gateway and a client.

use std::{
    cell::RefCell,
    io::{self, ErrorKind},
    rc::Rc,
    task::{Context, Poll, Waker},
};

use bytes::{Buf, Bytes};

/// Either end closes the pipe when it is dropped.
pub struct Pipe(Rc<RefCell<Buffer>>);

#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    capacity: usize,
    is_closed: bool,
    gateway: Option<Waker>,
    client: Option<Waker>,
}

fn wake(waker: &mut Option<Waker>) {
    waker.take().into_iter().for_each(Waker::wake);
}

impl Pipe {
    pub fn pair(capacity: usize) -> (Self, Self) {
        let buffer = Rc::new(RefCell::new(Buffer { capacity, ..Buffer::default() }));
        (Self(buffer.clone()), Self(buffer))
    }

    /// For the gateway. Fails if the client has gone, and else has the waker woken when it goes or reads.
    pub(super) fn watch(&self, cx: &Context<'_>) -> io::Result<()> {
        let buffer = &mut *self.0.borrow_mut();
        buffer.gateway = Some(cx.waker().clone());
        if buffer.is_closed { Err(ErrorKind::BrokenPipe.into()) } else { Ok(()) }
    }

    pub(super) fn poll_send(&self, cx: &Context<'_>, bytes: &mut Bytes) -> Poll<io::Result<()>> {
        self.watch(cx)?;
        let buffer = &mut *self.0.borrow_mut();
        let fitting = bytes.len().min(buffer.capacity - buffer.bytes.len());
        buffer.bytes.extend_from_slice(&bytes[..fitting]);
        bytes.advance(fitting);
        wake(&mut buffer.client);
        if bytes.is_empty() { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    /// For the client. Appends what has come, and tells whether anything had. `false` is the end.
    pub fn poll_read(&self, cx: &Context<'_>, text: &mut Vec<u8>) -> Poll<bool> {
        let buffer = &mut *self.0.borrow_mut();
        if buffer.bytes.is_empty() {
            buffer.client = Some(cx.waker().clone());
            return if buffer.is_closed { Poll::Ready(false) } else { Poll::Pending };
        }
        if buffer.bytes.len() == buffer.capacity {
            wake(&mut buffer.gateway);
        }
        text.append(&mut buffer.bytes);
        Poll::Ready(true)
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        let buffer = &mut *self.0.borrow_mut();
        buffer.is_closed = true;
        wake(&mut buffer.gateway);
        wake(&mut buffer.client);
    }
}
