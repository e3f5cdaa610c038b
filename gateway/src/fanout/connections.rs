//! A worker's connections, each with its subscription.

use slab::Slab;

use super::{connection::Connection, subscription::Subscription};

/// Names a connection among a worker's. After that has gone, it may name another.
pub type Key = u32;

/// Boxed, so that growing copies little, and those that leave free their memory.
#[derive(Default)]
pub struct Connections(Slab<Box<OpenStream>>);

pub struct OpenStream {
    pub connection: Connection,
    pub subscription: Subscription,
}

impl Connections {
    /// Every key is below this.
    pub fn key_limit(&self) -> Key {
        self.0.capacity() as Key
    }

    pub fn next_key(&self) -> Key {
        self.0.vacant_key() as Key
    }

    pub fn insert(&mut self, stream: OpenStream) {
        self.0.insert(Box::new(stream));
    }

    pub fn remove(&mut self, key: Key) -> Box<OpenStream> {
        self.0.remove(key as usize)
    }

    pub fn stream(&mut self, key: Key) -> Option<&mut OpenStream> {
        self.0.get_mut(key as usize).map(|stream| &mut **stream)
    }

    /// For a key that is known to be in use.
    pub fn get(&mut self, key: Key) -> (&mut Connection, &mut Subscription) {
        let OpenStream { connection, subscription } = &mut *self.0[key as usize];
        (connection, subscription)
    }

    /// For a key that an audience has kept, and that may be another audience's by now.
    pub fn find(&mut self, audience: u32, key: Key) -> Option<(&mut Connection, &mut Subscription)> {
        let OpenStream { connection, subscription } = self.stream(key)?;
        (subscription.audience == audience).then_some((connection, subscription))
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
