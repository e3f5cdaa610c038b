//! What a gateway would make of a token, and why: its own checks, with a trail kept.

use tidegate_core::{
    channel::{Access, Cors},
    secret::Secret,
    topic::Pattern,
};

use super::{
    Credentials, KeySets,
    gate::{Denial, Gate},
    jws::{Jws, decode_base64},
    key::Key,
    token::Verifier,
    trail::{Check, Trail},
};

#[derive(Debug)]
pub struct Explanation {
    /// In order. After a refusal, the last is the one that failed.
    pub checks: Vec<Check>,
    /// The topics that are delivered, or the refusal's status and cause.
    pub verdict: Result<Box<[Pattern]>, (u16, String)>,
}

/// Fetches the key set, if the channel has one. It knows of no revocation.
pub async fn explain(access: &Access, token: &str, asked: &[Pattern]) -> Explanation {
    let (gate, mut trail) = (Gate::new(access, &Cors::default(), "", &KeySets::default()), Trail::kept());
    let verifier = if let Gate::Jwt { verifier, .. } = &gate { Some(verifier) } else { None };
    let key_set = verifier.and_then(Verifier::key_set);
    if let Some(set) = key_set {
        set.look_again().await;
    }
    let verdict = gate.check(Some(&Credentials { token: token.into(), ambient: None }), asked, &mut trail).await;
    let verdict = verdict.map(|authorization| authorization.topics).map_err(|denial| {
        let failure = key_set.and_then(|set| set.failure()).filter(|_| matches!(denial, Denial::NoKey(_)));
        let (Denial::Refused(refusal) | Denial::NoKey(refusal)) = denial;
        let cause = match (failure, verifier.and_then(|verifier| near_miss(verifier, token))) {
            (Some(failure), _) => format!("the channel's JWKS can't be fetched: {failure}"),
            (_, Some(hint)) => format!("{}: {hint}", refusal.detail),
            _ => refusal.detail,
        };
        (refusal.kind.status().as_u16(), cause)
    });
    Explanation { checks: trail.into_checks(), verdict }
}

/// How the signer's secret differs from the channel's, if only by a slip. A gateway tells nobody this.
fn near_miss(verifier: &Verifier, token: &str) -> Option<&'static str> {
    let (Verifier::Fixed(Key::Shared(secret)), Ok(token)) = (verifier, Jws::parse(token)) else { return None };
    let ours = secret.expose();
    let line = ours.strip_suffix(b"\n").map_or(ours, |line| line.strip_suffix(b"\r").unwrap_or(line));
    let signer_has_newline = "the signer's secret is the channel's but for its last newline, which the channel's lacks";
    let slips = [
        (
            Some(line.to_vec()),
            "the channel's secret is the signer's but for its last newline: store it without, as `printf %s` writes it",
        ),
        (Some([ours, b"\n"].concat()), signer_has_newline),
        (Some([ours, b"\r\n"].concat()), signer_has_newline),
        (
            Some(ours.strip_prefix("\u{feff}".as_bytes()).unwrap_or(ours).trim_ascii().to_vec()),
            "the channel's secret is the signer's but for a byte-order mark or whitespace around it",
        ),
        (
            str::from_utf8(line).ok().and_then(decode_base64),
            "the channel's secret is the base64 of the signer's: put that text under the Secret's data, and not its stringData",
        ),
    ];
    let matches = |theirs: &[u8]| theirs != ours && Key::Shared(Secret::new(theirs)).has_signed(&token);
    slips.into_iter().find(|(theirs, _)| theirs.as_deref().is_some_and(matches)).map(|(_, hint)| hint)
}
