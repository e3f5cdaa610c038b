//! Positions in a channel, and their ids. `log/judgement.rs` decides whether a reader can go on from one.

use std::{fmt, str::FromStr};

use crate::protocol::run::suffix;

/// A sequence, and the time in microseconds that tells this stream's event from any other that has
/// had the same sequence. A time of zero is unknown: the id was a bare sequence.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Position {
    pub sequence: u64,
    pub time: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gap {
    Expired,
    Reset,
    Unknown,
}

impl Gap {
    pub const ALL: [Self; 3] = [Self::Expired, Self::Reset, Self::Unknown];

    pub fn reason(self) -> &'static str {
        match self {
            Self::Expired => "expired",
            Self::Reset => "reset",
            Self::Unknown => "unknown",
        }
    }
}

impl Position {
    pub fn bare(sequence: u64) -> Self {
        Self { sequence, time: 0 }
    }
}

/// `41-hp2x9k3a7c`: the sequence, and the time in base 36. Browsers hold these, so the form is fixed.
impl fmt::Display for Position {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.sequence)?;
        let (mut tag, mut start, mut time) = ([b'-'; 14], 14, self.time);
        while time > 0 {
            start -= 1;
            tag[start] = b"0123456789abcdefghijklmnopqrstuvwxyz"[(time % 36) as usize];
            time /= 36;
        }
        match self.time {
            0 => Ok(()),
            _ => out.write_str(str::from_utf8(&tag[start - 1..]).map_err(|_| fmt::Error)?),
        }
    }
}

impl FromStr for Position {
    type Err = Gap;

    fn from_str(id: &str) -> Result<Self, Gap> {
        // `from_str_radix` alone would take a sign and capitals.
        let number = |text: &str, radix| {
            let plain = text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'z'));
            u64::from_str_radix(text, radix).ok().filter(|_| plain).ok_or(Gap::Unknown)
        };
        let id = suffix::split(id).0;
        match id.split_once('-') {
            None => number(id, 10).map(Self::bare),
            Some((sequence, tag)) => match number(tag, 36)? {
                0 => Err(Gap::Unknown),
                time => Ok(Self { sequence: number(sequence, 10)?, time }),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn ids_keep_their_form() {
        assert_eq!("41-zz".parse(), Ok(Position { sequence: 41, time: 1295 }));
        for id in ["", "-", "41-", "-a", "+4", "4-0", "4-A", "4-a-b", "x", "99999999999999999999", "4-zzzzzzzzzzzzzz"] {
            assert_eq!(id.parse::<Position>(), Err(Gap::Unknown), "{id}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn an_id_reads_back_as_its_position(sequence: u64, time in prop_oneof![Just(0), Just(u64::MAX), any::<u64>()]) {
            let position = Position { sequence, time };
            prop_assert_eq!(position.to_string().parse(), Ok(position));
        }
    }
}
