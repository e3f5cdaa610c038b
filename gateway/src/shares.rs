//! Fair shares of everything that namespaces have in common. docs/reference/isolation.md tells what users see of it.
//!
//! Each channel has an [`Account`], and takes what it needs through that. A [`Resource`] is something that can be
//! counted, and has a `pool` that holds every namespace to one `rule`. Workers' time is dealt out by the `scheduler`,
//! and NATS's in `steps`.

mod account;
pub mod cadence;
mod eviction;
mod namespace;
mod pool;
mod resource;
mod rule;
mod scheduler;
mod steps;
#[cfg(test)]
mod tests;
mod traffic;

pub use self::{
    account::{Account, Held, Shares},
    namespace::{Namespace, Usage},
    resource::Resource,
    scheduler::{QueuePlace, Standing, is_time_to_yield, pace, promote, run_rounds},
    steps::Step,
};
