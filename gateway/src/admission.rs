//! Who gets in: by their token, by the room that is left, and by whether the gateway is on its way out.

pub mod access;
pub mod backlog;
pub mod drain;
pub mod headroom;
pub mod limits;
pub mod quota;
