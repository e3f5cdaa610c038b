//! Where a cursor meets a feature that picks among events by what came before them, as following one run does.

use std::borrow::Cow;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::handle::Feed;
use crate::{
    history::View,
    log::Error,
    protocol::{
        event::Event,
        position::{Gap, Position},
        request::ReadRequest,
        run::Outcome,
    },
};

/// What a selector makes of an event.
pub enum Choice {
    Take,
    Skip,
    /// The reader has missed events that follow this sequence, and reads on from there.
    GoBackTo(u64),
    /// The event shows that the stream has lost others that the reader is owed. A gap `reset` is next.
    Reset,
}

/// A selector, the position that it goes on from, and the view in which that was found.
pub struct Resumed {
    pub selector: Box<dyn Selector>,
    pub position: Position,
    pub view: View,
}

/// Is shown each event that its cursor's filter wants, once and in order, whether that is live or replayed.
pub trait Selector: Send + Sync {
    fn choose(&mut self, event: &Event) -> Choice;

    /// Set once the reader has had all that it will get.
    fn outcome(&self) -> Option<Outcome>;

    /// What the reader's id must say beyond its position, for the selector to be made again from that.
    fn id_suffix(&self) -> Cow<'static, str>;

    /// When it gives up waiting for what it selects, if it waits. A gap `expired` is then next.
    fn deadline(&self) -> Option<Instant>;

    /// How the reader goes on after a gap at a position, in the stream as `view` has it.
    fn after_gap<'a>(
        &'a self,
        feed: &'a Feed,
        request: &'a ReadRequest,
        gap: (Position, Gap),
        view: View,
    ) -> BoxFuture<'a, Result<Resumed, Error>>;

    fn boxed(&self) -> Box<dyn Selector>;
}

impl Clone for Box<dyn Selector> {
    fn clone(&self) -> Self {
        self.boxed()
    }
}
