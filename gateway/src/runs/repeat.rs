//! Compares the start of a request's body with what its run already has, so that two answers are never spliced.

use std::ops::Range;

use super::past::{Last, Past};
use crate::{
    feed::Feed,
    log::Error,
    protocol::{
        event::{Event, UNNAMED},
        run::Conflict,
        upload::Uploaded,
    },
    shares,
};

pub struct Repeat<'a> {
    /// `None` if the request repeats nothing.
    past: Option<Past<'a>>,
    /// The events up to this sequence have been compared.
    after: u64,
    comparison: Comparison,
}

/// No I/O. Offsets count events, or bytes with `split=none`.
struct Comparison {
    /// From the stored event that is next, or from inside it, to the run's end.
    left: Range<u64>,
    /// How much of that event's data has been compared, if the request has got inside it.
    compared: Option<usize>,
}

impl<'a> Repeat<'a> {
    /// `span` has the run's number and its last marker's sequence, and `offsets` is what the request may repeat.
    pub(super) async fn new(
        (feed, topic): (&'a Feed, &str),
        (run, through): (u64, u64),
        offsets: Range<u64>,
    ) -> Result<Self, Error> {
        let (start, comparison) = (offsets.start, Comparison { left: offsets, compared: None });
        if comparison.left.is_empty() {
            return Ok(Self { past: None, after: through, comparison });
        }
        let past = Past::new(feed, topic, run, through, &feed.view().await?.stream);
        let precedes = |event: &Event| event.serial().is_some_and(|serial| serial.extent().offset() <= start);
        let after = match start {
            1.. if let Last::Event(event) = Box::pin(past.last(precedes)).await? => event.position.sequence,
            _ => past.floor,
        };
        Ok(Self { past: Some(past), after, comparison })
    }

    /// Whether the request has got to the end of what the run had.
    pub fn is_through(&self) -> bool {
        self.comparison.left.is_empty()
    }

    /// Takes the request's next events, and leaves those that are new.
    pub async fn pass_over(&mut self, events: &mut Vec<Uploaded>) -> Result<Result<(), Conflict>, Error> {
        let (Some(past), comparison, mut passed) = (&self.past, &mut self.comparison, 0) else { return Ok(Ok(())) };
        'pages: while passed < events.len() && !comparison.left.is_empty() {
            let page = if self.after < past.through { past.page(self.after).await? } else { None };
            let Some(page) = page else { return Ok(Err(Conflict::Expired)) };
            for stored in past.events(&page, self.after, past.through) {
                match comparison.take(stored, &mut events[passed..]) {
                    Ok(count) => passed += count,
                    Err(mismatch) => return Ok(Err(mismatch)),
                }
                if comparison.compared.is_none() {
                    self.after = stored.position.sequence;
                }
                if passed == events.len() || comparison.left.is_empty() {
                    break 'pages;
                }
            }
            self.after = page.end.sequence;
            shares::pace().await;
        }
        events.drain(..passed);
        Ok(Ok(()))
    }
}

impl Comparison {
    /// Compares the run's next stored event with the start of `events`, and tells how many of those it has used up. Of
    /// text that reaches past it, it takes the start away.
    fn take(&mut self, stored: &Event, events: &mut [Uploaded]) -> Result<usize, Conflict> {
        let serial = stored.serial().ok_or(Conflict::Expired)?;
        let (start, end, differs) = (serial.offset(), serial.extent().offset(), Conflict::Differs(self.left.start));
        if end <= self.left.start {
            return Ok(0);
        }
        if start > self.left.start {
            return Err(Conflict::Expired);
        }
        let has_its_name = |event: &Uploaded| or_unnamed(&event.name) == or_unnamed(stored.published_name());
        if serial.bytes.is_none() {
            self.left.start = end;
            let is_same = events.first().is_some_and(|event| has_its_name(event) && event.data == stored.data());
            return if is_same { Ok(1) } else { Err(differs) };
        }
        let text = stored.data().as_bytes();
        let mut compared = match self.compared {
            Some(compared) => compared,
            None if start == self.left.start || text.len() as u64 == end - start => (self.left.start - start) as usize,
            // Where bytes have become U+FFFD, an offset inside the event names no place in its text.
            None => return Err(differs),
        };
        let mut used = 0;
        while let Some(event) = events.get_mut(used).filter(|_| compared < text.len()) {
            let common = event.data.len().min(text.len() - compared);
            let has_more = common < event.data.len();
            if !has_its_name(event)
                || event.data.as_bytes()[..common] != text[compared..compared + common]
                || has_more && (event.reach <= Some(end) || !event.data.is_char_boundary(common))
            {
                return Err(differs);
            }
            compared += common;
            if has_more { drop(event.data.drain(..common)) } else { used += 1 }
        }
        self.compared = Some(compared).filter(|compared| *compared < text.len());
        self.left.start = if self.compared.is_none() { end } else { self.left.start };
        Ok(used)
    }
}

fn or_unnamed(name: &str) -> &str {
    if name.is_empty() { UNNAMED } else { name }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::protocol::{position::Position, run::Serial, verbatim::Cutter};

    fn cut(text: &[u8], offset: usize, packet: usize) -> Vec<Uploaded> {
        let mut cutter = Cutter::new(64, offset as u64, true);
        let events = text[offset..].chunks(packet).flat_map(|piece| {
            cutter.push(Some(piece));
            Vec::from_iter(std::iter::from_fn(|| cutter.next().unwrap()))
        });
        events.collect()
    }

    /// What is new in `repeat`, which begins at `offset`.
    fn new_text(stored: &[Uploaded], offset: usize, mut repeat: Vec<Uploaded>) -> Result<String, Conflict> {
        let end = stored.last().and_then(|last| last.reach).unwrap_or(0);
        let (mut comparison, mut start) = (Comparison { left: offset as u64..end, compared: None }, 0);
        for uploaded in stored {
            let (mut event, end) =
                (Event::new(Position::bare(1), "t", None, uploaded.data.as_bytes()), uploaded.reach.unwrap());
            event.set_serial(Some(Serial {
                bytes: Some((std::mem::replace(&mut start, end), end)),
                ..Serial::default()
            }));
            // One at a time, as a slow sender's would come.
            while !repeat.is_empty() && comparison.left.start < end {
                let used = comparison.take(&event, &mut repeat[..1])?;
                repeat.drain(..used);
            }
        }
        Ok(repeat.into_iter().map(|event| event.data).collect())
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn text_is_compared_however_either_side_was_cut(
            [skipped, repeated, new] in ["[aé€\r]{0,9}", "[aé€\r]{1,9}", "[aé€\r]{0,9}"],
            packets in [1_usize..12, 1_usize..12],
        ) {
            let stored = cut(format!("{skipped}{repeated}").as_bytes(), 0, packets[0]);
            let repeat = |text: &str| new_text(&stored, skipped.len(), cut(text.as_bytes(), skipped.len(), packets[1]));
            prop_assert_eq!(repeat(&format!("{skipped}{repeated}{new}")), Ok(new.clone()));
            let changed = &repeated[..repeated.floor_char_boundary(repeated.len() - 1)];
            let is_refused = matches!(repeat(&format!("{skipped}{changed}x{new}")), Err(Conflict::Differs(_)));
            prop_assert!(is_refused);
        }
    }

    #[test]
    fn bytes_that_are_no_text_may_be_repeated_too() {
        let stored = cut(b"caf\xe9 au", 0, 6);
        assert_eq!(new_text(&stored, 0, cut(b"caf\xe9 au lait", 0, 5)), Ok(" lait".to_owned()));
    }
}
