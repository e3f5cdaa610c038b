//! Abuses by callers who have no credentials.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use futures_util::future::join_all;
use serde_json::json;
use tokio::time::sleep;

use crate::{
    NAMESPACE, Tally,
    app::{COOKIE, KEY_BYTES, USER},
    caller::{Caller, RETRY},
};

/// Users sign in, with grants of 2 s. Then come four times as many made-up cookies as the channel has calls.
pub async fn cookies(caller: &Caller) {
    let with_cookie = |value: String| caller.get(0, "").header("cookie", format!("{COOKIE}={value}"));
    let mut users = Vec::new();
    while users.len() < caller.scale.of(40) {
        match caller.send(with_cookie(format!("{USER}{}", users.len()))).await {
            Ok(stream) => users.push(stream),
            Err(_) => sleep(RETRY).await,
        }
    }
    let stays = users.into_iter().map(async |mut stream| {
        while let Ok(Some(_)) = stream.chunk().await {}
        caller.tally.add(Tally::USERS_SENT_AWAY, 1);
    });
    let strangers = caller.flood(256, async |number| caller.ask(with_cookie(format!("made-up-{number}"))).await);
    tokio::join!(join_all(stays), strangers);
}

/// Asks for streams with no token, to spend `--max-connect-rate`.
pub async fn connects(caller: &Caller) {
    caller.flood(64, async |_| caller.ask(caller.get(0, "")).await).await;
}

/// Sends tokens that name none of the channel's 64 keys, and fit none.
pub async fn no_key_id(caller: &Caller) {
    let claims = json!({"aud": NAMESPACE, "exp": jsonwebtoken::get_current_timestamp() + 3600});
    let signed =
        [json!({"alg": "RS256"}), claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let ask = async |number: usize| {
        let mut signature = [1; KEY_BYTES];
        fastrand::Rng::with_seed(number as u64).fill(&mut signature[1..]);
        let token = format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature));
        caller.ask(caller.get(0, "/events").bearer_auth(token)).await;
    };
    caller.flood(32, ask).await;
}
