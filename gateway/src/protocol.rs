//! The wire's forms, as docs/reference/http.md gives them. Nothing here does I/O, and nothing elsewhere writes a frame.

pub mod control_event;
pub mod encoding;
pub mod ending;
pub mod event;
pub mod filter;
pub mod label;
pub mod poll_answer;
pub mod position;
pub mod query;
pub mod refusal;
pub mod request;
pub mod run;
pub mod shared;
pub mod upload;
pub mod verbatim;
