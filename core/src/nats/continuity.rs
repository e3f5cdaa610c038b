//! Notices a message that was lost between a consumer and its reader.
//!
//! A consumer numbers what it sends from 1. The stream's own sequences can't show such a loss, since they also skip
//! where the stream has holes.

use super::Error;

/// The number of the last message that arrived.
#[derive(Default)]
pub(super) struct Continuity(u64);

impl Continuity {
    /// Call for each message, with the consumer's number for it.
    pub fn accept(&mut self, number: u64) -> Result<(), Error> {
        self.0 += 1;
        self.confirm(Some(number))
    }

    /// Call for each heartbeat, with the number of the last message that the consumer says it has sent.
    pub fn confirm(&self, last_sent: Option<u64>) -> Result<(), Error> {
        match last_sent.is_none_or(|number| number == self.0) {
            true => Ok(()),
            false => Err(Error::Interrupted("the consumer lost a message on the way".to_owned())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_that_is_skipped_or_sent_again_ends_the_reading() {
        let accepts = |numbers: &[u64]| {
            let mut continuity = Continuity::default();
            numbers.iter().all(|number| continuity.accept(*number).is_ok())
        };
        assert_eq!(
            [&[1, 2, 3][..], &[2], &[1, 3], &[1, 2, 2], &[1, 2, 1]].map(accepts),
            [true, false, false, false, false]
        );
    }

    #[test]
    fn a_heartbeat_shows_that_the_last_message_was_lost() {
        let mut continuity = Continuity::default();
        continuity.accept(1).unwrap();
        assert_eq!(
            [None, Some(1), Some(2), Some(0)].map(|sent| continuity.confirm(sent).is_ok()),
            [true, true, false, false]
        );
    }
}
