//! Notices that a run lacks events, although every sequence of the stream is accounted for.
//!
//! An upload goes on after a restore of the stream until its gateway has noticed. The stream then holds the run's later
//! events and not its earlier ones, with no hole to show for it. So a reader also counts.

use super::past::{Last, Past};
use crate::{log::Error, protocol::run::Serial};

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
    pub const AT_START: Self = Self { due: Some(Serial { upload: 0, number: 0, bytes: None }), gap_through: 0 };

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

    /// For a reader that has had all of this past. An id doesn't say how much that was.
    pub async fn at(past: &Past<'_>) -> Result<Self, Error> {
        Ok(match past.last(|_| true).await? {
            Last::Event(event) => Self { due: event.serial().map(following), gap_through: 0 },
            Last::Lost => Self { due: None, gap_through: 0 },
            Last::NoneSinceTheStart => Self::AT_START,
        })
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
            Vec::from_iter(
                serials.iter().map(|&(upload, number)| tally.count(Some(Serial { upload, number, bytes: None }), 100)),
            )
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
