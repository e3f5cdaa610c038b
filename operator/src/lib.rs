//! Turns SseChannels into streams and catalog entries. Internal to Tidegate: no stable API.
//!
//! [`Provisioner`] knows no Kubernetes client, and `tidegate dev` runs it on files. [`controller`] runs it on a cluster.

mod callbacks;
mod catalog;
pub mod controller;
mod entry;
mod pages;
pub mod passwords;
mod problem;
mod provisioner;
mod quota;
mod roll;
mod stream;
mod tenant;
mod upkeep;

pub use self::{
    callbacks::Callbacks,
    catalog::Writer,
    entry::{Lookup, access, foresee, secrets_among},
    problem::Problem,
    provisioner::{AllowedSource, Outcome, Provisioner, Settings, Sources},
    quota::{Declared, Quotas, foresee_excess, quotas_among},
    tenant::Tenant,
    upkeep::{Notice, Notices},
};
