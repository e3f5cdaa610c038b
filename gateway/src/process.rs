//! What the process has one of.

pub mod clock;
pub mod descriptors;
pub mod log_allowance;
pub mod memory;
pub mod panic;
pub mod socket_buffers;
pub mod trace;
