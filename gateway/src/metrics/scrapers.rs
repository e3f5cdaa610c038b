//! What each Prometheus has been shown, so that it misses neither a gateway's first counts nor its last.
//!
//! `rate()` takes a series' first sample for its starting point, and a new gateway gets its burst of subscribers before
//! it is first scraped. So a scraper is first shown counts as they began, at zero, and from its next scrape as they
//! are.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// A newcomer to an older gateway is a Prometheus that has moved or been installed. Zeros would show it a false burst.
const YOUTH: Duration = Duration::from_secs(180);
/// Longer than `YOUTH`, so that no scraper is shown zeros twice.
const REMEMBERED: Duration = Duration::from_secs(300);
const MOST_SCRAPERS: usize = 32;

pub struct Scrapers {
    start: Instant,
    known: Mutex<HashMap<IpAddr, Scraper>>,
}

struct Scraper {
    last_scrape: Instant,
    shown: HashSet<String>,
    /// Its last scrape had zeros in place of some counts.
    is_owed: bool,
}

impl Default for Scrapers {
    fn default() -> Self {
        Self { start: Instant::now(), known: Mutex::default() }
    }
}

impl Scrapers {
    /// Notes a scrape of these channels' counts, and gives those that it is to see at zero.
    pub fn scrape(&self, address: IpAddr, channels: HashSet<String>, now: Instant) -> HashSet<String> {
        let mut known = self.known.lock();
        known.retain(|_, scraper| now - scraper.last_scrape < REMEMBERED);
        let new = match known.get(&address) {
            Some(scraper) => &channels - &scraper.shown,
            None if known.len() >= MOST_SCRAPERS => return HashSet::new(),
            None if now - self.start < YOUTH => channels.clone(),
            None => HashSet::new(),
        };
        known.insert(address, Scraper { last_scrape: now, shown: channels, is_owed: !new.is_empty() });
        new
    }

    /// How many scrapers have yet to see all that was counted by then.
    pub fn unaware_of(&self, moment: Instant) -> usize {
        let known = self.known.lock();
        let recent = known.values().filter(|scraper| moment.duration_since(scraper.last_scrape) < REMEMBERED);
        recent.filter(|scraper| scraper.is_owed || scraper.last_scrape < moment).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn zeros(scrapers: &Scrapers, host: u8, second: u64, channels: &str) -> String {
        let (channels, now) = (channels.chars().map(String::from).collect(), at(scrapers, second));
        let mut new: Vec<_> = scrapers.scrape([192, 0, 2, host].into(), channels, now).into_iter().collect();
        new.sort();
        new.concat()
    }

    fn at(scrapers: &Scrapers, second: u64) -> Instant {
        scrapers.start + Duration::from_secs(second)
    }

    #[test]
    fn each_scraper_sees_a_channel_at_zero_once() {
        let scrapers = Scrapers::default();
        assert_eq!(zeros(&scrapers, 1, 10, "a"), "a");
        assert_eq!(zeros(&scrapers, 2, 20, "ab"), "ab");
        assert_eq!(zeros(&scrapers, 1, 40, "ab"), "b");
        assert_eq!(zeros(&scrapers, 1, 300, "ab"), "");
        assert_eq!(zeros(&scrapers, 1, 330, "abc"), "c");
    }

    #[test]
    fn a_scraper_that_moves_or_returns_or_is_one_too_many_sees_no_false_reset() {
        let scrapers = Scrapers::default();
        (0..32).for_each(|host| drop(zeros(&scrapers, host, 10, "a")));
        assert_eq!(zeros(&scrapers, 99, 10, "a"), "");
        assert_eq!(zeros(&scrapers, 1, 400, "a"), "");
        assert_eq!(zeros(&scrapers, 100, 400, "a"), "");
    }

    #[test]
    fn a_last_scrape_counts_only_if_it_held_nothing_back() {
        let scrapers = Scrapers::default();
        let unaware = |second| scrapers.unaware_of(at(&scrapers, second));
        assert_eq!(unaware(15), 0);
        for (second, channels, left) in [(10, "a", 1), (20, "ab", 1), (30, "ab", 0)] {
            zeros(&scrapers, 1, second, channels);
            assert_eq!(unaware(15), left);
        }
        assert_eq!([unaware(31), unaware(400)], [1, 0]);
    }
}
