//! The subscriptions that wait for a read of the feed, and the reads that are under way for them.

use std::{
    collections::VecDeque,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use futures_util::{FutureExt, StreamExt, future::LocalBoxFuture, stream::FuturesUnordered};

use super::{connections::Key, progress::ONE_WRITE, subscription::Ticket};
use crate::{
    feed::{Cursor, Feed, Step},
    log::Error,
    protocol::request::ReadRequest,
};

const CONCURRENT_READS: usize = 32;
/// The rest are kept for short replays.
const DEEP_READS: usize = 8;

pub struct ReadQueue {
    short: VecDeque<Key>,
    deep: VecDeque<Key>,
    reads: FuturesUnordered<LocalBoxFuture<'static, Read>>,
    deep_reads: usize,
    tickets: u32,
    waker: Waker,
    /// Of the last read that failed, with its time on the steady clock.
    pub last_error: Option<(u64, Error)>,
}

pub struct Read {
    pub key: Key,
    pub ticket: Ticket,
    pub is_deep: bool,
    pub cursor: Cursor,
    pub step: Result<Step, Error>,
}

impl ReadQueue {
    pub fn new(waker: Waker) -> Self {
        let (short, deep, reads) = Default::default();
        Self { short, deep, reads, deep_reads: 0, tickets: 0, waker, last_error: None }
    }

    pub fn join(&mut self, key: Key, cursor: &Cursor) {
        if cursor.is_deep() { &mut self.deep } else { &mut self.short }.push_back(key);
    }

    /// The next in the queue, if another read may begin. Neither kind of read can keep the other out.
    pub fn next_up(&mut self) -> Option<Key> {
        let takes_deep = self.deep_reads < DEEP_READS;
        let takes_short = self.reads.len() - self.deep_reads < CONCURRENT_READS - DEEP_READS;
        self.deep.pop_front_if(|_| takes_deep).or_else(|| self.short.pop_front_if(|_| takes_short))
    }

    /// Moves a copy of the cursor, and gives the read's ticket.
    pub fn begin(&mut self, key: Key, mut cursor: Cursor, feed: Arc<Feed>, request: Rc<ReadRequest>) -> Ticket {
        let (ticket, is_deep) = (self.tickets.to_ne_bytes(), cursor.is_deep());
        (self.tickets, self.deep_reads) = (self.tickets.wrapping_add(1), self.deep_reads + usize::from(is_deep));
        let read = async move {
            let step = cursor.advance(&feed, &request, ONE_WRITE).await;
            Read { key, ticket, is_deep, cursor, step }
        };
        self.reads.push(read.boxed_local());
        ticket
    }

    pub fn finished(&mut self) -> Option<Read> {
        if self.reads.is_empty() {
            return None;
        }
        let Poll::Ready(read) = self.reads.poll_next_unpin(&mut Context::from_waker(&self.waker)) else { return None };
        read.inspect(|read| self.deep_reads -= usize::from(read.is_deep))
    }
}
