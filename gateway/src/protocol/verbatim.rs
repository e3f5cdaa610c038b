//! Cuts an upload with `split=none` into events: whatever has come, up to the last whole character.

use super::upload::{Fault, Uploaded};

pub struct Cutter {
    limit: usize,
    bytes: Vec<u8>,
    /// How many of `bytes` are in events already.
    read: usize,
    /// How many bytes the run has before those that are left.
    reach: u64,
    is_over: bool,
    /// No request follows this one, so a character that it leaves unfinished is broken.
    is_last: bool,
}

impl Cutter {
    pub fn new(limit: usize, offset: u64, is_last: bool) -> Self {
        Self { limit, bytes: Vec::new(), read: 0, reach: offset, is_over: false, is_last }
    }

    /// `None` is the body's end.
    pub fn push(&mut self, piece: Option<&[u8]>) {
        self.bytes.extend(piece.unwrap_or_default());
        self.is_over = piece.is_none();
    }

    /// Bytes that aren't UTF-8 become U+FFFD, and count as the bytes that they were.
    pub fn next(&mut self) -> Result<Option<Uploaded>, Fault> {
        match (self.reach, &*self.bytes) {
            (0, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) => return Err(Fault::NotUtf8),
            (0, [0xff | 0xfe]) if !self.is_over => return Ok(None),
            _ => {}
        }
        let (mut data, start, mut is_full) = (String::new(), self.read, false);
        // No event takes more than this, so the rest needn't be looked at again for each.
        let end = self.bytes.len().min(start + self.limit + 4);
        for chunk in self.bytes[start..end].utf8_chunks() {
            let (valid, invalid) = (chunk.valid(), chunk.invalid());
            let fitting = &valid[..valid.floor_char_boundary(self.limit - data.len())];
            data += fitting;
            self.read += fitting.len();
            let may_go_on = self.read + invalid.len() == self.bytes.len()
                && !(self.is_over && self.is_last)
                && str::from_utf8(invalid).is_err_and(|error| error.error_len().is_none());
            let is_broken = !invalid.is_empty() && !may_go_on;
            is_full = fitting != valid || is_broken && data.len() + char::REPLACEMENT_CHARACTER.len_utf8() > self.limit;
            if is_full || !is_broken {
                break;
            }
            data.push(char::REPLACEMENT_CHARACTER);
            self.read += invalid.len();
        }
        if data.is_empty() {
            (self.bytes, self.read) = (self.bytes[self.read..].to_vec(), 0);
            return if is_full { Err(Fault::TooLarge) } else { Ok(None) };
        }
        self.reach = self.reach.saturating_add((self.read - start) as u64);
        Ok(Some(Uploaded { name: String::new(), data, reach: Some(self.reach) }))
    }

    pub fn held(&self) -> usize {
        self.bytes.len()
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    /// The events' data, joined, and the last one's reach.
    fn cut(mut cutter: Cutter, body: &[u8], packet: usize) -> (String, u64) {
        let (mut text, mut reach) = (String::new(), cutter.reach);
        for piece in body.chunks(packet).map(Some).chain([None]) {
            cutter.push(piece);
            while let Some(event) = cutter.next().unwrap() {
                assert!((1..=cutter.limit).contains(&event.data.len()));
                (text, reach) = (text + &event.data, event.reach.unwrap());
            }
            assert!(cutter.held() < 4);
        }
        (text, reach)
    }

    #[test]
    fn a_character_that_a_body_leaves_unfinished_is_left_to_the_next_request() {
        assert_eq!(cut(Cutter::new(9, 10, false), b"a\r\xe2\x82", 9), ("a\r".to_owned(), 12));
        assert_eq!(cut(Cutter::new(9, 10, true), b"a\r\xe2\x82", 9), ("a\r\u{fffd}".to_owned(), 14));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn the_events_join_to_the_body_however_it_was_cut(
            parts in vec(prop_oneof!["(\r|\n|\u{feff}|\\PC){1,4}".prop_map(String::into_bytes), vec(0x80..=0xff_u8, 1..3)], 0..12),
            limit in 4_usize..20,
            packet in 1_usize..40,
        ) {
            let body = parts.concat();
            let meant = (String::from_utf8_lossy(&body).into_owned(), 7 + body.len() as u64);
            prop_assert_eq!(cut(Cutter::new(limit, 7, true), &body, packet), meant);
        }
    }
}
