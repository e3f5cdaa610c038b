//! Holds those who publish, upload or revoke to the channel's static tokens. No I/O.

use tidegate_core::{
    channel::{Access, ChannelConfig},
    secret::TokenHash,
};

use super::need::{Action, Caller};
use crate::protocol::refusal::{Kind, Reconnect, Refusal};

/// A publish token may also revoke.
pub fn allows(config: &ChannelConfig, action: Action, caller: &dyn Caller) -> bool {
    let has_one = |tokens: &Option<Vec<TokenHash>>| tokens.as_ref().is_some_and(|tokens| caller.offers_one_of(tokens));
    has_one(&config.publish_tokens) || action == Action::Revoke && has_one(&config.revoke_tokens)
}

/// Tells a caller that isn't [allowed](allows) why.
pub fn refusal(config: &ChannelConfig, action: Action, caller: &dyn Caller) -> Refusal {
    let as_publisher = publisher_refusal(config, caller);
    let cause = match &config.revoke_tokens {
        _ if action != Action::Revoke => return as_publisher,
        None if config.publish_tokens.is_some() => return as_publisher,
        None => return Kind::Forbidden.because("nobody may revoke: the channel's spec has no revoke or publish token"),
        _ if matches!(as_publisher.kind, Kind::Passing(_)) => return as_publisher,
        Some(tokens) if tokens.is_empty() => "the channel has no revoke token: its Secret is missing or empty",
        _ if caller.offers_a_token().unwrap_or(false) => "the revoke token is wrong",
        _ => "revoking needs the channel's revoke token: send it as Authorization: Bearer",
    };
    Kind::Unauthorized.because(cause)
}

fn publisher_refusal(config: &ChannelConfig, caller: &dyn Caller) -> Refusal {
    let Some(tokens) = &config.publish_tokens else {
        return Kind::Forbidden.because(match config.subscriber_publishing {
            None => "the channel takes no HTTP publishing: its spec has no publish",
            Some(_) => "this needs a publish token, and the channel's spec has no publish.tokenSecretRef",
        });
    };
    if tokens.is_empty() && config.access == Access::Closed {
        return Reconnect::Unavailable.because("the channel is not served for now: its status says why");
    }
    Kind::Unauthorized.because(match caller.offers_a_token() {
        Err(refusal) => return refusal,
        _ if tokens.is_empty() => "the channel has no publish token: its Secret is missing or empty",
        Ok(true) => "the publish token is wrong",
        Ok(false) => {
            "publishing needs the channel's publish token: send it as Authorization: Bearer, \
            as a Basic password or as the token parameter"
        }
    })
}
