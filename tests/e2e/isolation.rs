//! What one namespace, or a stranger, can and can't do to the others.

mod credentials;
mod memory;
mod nats_connections;
mod nats_memory;
mod pools;
mod rates;
mod reads;
mod revocations;
mod strangers;
mod time;
