//! The way to one subscriber: a `whole` response, or a `branch` of one that several subscriptions share.

mod accepted;
mod branch;
mod chunk;
mod handover;
#[cfg(test)]
pub mod pipe;
mod sink;
mod socket;
mod watcher;
mod whole;

use std::{io, task::Waker};

use self::whole::Whole;
pub use self::{
    accepted::{Accepted, AcceptedSet},
    branch::Branch,
    chunk::{Chunk, Draft},
    handover::{Handover, Opened, Seized},
    sink::{Home, poll_send_http2},
    socket::{PATIENCE, Socket},
    watcher::Watcher,
};
use crate::process::socket_buffers::SocketBuffers;

/// What a link is made from.
pub enum Way {
    Whole(Opened),
    Branch(Branch),
}

/// It takes bytes without waiting. [`Whole`] describes each method.
pub enum Link {
    Whole(Whole),
    Branch(Branch),
}

macro_rules! either {
    ($self:ident, $link:ident => $call:expr) => {
        match $self {
            Self::Whole($link) => $call,
            Self::Branch($link) => $call,
        }
    };
}

impl Link {
    /// `waker` is woken when the peer closes, and when a blocked link can take more.
    pub fn new(way: Way, waker: Waker, now: u64) -> Self {
        match way {
            Way::Whole(opened) => Self::Whole(Whole::new(opened, waker, now)),
            Way::Branch(branch) => Self::Branch(branch.woken_by(waker)),
        }
    }

    /// Whether some of what it was given is still unsent.
    #[inline]
    pub fn is_blocked(&self) -> bool {
        either!(self, link => link.is_blocked())
    }

    pub fn is_stalled(&self, now: u64) -> bool {
        either!(self, link => link.is_stalled(now))
    }

    pub fn has_own_socket(&self) -> bool {
        matches!(self, Self::Whole(whole) if whole.has_own_socket())
    }

    pub fn unread(&self, buffers: &SocketBuffers, now: u64) -> usize {
        either!(self, link => link.unread(buffers, now))
    }

    #[inline]
    pub fn send(&mut self, chunk: &Chunk, now: u64) -> io::Result<()> {
        either!(self, link => link.send(chunk, now))
    }

    /// Sends a chunk that may be dropped, unless the reader is behind. Tells whether it did.
    pub fn offer(&mut self, chunk: &Chunk, now: u64) -> io::Result<bool> {
        match self {
            _ if self.is_blocked() => Ok(false),
            Self::Whole(whole) => whole.send(chunk, now).map(|()| true),
            Self::Branch(branch) => branch.offer(chunk, now),
        }
    }

    pub fn finish(&mut self, chunk: Option<&Chunk>, now: u64) -> io::Result<()> {
        either!(self, link => link.finish(chunk, now))
    }

    pub fn resume(&mut self, now: u64) -> io::Result<()> {
        either!(self, link => link.resume(now))
    }

    pub fn close(self, is_finished: bool) {
        match self {
            Self::Whole(whole) => whole.close(is_finished),
            Self::Branch(branch) => drop(branch),
        }
    }

    pub fn reset(self) {
        either!(self, link => link.reset())
    }
}
