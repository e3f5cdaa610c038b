//! All that one channel makes NATS hold in memory: its buffers, its keys and its index.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tidegate_core::nats::StreamState;

use super::buffers::Buffers;
use crate::{
    process::clock,
    protocol::refusal::Refusal,
    shares::{Account, Held, Resource},
};

/// Memory is counted in whole steps of this, so a small channel counts for nothing, and most publishes leave the pool alone.
const STEP: usize = 256 << 10;
/// Within this time, a gateway sees that another has begun to write to a stream.
pub const NOTICE: Duration = Duration::from_secs(2);

pub struct Total(Mutex<State>);

struct State {
    buffers: Buffers,
    held: Held,
    /// The second in which a publish last asked whether the channel is within its share.
    checked: u64,
}

fn second() -> u64 {
    clock::steady_ms() / 1000
}

impl State {
    fn amount(&self, more: usize, gateways: usize, now: u64) -> usize {
        let account = self.held.account();
        let buffers = self.buffers.bytes(more as u64, gateways as u64, now) as usize;
        (buffers + account.used(Resource::NatsKeys) * gateways + account.used(Resource::NatsIndex)) / STEP * STEP
    }
}

impl Total {
    pub fn new(account: &Arc<Account>) -> Self {
        Self(Mutex::new(State { buffers: Buffers::default(), held: account.hold(Resource::NatsMemory, 0), checked: 0 }))
    }

    pub fn update(&self, stream: &StreamState) {
        self.0.lock().buffers.update(stream, second());
    }

    /// Whether NATS has the stream's last block in memory.
    pub fn is_warm(&self) -> bool {
        self.0.lock().buffers.is_warm(second())
    }

    pub fn last_block(&self) -> usize {
        self.0.lock().buffers.last_block(0) as usize
    }

    /// Whether another gateway could soon have NATS hold a block that this one doesn't count.
    pub fn may_be_warmed_unseen(&self) -> bool {
        let State { buffers, .. } = &*self.0.lock();
        buffers.last_block(0) > 0 && !buffers.is_warm(second() + NOTICE.as_secs())
    }

    /// Counts a write of `bytes`, or refuses it.
    pub fn add(&self, bytes: usize, gateways: usize) -> Result<(), Refusal> {
        let (state, now) = (&mut *self.0.lock(), second());
        if std::mem::replace(&mut state.checked, now) != now
            && state.held.amount() > 0
            && let Err(refusal) = state.held.account().check(Resource::NatsMemory, 0)
        {
            // Others have come. Its block is given up at once, or all of the namespace's channels would be refused.
            state.buffers.cool();
            let amount = state.amount(0, gateways, now);
            state.held.resize(amount);
            return Err(refusal);
        }
        let more = state.amount(bytes, gateways, now).saturating_sub(state.held.amount());
        if more > 0 {
            state.held.grow(more)?;
        }
        state.buffers.note(bytes as u64, now);
        Ok(())
    }

    /// Gives back what NATS has let go, and counts what others have written.
    pub fn settle(&self, gateways: usize) {
        let state = &mut *self.0.lock();
        let amount = state.amount(0, gateways, second());
        state.held.resize(amount);
    }
}
