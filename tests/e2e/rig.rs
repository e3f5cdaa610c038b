//! What the tests start and how they talk to it.

pub mod app;
pub mod authority;
pub mod cluster;
pub mod gateway;
pub mod issuer;
pub mod named;
pub mod nats;
pub mod nats_account;
pub mod nats_cluster;
pub mod network;
pub mod process;
pub mod proxy;
pub mod released;
pub mod seed;
pub mod shared;
pub mod site;
pub mod socket;
pub mod source;
pub mod sse;
pub mod tenants;
pub mod upload;
pub mod wait;

pub use self::{
    cluster::Cluster,
    gateway::{Gateway, http},
    nats::NatsServer,
    process::{Process, free_port, repository, tidegate},
    released::Released,
    site::{ANONYMOUS, Site, TOKEN},
    sse::{Event, EventStream},
    wait::{DEADLINE, eventually, within},
};
