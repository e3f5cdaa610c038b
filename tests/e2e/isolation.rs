//! What one namespace, or a stranger, can and can't do to the others.

mod credentials;
mod key_sets;
mod memory;
mod nats_buffers;
mod nats_connections;
mod nats_memory;
mod nats_time;
mod pools;
mod rates;
mod reads;
mod revocations;
mod runs;
mod strangers;
mod time;
