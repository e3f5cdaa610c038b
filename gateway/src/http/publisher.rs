//! Whether a request has the channel's publish token. Many senders can set nothing but a URL.

use std::{borrow::Cow, sync::Arc};

use actix_web::{
    HttpRequest,
    http::{Method, header},
};
use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use percent_encoding::percent_decode_str;
use tidegate_core::{channel::Access, secret::TokenHash};

use super::{Call, caller, subscribe};
use crate::{
    admission::drain,
    protocol::{
        control_event::{Ending, Reconnect},
        query::Query,
        refusal::{Kind, Refusal},
    },
};

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// What a request's token must go on allowing.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Publish,
    Upload,
    Revoke,
}

impl Call<'_> {
    /// Checks the publish token. The gateway doesn't exit while the result is held.
    pub(super) fn authorize_publisher(&self) -> Result<drain::Request<'_>, Refusal> {
        let refuse = |kind: Kind, cause| match subscribe::is_accepted(self.request) {
            true => kind.because(format_args!("{cause}. To subscribe by POST, send no body")),
            false => kind.because(cause),
        };
        let Some(tokens) = &self.terms.config.publish_tokens else {
            return Err(refuse(Kind::Forbidden, "the channel takes no HTTP publishing: its spec has no publish"));
        };
        if self.has_publish_token() {
            return self.hold_open();
        }
        if tokens.is_empty() && self.terms.config.access == Access::Closed {
            return Err(Reconnect::Unavailable.because("the channel is not served for now: its status says why"));
        }
        caller::bearer(self.request)?;
        let cause = match offered(self.request).next() {
            _ if tokens.is_empty() => "the channel has no publish token: its Secret is missing or empty",
            Some(_) => "the publish token is wrong",
            None => {
                "publishing needs the channel's publish token: send it as Authorization: Bearer, \
                as a Basic password or as the token parameter"
            }
        };
        Err(refuse(Kind::Unauthorized, cause))
    }

    pub(super) fn has_publish_token(&self) -> bool {
        let tokens = self.terms.config.publish_tokens.as_ref();
        *self.is_publisher.get_or_init(|| tokens.is_some_and(|tokens| self.offers_one_of(tokens)))
    }

    pub(super) fn has_revoke_token(&self) -> bool {
        self.terms.config.revoke_tokens.as_ref().is_some_and(|tokens| self.offers_one_of(tokens))
    }

    /// Checks a request that was authorized against the channel as it is now. Call it once the body has arrived.
    pub(super) fn confirm(&self, need: Need) -> Result<(), Refusal> {
        let terms = self.channel.terms.load();
        if Arc::ptr_eq(&terms, &self.terms) && terms.retired.is_none() {
            return Ok(());
        }
        let config = &terms.config;
        let is_among = |tokens: &Option<Vec<_>>| tokens.as_ref().is_some_and(|tokens| self.offers_one_of(tokens));
        let cause = match terms.retired {
            Some(Ending::ChannelDeleted) => "the channel was deleted",
            Some(_) => return Err(Reconnect::Unavailable.because("the channel has moved to another stream")),
            None if need == Need::Upload && config.runs.is_none() => "runs was taken out of the channel's spec",
            None if is_among(&config.publish_tokens) => return Ok(()),
            None if need == Need::Revoke && is_among(&config.revoke_tokens) => return Ok(()),
            None if need != Need::Revoke && config.publish_tokens.is_none() => {
                "publish was taken out of the channel's spec"
            }
            None => "the token was withdrawn",
        };
        Err(Kind::Unauthorized.because(format_args!("{cause} while this request was under way")))
    }

    /// Ends when an edit of the channel takes away what the request needs.
    pub(super) async fn withdrawal(&self, need: Need) -> Refusal {
        loop {
            let edited = self.channel.edited.notified();
            if let Err(refusal) = self.confirm(need) {
                return refusal;
            }
            edited.await;
        }
    }

    fn offers_one_of(&self, tokens: &[TokenHash]) -> bool {
        offered(self.request).any(|token| tokens.contains(&TokenHash::of(&token)))
    }

    /// Keeps the gateway from exiting, unless it is about to.
    pub(super) fn hold_open(&self) -> Result<drain::Request<'_>, Refusal> {
        let request = self.state().drain.request();
        match self.state().drain.closing.is_cancelled() {
            true => Err(Reconnect::Draining.because("this gateway is shutting down, and stored nothing")),
            false => Ok(request),
        }
    }
}

/// All that may be the token. A sender, or a proxy, may fill `Authorization` with a login of its own.
pub fn offered(request: &HttpRequest) -> impl Iterator<Item = Cow<'_, [u8]>> {
    let bearer = caller::bearer(request).ok().flatten().map(Cow::Borrowed);
    let basic = std::iter::once_with(|| basic(request)).flatten().map(Cow::Owned);
    let parameter = std::iter::once_with(|| Query(request.query_string()).as_written("token").last()).flatten();
    // A `+` is a space from a library, and itself from a person who pasted base64 into a URL.
    let readings = parameter.flat_map(|text| {
        let spaced: Vec<u8> = percent_decode_str(&text.replace('+', " ")).collect();
        [percent_decode_str(text).into(), Cow::Owned(spaced)]
    });
    bearer.into_iter().chain(basic).chain(readings).filter(|token| !token.is_empty())
}

/// The password, or the user of `https://TOKEN@host`.
fn basic(request: &HttpRequest) -> Option<Vec<u8>> {
    let (scheme, login) = request.headers().get(header::AUTHORIZATION)?.as_bytes().split_at_checked(6)?;
    let login = scheme.eq_ignore_ascii_case(b"basic ").then(|| BASE64.decode(login.trim_ascii()).ok())??;
    let mut parts = login.splitn(2, |byte| *byte == b':').map(<[u8]>::trim_ascii);
    let (user, password) = (parts.next()?, parts.next().unwrap_or_default());
    Some(if password.is_empty() { user } else { password }.to_vec())
}

/// Some senders keep a URL's password back until they are asked for Basic. A browser, whose POSTs all have an
/// `Origin`, would ask its user instead.
pub fn may_await_challenge(request: &HttpRequest) -> bool {
    request.method() == Method::POST
        && !request.headers().contains_key(header::ORIGIN)
        && offered(request).next().is_none()
}
