//! Event names and idempotency keys that a caller has chosen.

use tidegate_core::{text::quoted, topic};

use super::refusal::{Kind, Refusal};

pub fn check_name(name: &str) -> Result<(), Refusal> {
    check_label("event name", name)
}

/// Text that must survive both a NATS header and an SSE line unchanged.
pub fn check_label(what: &str, name: &str) -> Result<(), Refusal> {
    let fault = match name {
        "" => "is empty",
        _ if name.len() > topic::MAX_BYTES => "is longer than the limit of 255 bytes",
        _ if name.contains(char::is_control) => "has a control character",
        _ if name.trim() != name => "starts or ends with whitespace",
        _ => return Ok(()),
    };
    Err(Kind::BadRequest.because(format_args!("{what} {} {fault}", quoted(name))))
}
