//! A worker's connections, each with its subscriptions.

use std::{
    ops::{Deref, DerefMut},
    slice,
};

use slab::Slab;

use super::{
    connection::Connection,
    key::{Key, MOST_SUBSCRIPTIONS},
    subscription::Subscription,
};

/// Boxed, so that growing copies little, and those that leave free their memory.
#[derive(Default)]
pub struct Connections(Slab<Box<OpenStream>>);

pub struct OpenStream {
    pub connection: Connection,
    /// The first one's channel pays for the connection, and sets its heartbeat.
    pub subscriptions: Subscriptions,
}

/// Never none. A single one lies in its connection's own allocation, so a visit follows one pointer.
pub enum Subscriptions {
    One(Subscription),
    Many(Box<[Subscription]>),
}

impl Subscriptions {
    pub fn new(mut all: Vec<Subscription>) -> Self {
        assert!((1..=MOST_SUBSCRIPTIONS).contains(&all.len()));
        if all.len() == 1 { Self::One(all.remove(0)) } else { Self::Many(all.into()) }
    }
}

impl Deref for Subscriptions {
    type Target = [Subscription];

    fn deref(&self) -> &[Subscription] {
        match self {
            Self::One(one) => slice::from_ref(one),
            Self::Many(many) => many,
        }
    }
}

impl DerefMut for Subscriptions {
    fn deref_mut(&mut self) -> &mut [Subscription] {
        match self {
            Self::One(one) => slice::from_mut(one),
            Self::Many(many) => many,
        }
    }
}

impl OpenStream {
    pub fn is_heartbeat_due(&self, now: u64) -> bool {
        self.connection.is_heartbeat_due(self.subscriptions[0].permit.settings.config.heartbeat_ms, now)
    }
}

impl Connections {
    /// Every key is below this.
    pub fn key_limit(&self) -> u32 {
        self.0.capacity() as u32
    }

    pub fn next_key(&self) -> u32 {
        self.0.vacant_key() as u32
    }

    pub fn insert(&mut self, stream: OpenStream) {
        self.0.insert(Box::new(stream));
    }

    pub fn remove(&mut self, connection: u32) -> Box<OpenStream> {
        self.0.remove(connection as usize)
    }

    pub fn stream(&mut self, connection: u32) -> Option<&mut OpenStream> {
        self.0.get_mut(connection as usize).map(|stream| &mut **stream)
    }

    /// For a key that is known to be in use.
    pub fn get(&mut self, key: Key) -> (&mut Connection, &mut Subscription) {
        let OpenStream { connection, subscriptions } = &mut *self.0[key.connection() as usize];
        (connection, &mut subscriptions[key.place()])
    }

    /// For a key that an audience has kept, and that may be another audience's by now.
    pub fn find(&mut self, audience: u32, key: Key) -> Option<(&mut Connection, &mut Subscription)> {
        let OpenStream { connection, subscriptions } = self.stream(key.connection())?;
        Some((connection, subscriptions.get_mut(key.place()).filter(|found| found.audience == audience)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_idle_stream_fits_the_allocators_class_of_256_bytes() {
        assert!(size_of::<OpenStream>() <= 256, "{}", size_of::<OpenStream>());
    }
}
