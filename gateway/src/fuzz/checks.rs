//! What the checks of all parsers use.

use crate::protocol::refusal::Refusal;

/// A refusal must be the caller's fault, and say why in a few lines.
pub fn accepted<T>(outcome: Result<T, Refusal>) -> Option<T> {
    let check = |refusal: &Refusal| {
        assert!(refusal.kind.status().is_client_error() && (1..1000).contains(&refusal.detail.len()), "{refusal:?}");
    };
    outcome.inspect_err(check).ok()
}

/// The first line, and the rest.
pub fn first_line(input: &[u8]) -> (&[u8], &[u8]) {
    memchr::memchr(b'\n', input).map_or((input, &[]), |end| (&input[..end], &input[end + 1..]))
}
