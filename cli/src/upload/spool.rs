//! What has been read from standard input and isn't stored yet.

use std::{
    collections::VecDeque,
    io::{self, Read},
    sync::Arc,
};

use anyhow::{Error, anyhow};
use parking_lot::{Condvar, Mutex};
use tokio::{sync::Notify, time::Instant};

use super::pieces::{Cutter, Format, Piece};

/// With this much unstored, the input waits, and so its writer does.
const CAPACITY: usize = 64 << 20;
const READ: usize = 64 * 1024;

pub struct Spool {
    format: Format,
    state: Mutex<State>,
    has_room: Condvar,
    changed: Notify,
}

#[derive(Default)]
struct State {
    pieces: VecDeque<Piece>,
    weight: usize,
    ended: Option<Instant>,
    /// Why the input is not whole.
    fault: Option<Error>,
    is_discarding: bool,
}

/// The start of what is unstored.
#[derive(Default)]
pub struct Batch {
    pub body: String,
    pub pieces: usize,
    pub count: u64,
    /// The input ends with it.
    pub is_last: bool,
}

fn weight(piece: &Piece) -> usize {
    size_of::<Piece>() + piece.text.capacity()
}

impl Spool {
    /// Reads on a thread of its own, which doesn't keep the process from ending while the input is silent.
    pub fn of_standard_input(format: Format) -> Arc<Self> {
        let spool =
            Arc::new(Self { format, state: Mutex::default(), has_room: Condvar::new(), changed: Notify::new() });
        let filled = spool.clone();
        std::thread::spawn(move || filled.fill(io::stdin()));
        spool
    }

    fn fill(&self, mut input: impl Read) {
        let (mut cutter, mut bytes) = (Cutter::new(self.format), vec![0; READ]);
        loop {
            let length = match input.read(&mut bytes) {
                Ok(length) => length,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return self.break_off(anyhow!("can't read standard input: {error}")),
            };
            let (pieces, mut state) = (cutter.cut(bytes.get(..length).filter(|_| length > 0)), self.state.lock());
            self.has_room.wait_while(&mut state, |state| state.weight > CAPACITY && !state.is_discarding);
            if !state.is_discarding && state.ended.is_none() {
                state.weight += pieces.iter().map(weight).sum::<usize>();
                state.pieces.extend(pieces);
            }
            state.ended = state.ended.or((length == 0).then(Instant::now));
            self.changed.notify_one();
            if length == 0 {
                return;
            }
        }
    }

    /// Takes no more input. What it has is only a part.
    pub fn break_off(&self, fault: Error) {
        let state = &mut *self.state.lock();
        (state.ended, state.fault) = (Some(Instant::now()), Some(fault));
        self.changed.notify_one();
    }

    pub fn ended(&self) -> Option<Instant> {
        self.state.lock().ended
    }

    pub fn has_ended(&self) -> bool {
        self.ended().is_some()
    }

    pub fn fault(&self) -> Option<Error> {
        self.state.lock().fault.as_ref().map(|fault| anyhow!("{fault}"))
    }

    /// Waits until it has a piece, or the input has ended.
    pub async fn news(&self) {
        while self.state.lock().is_waiting() {
            self.changed.notified().await;
        }
    }

    /// As many pieces as fit `most` bytes, or else one.
    pub fn batch(&self, most: usize) -> Batch {
        let (state, mut batch) = (self.state.lock(), Batch::default());
        for piece in &state.pieces {
            if batch.pieces > 0 && batch.body.len() + piece.text.len() > most {
                break;
            }
            piece.write(self.format, &mut batch.body);
            (batch.pieces, batch.count) = (batch.pieces + 1, batch.count + piece.count);
        }
        Batch { is_last: state.ended.is_some() && batch.pieces == state.pieces.len(), ..batch }
    }

    /// Forgets the first pieces, which are stored.
    pub fn forget(&self, pieces: usize) {
        let state = &mut *self.state.lock();
        state.weight -= state.pieces.drain(..pieces).map(|piece| weight(&piece)).sum::<usize>();
        self.has_room.notify_one();
    }

    /// Folds the lines among the first `pieces` that are longer than `most`, and tells whether there were any.
    pub fn fold(&self, pieces: usize, most: usize) -> bool {
        let state = &mut *self.state.lock();
        let old = Vec::from_iter(state.pieces.drain(..pieces));
        let new = Vec::from_iter(old.iter().flat_map(|line| line.fold(most)));
        state.weight = state.weight + new.iter().map(weight).sum::<usize>() - old.iter().map(weight).sum::<usize>();
        let has_folded = new.len() > old.len();
        new.into_iter().rev().for_each(|line| state.pieces.push_front(line));
        has_folded
    }

    /// Drops all that it has and gets, until the input ends.
    pub async fn discard(&self) {
        {
            let state = &mut *self.state.lock();
            (state.is_discarding, state.pieces) = (true, VecDeque::new());
        }
        self.has_room.notify_one();
        self.news().await;
    }
}

impl State {
    fn is_waiting(&self) -> bool {
        self.pieces.is_empty() && self.ended.is_none()
    }
}
