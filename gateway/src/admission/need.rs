//! What a caller wants of a channel, and what it has brought to be allowed that.

use tidegate_core::{secret::TokenHash, topic::Pattern};

use super::access::{Credentials, Gate, Login, callback::App};
use crate::protocol::{filter::Filter, refusal::Refusal};

#[derive(Clone, Copy)]
pub enum Need<'a> {
    Read {
        /// With none, the reader wants all that it may read.
        asked: &'a [Pattern],
        filter: &'a Filter,
    },
    /// A writer keeps no principal, so its tokens are looked at again for each check.
    Write(Action, &'a dyn Caller),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Publish,
    Upload,
    Revoke,
}

/// A request's credentials. Which of them count depends on the channel, so they are read on demand.
pub trait Caller {
    /// A reader's JWT, from wherever the gate takes one.
    fn credentials(&self, gate: &Gate) -> Result<Option<Credentials>, Refusal>;

    /// What the app is to be shown of a reader.
    fn login(&self, app: &App) -> Result<Login, Refusal>;

    fn offers_one_of(&self, tokens: &[TokenHash]) -> bool;

    /// Whether it has brought anything that could be a writer's token. It fails for one that is too long.
    fn offers_a_token(&self) -> Result<bool, Refusal>;
}
