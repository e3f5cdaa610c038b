//! Where a request may carry a writer's token. Many senders can set nothing but a URL.

use std::borrow::Cow;

use actix_web::{
    HttpRequest,
    http::{Method, header},
};
use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use percent_encoding::percent_decode_str;

use super::caller;
use crate::protocol::query::Query;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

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
