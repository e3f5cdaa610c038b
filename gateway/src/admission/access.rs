//! Who may read a channel, and which of its topics.

pub mod callback;
mod claims;
mod credentials;
mod digest;
mod explain;
mod gate;
mod grants;
mod info;
pub mod jwks;
pub mod jws;
mod key;
mod outbound;
mod principal;
mod revocations;
mod token;
mod trail;
mod verified;

pub use self::{
    credentials::{Ambient, Carrier, Credentials, Login},
    explain::{Explanation, explain},
    gate::Gate,
    info::Info,
    jwks::KeySets,
    principal::{Authorization, Principal},
    revocations::{RevocationStore, Revocations, Revoked, Unwritten, Watch},
    token::{MOST_TOKEN_BYTES, TOO_LONG},
};
