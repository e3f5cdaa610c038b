//! End-to-end tests: the built binary against real servers, on free loopback ports.

#![allow(clippy::unwrap_used)]

pub mod rig;

mod access;
mod callback;
mod chart;
mod commands;
mod compatibility;
mod dev;
mod faults;
mod gaps;
mod hosted;
mod isolation;
mod layers;
mod leaf;
mod logins;
mod manifests;
mod observability;
mod operator;
mod overload;
mod packaging;
mod poll;
mod presence;
mod proxies;
mod publish;
mod recovery;
mod replicated;
mod requests;
mod resume;
mod rollout;
mod runs;
mod shared;
mod starvation;
mod subscribe;
mod subscriber_publishing;
mod transient;
mod transport;
mod versions;
