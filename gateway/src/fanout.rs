//! Gives feeds' events to one worker's connections, in as few writes as it can.
//!
//! A socket write costs more than everything else here together. So a subscriber has no queue, task or timer of its
//! own: it is a cursor, and when its turn comes it gets all that it lacks in one write. An idle gateway gives it a turn
//! at once. On a busy one turns come more rarely and carry more.
//!
//! | what | has |
//! |---|---|
//! | the `worker` | its connections, its audiences, and the one `timer` |
//! | a `connection` | a link, a seat and a heartbeat |
//! | its `subscription` | a cursor in one channel, and the permit to read that |
//! | an `audience` | the keys of one channel's subscriptions, in `groups`, and a task that works for them |
//!
//! That task takes a `turn` at a time, in its namespace's share of the worker. Each kind of work in a turn has a file:
//! `sweep` for live events, `catch_up` for the others, `attend` for connections, `eviction`, and `transient`.
//!
//! Each subscription of a shared connection is a connection of its own here. Only its link knows better.

mod attend;
mod audience;
mod busy;
mod catch_up;
mod conditions;
mod connection;
mod connections;
mod deliver;
mod eviction;
mod groups;
mod leave;
mod presence;
mod progress;
mod read_queue;
mod renewal;
mod review;
mod starved;
mod subscription;
mod sweep;
mod timer;
mod transient;
mod transient_queue;
mod turn;
mod wakers;
mod worker;

pub use self::{
    connection::NewConnection,
    worker::{Fanout, NewSubscription},
};
