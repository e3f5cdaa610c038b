//! One subscription's part of a shared connection. To the fan-out it is a link like any other.
//!
//! All branches write to one response, their trunk. Each write is queued whole, after the branch's mark if another
//! wrote last. A branch is blocked only by its own unsent bytes, so on a slow connection the branches take turns.

use std::{
    cell::RefCell,
    io::{self, ErrorKind},
    rc::Rc,
    sync::Arc,
    task::{Wake, Waker},
};

use parking_lot::Mutex;

use super::{Chunk, Opened, whole::Whole};
use crate::{
    process::socket_buffers::SocketBuffers,
    shares::{Account, Held, Resource},
};

/// How much a branch may [offer](Branch::offer) while others have the connection backed up.
const SQUEEZED_IN: usize = 4096;

/// One that is dropped before it has [finished](Self::finish) cuts the connection, since nothing else would tell its
/// reader.
pub struct Branch {
    trunk: Rc<RefCell<Trunk>>,
    place: usize,
}

struct Trunk {
    /// `None` once it has been cut.
    response: Option<Whole>,
    slots: Box<[Slot]>,
    wakers: Arc<Wakers>,
    /// The place of the branch that wrote last.
    speaker: Option<usize>,
    /// All the bytes that the response has been given.
    queued: u64,
    /// The socket counts for the channel of one of the branches.
    socket: Option<Held>,
}

/// What the trunk knows of a branch.
struct Slot {
    mark: Option<Chunk>,
    account: Option<Arc<Account>>,
    /// While it is blocked: where its last write ends, among the trunk's bytes.
    unsent_until: Option<u64>,
    /// The bytes of its offers that are unsent, and where the last of them ends.
    offered: (usize, u64),
    /// Its own part of the trunk's bytes.
    queued: u64,
    is_finished: bool,
}

/// The branches' wakers, by their places.
struct Wakers(Mutex<Box<[Option<Waker>]>>);

impl Wake for Wakers {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.0.lock().iter().flatten().for_each(Waker::wake_by_ref);
    }
}

impl Branch {
    /// A branch for each mark.
    pub fn split(opened: Opened, marks: impl Iterator<Item = String>, now: u64) -> Vec<Self> {
        let slot = |mark: String| Slot {
            mark: Chunk::of(&mark),
            account: None,
            unsent_until: None,
            offered: (0, 0),
            queued: 0,
            is_finished: false,
        };
        let slots: Box<[_]> = marks.map(slot).collect();
        let (places, wakers) = (0..slots.len(), Arc::new(Wakers(Mutex::new(vec![None; slots.len()].into()))));
        let response = Some(Whole::new(opened, wakers.clone().into(), now));
        let trunk = Rc::new(RefCell::new(Trunk { response, slots, wakers, speaker: None, queued: 0, socket: None }));
        places.map(|place| Self { trunk: trunk.clone(), place }).collect()
    }

    /// Names the channel that has admitted its subscription.
    pub fn count_for(&self, account: &Arc<Account>) {
        let trunk = &mut *self.trunk.borrow_mut();
        trunk.slots[self.place].account = Some(account.clone());
        trunk.find_payer();
    }

    /// Ends a branch that has nothing else to say. The others send what doesn't fit now.
    pub fn end_with(mut self, text: &str, now: u64) {
        drop(self.finish(Chunk::of(text).as_ref(), now));
    }

    pub(super) fn woken_by(self, waker: Waker) -> Self {
        self.trunk.borrow().wakers.0.lock()[self.place] = Some(waker);
        self
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.trunk.borrow().slots[self.place].unsent_until.is_some()
    }

    pub(super) fn is_stalled(&self, now: u64) -> bool {
        self.trunk.borrow().response.as_ref().is_some_and(|response| response.is_stalled(now))
    }

    /// All of it counts for the open branch that has written most.
    pub(super) fn unread(&self, buffers: &SocketBuffers, now: u64) -> usize {
        let Trunk { response, slots, .. } = &*self.trunk.borrow();
        let open = slots.iter().enumerate().filter(|(_, slot)| !slot.is_finished);
        let is_ours = open.max_by_key(|(_, slot)| slot.queued).is_some_and(|(place, _)| place == self.place);
        response.as_ref().filter(|_| is_ours).map_or(0, |response| response.unread(buffers, now))
    }

    #[inline(never)]
    pub(super) fn send(&mut self, chunk: &Chunk, now: u64) -> io::Result<()> {
        let trunk = &mut *self.trunk.borrow_mut();
        trunk.slots[self.place].unsent_until = Some(trunk.queue(self.place, chunk, now)?);
        trunk.unblock(self.place);
        Ok(())
    }

    /// A little gets in behind the others' bytes. It doesn't block the branch, whose next stored event would then wait.
    pub(super) fn offer(&mut self, chunk: &Chunk, now: u64) -> io::Result<bool> {
        if !self.trunk.borrow().response.as_ref().is_some_and(Whole::is_blocked) {
            return self.send(chunk, now).map(|()| true);
        }
        let trunk = &mut *self.trunk.borrow_mut();
        let bytes = trunk.slots[self.place].offered.0 + chunk.len();
        if bytes <= SQUEEZED_IN {
            trunk.slots[self.place].offered = (bytes, trunk.queue(self.place, chunk, now)?);
            trunk.unblock(self.place);
        }
        Ok(bytes <= SQUEEZED_IN)
    }

    /// The last branch to finish ends the body.
    pub(super) fn finish(&mut self, chunk: Option<&Chunk>, now: u64) -> io::Result<()> {
        chunk.map_or(Ok(()), |chunk| self.send(chunk, now))?;
        let trunk = &mut *self.trunk.borrow_mut();
        trunk.slots[self.place].is_finished = true;
        if trunk.slots.iter().all(|slot| slot.is_finished) {
            trunk.response.as_mut().ok_or(ErrorKind::BrokenPipe)?.finish(None, now)?;
            trunk.slots[self.place].unsent_until = Some(trunk.queued);
            trunk.unblock(self.place);
        }
        Ok(())
    }

    pub(super) fn resume(&mut self, now: u64) -> io::Result<()> {
        let trunk = &mut *self.trunk.borrow_mut();
        trunk.response.as_mut().ok_or(ErrorKind::BrokenPipe)?.resume(now)?;
        trunk.unblock(self.place);
        Ok(())
    }

    /// Resets the whole connection, since nothing else frees the kernel's buffer.
    pub(super) fn reset(self) {
        self.trunk.borrow_mut().cut(Whole::reset);
    }
}

impl Drop for Branch {
    fn drop(&mut self) {
        let trunk = &mut *self.trunk.borrow_mut();
        trunk.wakers.0.lock()[self.place] = None;
        let slot = &mut trunk.slots[self.place];
        (slot.mark, slot.account) = (None, None);
        if slot.is_finished { trunk.find_payer() } else { trunk.cut(|response| response.close(false)) }
    }
}

impl Trunk {
    /// Gives where the chunk ends.
    fn queue(&mut self, place: usize, chunk: &Chunk, now: u64) -> io::Result<u64> {
        let (response, slot) = (self.response.as_mut().ok_or(ErrorKind::BrokenPipe)?, &mut self.slots[place]);
        let mark = slot.mark.as_ref().filter(|_| self.speaker.replace(place) != Some(place));
        let bytes = response.send_all(mark.into_iter().chain([chunk]), now)? as u64;
        (self.queued, slot.queued) = (self.queued + bytes, slot.queued + bytes);
        Ok(self.queued)
    }

    /// Unblocks the branches whose bytes have left, and wakes those other than the caller.
    fn unblock(&mut self, caller: usize) {
        let (unsent, queued) = (self.response.as_ref().and_then(Whole::unsent_bytes), self.queued);
        // While TLS holds the rest, those that are blocked stay so, and see to that.
        let has_left = |end: &mut u64| unsent.is_none_or(|unsent| (1..=queued - *end).contains(&(unsent as u64)));
        for (place, slot) in self.slots.iter_mut().enumerate() {
            if has_left(&mut slot.offered.1) {
                slot.offered.0 = 0;
            }
            if slot.unsent_until.take_if(has_left).is_some() && place != caller {
                self.wakers.0.lock()[place].iter().for_each(Waker::wake_by_ref);
            }
        }
    }

    /// Keeps the last payer while no other has been admitted.
    fn find_payer(&mut self) {
        let mut accounts = self.slots.iter().filter_map(|slot| slot.account.as_ref());
        let is_paying = |account| self.socket.as_ref().is_some_and(|held| Arc::ptr_eq(held.account(), account));
        if self.response.as_ref().is_some_and(Whole::has_own_socket)
            && !accounts.clone().any(is_paying)
            && let Some(account) = accounts.next()
        {
            self.socket = Some(account.hold(Resource::Sockets, 1));
        }
    }

    fn cut(&mut self, close: impl FnOnce(Whole)) {
        if let Some(response) = self.response.take() {
            close(response);
            self.socket = None;
            self.wakers.wake_by_ref();
        }
    }
}

impl Drop for Trunk {
    fn drop(&mut self) {
        self.cut(|response| response.close(true));
    }
}
