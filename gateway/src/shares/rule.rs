//! The one rule for every resource. No I/O, and no state.
//!
//! A namespace may hold five sixths of what the others leave. So the last of a pool is never one namespace's, and as a
//! pool fills, its largest holder is the first to be over the line. In a pool of 600, a namespace alone may hold 500.
//! Once a second one holds 60, the first may hold 450.

/// What would be held if a request were granted.
#[derive(Clone, Copy, Debug)]
pub struct Holdings {
    pub all: usize,
    pub namespace: usize,
    pub channel: usize,
}

/// Whom the holder must leave something to.
#[derive(Clone, Copy, Debug)]
pub struct Company {
    pub has_neighbours: bool,
    pub has_siblings: bool,
    pub spares_siblings: bool,
}

/// Which limit a request would pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Excess {
    Gateway,
    Namespace,
    Channel,
}

pub fn judge(capacity: usize, held: Holdings, company: Company) -> Result<(), Excess> {
    if held.all > capacity {
        return Err(Excess::Gateway);
    }
    let mut for_namespace = capacity - (held.all - held.namespace);
    if company.has_neighbours {
        for_namespace = all_but(for_namespace, 6, true);
    }
    if held.namespace > for_namespace {
        return Err(Excess::Namespace);
    }
    let mut for_channel = for_namespace - (held.namespace - held.channel);
    if company.has_siblings && (company.has_neighbours || company.spares_siblings) {
        // Five sixths of this is the 80% that one channel of many can still take.
        for_channel = all_but(for_channel, 25, company.spares_siblings);
    }
    if held.channel > for_channel { Err(Excess::Channel) } else { Ok(()) }
}

/// `available` less one part in `parts`. The very last unit goes to whoever holds none, or nobody could ever use it.
fn all_but(available: usize, parts: usize, leaves_one: bool) -> usize {
    available - (available / parts).max(usize::from(leaves_one && available > 1))
}

/// How much to take from each of `holdings` to free `amount`: from the largest, until it is level with the next.
pub fn level(holdings: &[usize], amount: usize) -> Vec<usize> {
    let above = |line: usize| holdings.iter().map(move |held| held.saturating_sub(line));
    // The highest line that frees enough.
    let (mut low, mut high) = (0, holdings.iter().copied().max().unwrap_or(0));
    while low < high {
        let line = high - (high - low) / 2;
        if above(line).sum::<usize>() >= amount { low = line } else { high = line - 1 }
    }
    above(low).collect()
}
