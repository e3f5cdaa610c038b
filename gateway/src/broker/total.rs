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

/// Memory is counted in whole steps of this, so a small channel counts for nothing, and most publishes leave the pool
/// alone.
const STEP: usize = 256 << 10;
/// Within this time, a gateway sees that another has written to a stream.
pub const NOTICE: Duration = Duration::from_secs(2);

/// Beside a namespace that holds this many times as much, another is never refused.
const DWARFED: usize = 8;

pub struct Total(Mutex<State>);

struct State {
    buffers: Buffers,
    held: Held,
    /// The second in which a publish last asked whether the channel is within its share.
    checked: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Admission {
    Counted,
    /// The write fits, but makes NATS take this much more memory. Nothing has been counted.
    NeedsTurn(usize),
}

fn second() -> u64 {
    clock::steady_ms() / 1000
}

/// Other gateways and backends can take a namespace past the whole pool, since their writes are only seen afterwards.
/// It is then the one to give way: a smaller one keeps what it holds, and a far smaller one may still take `more`.
fn check(account: &Account, more: usize) -> Result<(), Refusal> {
    let (shares, ours) = (&account.shares, account.namespace.used(Resource::NatsMemory) + more);
    let larger = if more == 0 { ours } else { DWARFED * ours };
    let is_spared = shares.used(Resource::NatsMemory) > larger
        && shares.namespaces().iter().any(|other| other.used(Resource::NatsMemory) > larger);
    if is_spared { Ok(()) } else { account.check(Resource::NatsMemory, more) }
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

    /// Whether the stream should be looked at every second. `is_tight` says that other gateways' writes matter now.
    pub fn needs_watching(&self, is_tight: bool) -> bool {
        let State { buffers, .. } = &*self.0.lock();
        buffers.holds_events() || is_tight && buffers.is_large()
    }

    /// Counts a write of `bytes`, or refuses it. `has_turn` says that it has waited for its turn to load memory.
    pub fn add(&self, bytes: usize, gateways: usize, has_turn: bool) -> Result<Admission, Refusal> {
        let (state, now) = (&mut *self.0.lock(), second());
        if std::mem::replace(&mut state.checked, now) != now
            && state.held.amount() > 0
            && let Err(refusal) = check(state.held.account(), 0)
        {
            // Others have come. Its block is given up at once, or all of the namespace's channels would be refused.
            state.buffers.cool();
            let amount = state.amount(0, gateways, now);
            state.held.resize(amount);
            return Err(refusal);
        }
        let more = state.amount(bytes, gateways, now).saturating_sub(state.held.amount());
        if more > 0 {
            check(state.held.account(), more)?;
        }
        let steps = |more| state.buffers.bytes(more, 1, now) as usize / STEP;
        let load = steps(bytes as u64).saturating_sub(steps(0)) * STEP;
        if load > 0 && !has_turn {
            return Ok(Admission::NeedsTurn(load));
        }
        state.held.resize(state.held.amount() + more);
        state.buffers.note(bytes as u64, now);
        Ok(Admission::Counted)
    }

    /// Gives back what NATS has let go, and counts what others have written. Each gateway looks at a small stream once
    /// in `period`.
    pub fn settle(&self, gateways: usize, period: Duration) {
        let state = &mut *self.0.lock();
        state.buffers.unseen_for = if period > NOTICE { (period + NOTICE).as_secs() } else { 0 };
        let amount = state.amount(0, gateways, second());
        state.held.resize(amount);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::Shares;

    #[test]
    fn a_namespace_that_others_have_taken_past_the_pool_keeps_no_small_one_out() {
        let shares = Shares::new();
        shares.set_capacity(Resource::NatsMemory, 96 << 20);
        let [shop, blog] = ["shop", "blog"].map(|name| shares.open(name));
        let _seen = shop.hold(Resource::NatsMemory, 100 << 20);
        assert!(Total::new(&shop).add(5 << 20, 1, true).is_err());
        let (first, second) = (Total::new(&blog), Total::new(&blog));
        assert!(first.add(5 << 20, 1, true).is_ok() && second.add(5 << 20, 1, true).is_err());
    }

    #[test]
    fn a_namespace_keeps_its_block_while_a_larger_one_can_give_way() {
        let shares = Shares::new();
        shares.set_capacity(Resource::NatsMemory, 192 << 20);
        let [shop, blog] = ["shop", "blog"].map(|name| shares.open(name));
        let _held = [shop.hold(Resource::NatsMemory, 170 << 20), blog.hold(Resource::NatsMemory, 24 << 20)];
        assert!(check(&shop, 0).is_err());
        assert!(check(&blog, 0).is_ok() && check(&blog, 8 << 20).is_err());
    }

    #[test]
    fn a_write_needs_a_turn_for_a_larger_buffer_and_for_filled_blocks() {
        let shop = Shares::new().open("shop");
        let total = Total::new(&shop);
        let loads = [100, 400, 400, 400, 3000, 3000, 3000].map(|kibibytes| {
            let before = shop.used(Resource::NatsMemory);
            let Admission::NeedsTurn(load) = total.add(kibibytes << 10, 2, false).unwrap() else { return 0 };
            assert_eq!(shop.used(Resource::NatsMemory), before);
            assert_eq!(total.add(kibibytes << 10, 2, true).unwrap(), Admission::Counted);
            load >> 10
        });
        assert_eq!(loads, [0, 1024, 0, 3072, 4096, 0, 2048]);
    }
}
