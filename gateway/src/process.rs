//! What the process has one of.

pub mod clock;
pub mod descriptors;
pub mod in_use;
pub mod log_allowance;
pub mod memory;
pub mod panic;
pub mod signal;
pub mod socket_buffers;
pub mod trace;
