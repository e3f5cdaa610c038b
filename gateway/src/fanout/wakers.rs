//! Wakers that say which connection they belong to, so that an audience needs only one task.

use std::{
    sync::Arc,
    task::{Wake, Waker},
};

use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub struct Wakers {
    connections: Mutex<Vec<u32>>,
    notify: Notify,
}

struct ConnectionWaker {
    wakers: Arc<Wakers>,
    connection: u32,
}

impl Wakers {
    /// It may be woken after the connection has gone, and so for whoever has its key by then.
    pub fn waker(self: &Arc<Self>, connection: u32) -> Waker {
        Arc::new(ConnectionWaker { wakers: self.clone(), connection }).into()
    }

    pub fn ask_for_turn(&self) {
        self.notify.notify_one();
    }

    pub async fn turn_asked_for(&self) {
        self.notify.notified().await;
    }

    pub fn take(&self) -> Vec<u32> {
        std::mem::take(&mut self.connections.lock())
    }
}

/// Asks for a turn on nobody's behalf.
impl Wake for Wakers {
    fn wake(self: Arc<Self>) {
        self.ask_for_turn();
    }
}

impl Wake for ConnectionWaker {
    fn wake(self: Arc<Self>) {
        self.wakers.connections.lock().push(self.connection);
        self.wakers.ask_for_turn();
    }
}
