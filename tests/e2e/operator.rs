//! `tidegate operator` against a real API server, with the namespaced rights that the manual lists.

mod election;
mod lifecycle;
mod limits;
mod namespaces;
mod outdated;
mod quota_resource;
mod quotas;
mod repair;
mod replicas;
mod schema;
mod secrets;
pub mod stage;
mod stalls;
mod start;
mod tenants;
