//! Names a subscription among all of a worker's, in four bytes.

const PLACE_BITS: u32 = 5;
/// How many subscriptions one connection can carry.
pub const MOST_SUBSCRIPTIONS: usize = 1 << PLACE_BITS;

/// A connection's key, and a place among its subscriptions. After they have gone, it may name another's.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(u32);

impl Key {
    pub fn new(connection: u32, place: usize) -> Self {
        Self(connection << PLACE_BITS | place as u32)
    }

    pub fn connection(self) -> u32 {
        self.0 >> PLACE_BITS
    }

    pub fn place(self) -> usize {
        self.0 as usize % MOST_SUBSCRIPTIONS
    }
}
