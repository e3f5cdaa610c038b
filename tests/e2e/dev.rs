//! `tidegate dev`: following files, and running a nats-server of its own.

mod files;
mod quotas;
mod server;
