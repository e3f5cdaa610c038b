//! What the quiet namespace has asked for, how long each took, and what it was refused.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::meter::{Figure, Figures};

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Request {
    Publish,
    Poll,
    Subscribe,
    Snapshot,
    Revoke,
    Probe,
}

#[derive(Default)]
pub struct Record {
    /// Those that were refused too, with the time until that was known.
    pub requests: Vec<(Request, Range<Instant>)>,
    pub refused: BTreeMap<String, u64>,
    /// A time that counts in no latency.
    pub pause: Option<Range<Instant>>,
}

impl Record {
    pub fn refuse(&mut self, cause: String) {
        *self.refused.entry(cause).or_default() += 1;
    }

    pub fn refusals(&self) -> u64 {
        self.refused.values().sum()
    }

    pub fn figures(&self) -> Result<Figures> {
        let p99 = self.p99_ms(|_| true).context("the quiet namespace made no request")?;
        Ok(Figures::from([(Figure::P99Ms, p99), (Figure::Refusals, self.refusals() as f64)]))
    }

    fn latency(&self, time: &Range<Instant>) -> Duration {
        let paused = self.pause.as_ref().map(|pause| pause.end.min(time.end) - pause.start.max(time.start));
        time.end - time.start - paused.unwrap_or_default()
    }

    fn p99_ms(&self, counts: impl Fn(Request) -> bool) -> Option<f64> {
        let requests = self.requests.iter().filter(|(request, _)| counts(*request));
        let mut latencies = Vec::from_iter(requests.map(|(_, time)| self.latency(time)));
        latencies.sort_unstable();
        Some(latencies.get((latencies.len() * 99).div_ceil(100).checked_sub(1)?)?.as_secs_f64() * 1e3)
    }
}

impl fmt::Display for Record {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        use Request::*;
        write!(formatter, "{} requests; ms at p99:", self.requests.len())?;
        for kind in [Publish, Poll, Subscribe, Snapshot, Revoke, Probe] {
            write!(formatter, " {kind:?} {:.1}", self.p99_ms(|request| request == kind).unwrap_or(f64::NAN))?;
        }
        self.refused
            .iter()
            .take(8)
            .try_for_each(|(cause, count)| write!(formatter, "\n               {count}× {cause}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_part_of_a_request_that_lies_in_the_pause_is_left_out() {
        let zero = Instant::now();
        let ms = |from, to| zero + Duration::from_millis(from)..zero + Duration::from_millis(to);
        let record = Record { pause: Some(ms(100, 3100)), ..Record::default() };
        let latencies = [ms(10, 30), ms(90, 3150), ms(3200, 3270)].map(|time| record.latency(&time).as_millis());
        assert_eq!(latencies, [20, 60, 70]);
    }

    #[test]
    fn p99_passes_over_the_slowest_hundredth_alone() {
        let zero = Instant::now();
        let requests = (1..=200).rev().map(|ms| (Request::Poll, zero..zero + Duration::from_millis(ms))).collect();
        assert_eq!(Record { requests, ..Record::default() }.figures().unwrap()[&Figure::P99Ms], 198.0);
        assert!(Record::default().figures().is_err());
    }
}
