//! Finds the losses that a filtered read passes over without seeing them, from the stream's own account.

use tokio::sync::Mutex;

use crate::{
    log::{ChannelLog, Error, StreamState},
    shares::{Held, Resource},
};

/// Their list comes in one answer, of up to 2 MB.
const MOST_HOLES: u64 = 100_000;
/// What one takes in that answer at most.
const WRITTEN: u64 = 21;

/// The list of the stream's holes that was fetched last.
#[derive(Default)]
pub struct Holes(Mutex<Option<Known>>);

struct Known {
    epoch: u32,
    holes: Vec<u64>,
    _memory: Held,
}

/// Whether the holes in the middle of this stream either don't matter or can be listed. Through a leaf node they
/// can't: any number may appear while we ask, and too long an answer would cut the link.
pub fn can_account_for(log: &ChannelLog, stream: &StreamState) -> bool {
    let can_be_listed = stream.holes() <= MOST_HOLES && !log.is_behind_leaf();
    stream.holes() == 0 || !stream.has_ttls && (stream.holes_are_normal() || can_be_listed)
}

fn from(holes: &[u64], first: u64) -> &[u64] {
    &holes[holes.partition_point(|hole| *hole < first)..]
}

impl Holes {
    /// The last sequence up to `end` that holds no message and could be a loss, which is zero if none does.
    /// `None` if that can't be told.
    pub async fn last(
        &self,
        log: &ChannelLog,
        epoch: u32,
        stream: &StreamState,
        end: u64,
    ) -> Result<Option<u64>, Error> {
        if !can_account_for(log, stream) {
            return Ok(None);
        }
        let before_first = |stream: &StreamState| stream.first_sequence.saturating_sub(1).min(end);
        if stream.holes() == 0 || stream.holes_are_normal() {
            return Ok(Some(before_first(stream)));
        }
        // No hole is ever filled, so a list that has as many as the stream has the same.
        let last = |holes: &[u64], stream: &StreamState| {
            let holes = from(holes, stream.first_sequence);
            let last = holes[..holes.partition_point(|hole| *hole <= end)].last().copied();
            (holes.len() as u64 == stream.holes()).then(|| last.unwrap_or(before_first(stream)))
        };
        let mut known = self.0.lock().await;
        if let Some(last) = known.as_ref().filter(|known| known.epoch == epoch).and_then(|it| last(&it.holes, stream)) {
            return Ok(Some(last));
        }
        *known = None;
        let bytes = stream.holes() as usize * size_of::<u64>();
        let Ok(mut memory) = log.account.take(Resource::Lists, bytes) else { return Ok(None) };
        let (mut holes, stream) = log.receive(stream.holes() * WRITTEN, log.call(log.raw.holes())).await?;
        let last = last(&holes, &stream);
        holes.shrink_to_fit();
        memory.resize(size_of_val(&*holes));
        *known = can_account_for(log, &stream).then_some(Known { epoch, holes, _memory: memory });
        Ok(last)
    }
}
