//! What one namespace, or a stranger, can and can't do to the others.

mod nats_connections;
mod nats_memory;
mod pools;
