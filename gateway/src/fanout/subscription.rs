//! What a connection reads: its place in a channel, and its permit for that.

use super::groups::Membership;
use crate::{admission::Permit, feed::Cursor, presence::Attendance, protocol::refusal::Reconnect};

/// Numbers a read. As bytes it needs no alignment, which keeps an open stream within 256 bytes.
pub type Ticket = [u8; 4];

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// Served by its group's rounds.
    Live,
    /// Not in step, and waiting: for its link, or for the next tick after a failure.
    Paused,
    /// In the queue for a read of the feed.
    Behind,
    /// Only the read with this ticket counts.
    Reading(Ticket),
    /// Its connection has had its last words.
    Ended,
}

pub struct Subscription {
    /// The key of its channel's audience.
    pub audience: u32,
    pub membership: Membership,
    pub cursor: Cursor,
    pub phase: Phase,
    /// Ticks for which it has been behind, and hasn't moved.
    pub hungry_ticks: u8,
    pub permit: Permit,
    /// The audience's count of changes when it was last reviewed.
    pub reviewed: u32,
    pub attendance: Option<Box<Attendance>>,
    /// When it must end, on the steady clock, and why.
    pub deadline: u64,
    pub deadline_reason: Reconnect,
}

impl Subscription {
    pub fn new(audience: u32, membership: Membership, cursor: Cursor, permit: Permit) -> Self {
        Self {
            audience,
            membership,
            cursor,
            phase: Phase::Paused,
            hungry_ticks: 0,
            permit,
            reviewed: 0,
            attendance: None,
            deadline: u64::MAX,
            deadline_reason: Reconnect::MaxAge,
        }
    }
}
