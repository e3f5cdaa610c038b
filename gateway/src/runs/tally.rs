//! Notices that a run lacks events, although every sequence of the stream is accounted for.
//!
//! An upload goes on after a restore of the stream until its gateway has noticed. The stream then holds the run's later
//! events and not its earlier ones, with no hole to show for it. So a reader also counts.

use crate::{
    feed::Feed,
    history::{Lane, Want},
    log::Error,
    protocol::{
        filter::Filter,
        run::{Part, Serial},
    },
};

/// Each look back spans this many times as many sequences as the last.
const WIDENING: u64 = 32;

#[derive(Clone, Copy, Debug)]
pub struct Tally {
    /// The serial of the reader's next event. `None` if that can't be known, as after a gap.
    due: Option<Serial>,
    /// The reader's last gap has told it of all that is missing up to this sequence.
    gap_through: u64,
}

#[derive(Debug, PartialEq)]
pub enum Count {
    Next,
    /// It has come before, or is of another upload.
    Stray,
    SomeAreMissing,
}

impl Tally {
    pub const AT_START: Self = Self { due: Some(Serial { upload: 0, number: 0 }), gap_through: 0 };

    /// For a reader that was told of a gap when the stream ended at the sequence `through`.
    pub fn after_gap(through: u64) -> Self {
        Self { due: None, gap_through: through }
    }

    /// Takes the serial and the sequence of the run's next message.
    pub fn count(&mut self, serial: Option<Serial>, sequence: u64) -> Count {
        let Some(serial) = serial else { return Count::Next };
        let due = self.due.unwrap_or(serial);
        match serial.number.wrapping_sub(due.number).cast_signed() {
            _ if due.upload != serial.upload && due.upload != 0 && serial.upload != 0 => Count::Stray,
            ..0 => Count::Stray,
            1.. if sequence > self.gap_through => Count::SomeAreMissing,
            0.. => {
                self.due = Some(following(serial));
                Count::Next
            }
        }
    }

    /// For a reader that has had everything of `run` up to the sequence `through`. An id doesn't say how much that was,
    /// and JetStream can't read backwards, so this looks for the last event in ever longer stretches.
    pub async fn at(feed: &Feed, filter: &Filter, run: u64, through: u64, first_held: u64) -> Result<Self, Error> {
        let (mut end, mut span, floor) = (through, 1, run.max(first_held.saturating_sub(1)));
        while end > floor {
            let (start, mut last) = (end.saturating_sub(span).max(floor), None);
            let mut after = start;
            while after < end
                && let Some(page) = feed.page(after, Want { of: Some(filter), since: None, lane: Lane::Short }).await?
            {
                let events = page.events_after(after).iter().take_while(|event| event.position.sequence <= end);
                let found = events.filter(|event| event.part == Part::Event(run)).last();
                // What is missing may have been the run's.
                let has_later_hole = page
                    .missing
                    .as_ref()
                    .is_some_and(|missing| missing.last > found.map_or(after, |event| event.position.sequence));
                last = if has_later_hole { Some(None) } else { found.map(|event| event.serial).or(last) };
                after = page.end.sequence;
            }
            if let Some(serial) = last {
                return Ok(Self { due: serial.map(following), gap_through: 0 });
            }
            (end, span) = (start, span.saturating_mul(WIDENING));
        }
        Ok(if floor == run { Self::AT_START } else { Self { due: None, gap_through: 0 } })
    }
}

fn following(serial: Serial) -> Serial {
    Serial { number: serial.number.wrapping_add(1), ..serial }
}

#[cfg(test)]
mod tests {
    use super::{Count::*, *};

    #[test]
    fn a_reader_takes_its_uploads_events_in_order_and_notices_one_that_is_missing() {
        let counts = |mut tally: Tally, serials: &[(u32, u32)]| {
            Vec::from_iter(serials.iter().map(|&(upload, number)| tally.count(Some(Serial { upload, number }), 100)))
        };
        assert_eq!(
            counts(Tally::AT_START, &[(7, 0), (7, 0), (8, 1), (7, 1), (0, 2)]),
            [Next, Stray, Stray, Next, Next]
        );
        assert_eq!(counts(Tally::AT_START, &[(7, 24)]), [SomeAreMissing]);
        assert_eq!(counts(Tally::after_gap(99), &[(7, 24), (7, 26), (0, 30)]), [Next, SomeAreMissing, SomeAreMissing]);
        assert_eq!(counts(Tally::after_gap(100), &[(7, 24), (7, 26), (7, 25)]), [Next, Next, Stray]);
    }
}
