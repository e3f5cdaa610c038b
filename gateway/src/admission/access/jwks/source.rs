//! Where a key set is, and fetching it from there.

use std::{sync::Arc, time::Duration};

use serde::Deserialize;
use tidegate_core::text::{self, quoted};
use url::{Host, Url};

use crate::{
    admission::access::outbound::{self, is_https},
    shares::Account,
};

const TIMEOUT: Duration = Duration::from_secs(5);
const MOST_KIB: usize = 256;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Source {
    Url(String),
    /// Its OpenID configuration names the URL.
    Issuer(String),
}

impl Source {
    /// The rest of a URL may hold a password or a key.
    pub fn host(&self) -> Option<String> {
        let (Self::Url(url) | Self::Issuer(url)) = self;
        Url::parse(url).ok()?.host_str().map(str::to_owned)
    }

    /// An issuer is asked each time, since it may move its keys.
    pub async fn fetch(&self, account: &Arc<Account>) -> Result<Vec<u8>, String> {
        let issuer = match self {
            Self::Url(url) => return get(url, account).await,
            Self::Issuer(issuer) => issuer,
        };
        let document =
            get(&format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/')), account).await;
        let url = document.and_then(|document| jwks_url(issuer, &document));
        let url = url.map_err(|error| format!("OpenID discovery failed: {error}"))?;
        let fetched = get(url.as_str(), account).await;
        fetched.map_err(|error| format!("the jwks_uri, on {}, failed: {error}", url.host_str().unwrap_or_default()))
    }
}

pub fn jwks_url(issuer: &str, document: &[u8]) -> Result<Url, String> {
    #[derive(Deserialize)]
    struct Configuration {
        issuer: String,
        jwks_uri: String,
    }
    let text = text::decode(document, None).map_err(|error| error.to_string())?;
    let found: Configuration =
        serde_json::from_str(&text).map_err(|_| "the document is not JSON with an issuer and a jwks_uri")?;
    if found.issuer != issuer {
        let theirs = format!("{:?}", &found.issuer[..found.issuer.floor_char_boundary(256)]);
        return Err(format!(
            "the document's issuer is {theirs}, and the channel's must be exactly that, not {issuer:?}"
        ));
    }
    let url = Url::parse(&found.jwks_uri).map_err(|error| format!("its jwks_uri is no URL: {error}"))?;
    let is_local = match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    // Only `tidegate dev` has an issuer on plain HTTP.
    if !(url.scheme() == "https" || url.scheme() == "http" && is_local && !is_https(issuer)) {
        return Err(format!("its jwks_uri must be https, and is {}", quoted(url.scheme())));
    }
    match url.username().is_empty() && url.password().is_none() {
        true => Ok(url),
        false => Err("its jwks_uri must have no user or password".to_owned()),
    }
}

async fn get(url: &str, account: &Arc<Account>) -> Result<Vec<u8>, String> {
    let answer = outbound::send(outbound::client_for(url).await?.get(url).timeout(TIMEOUT), account).await?;
    match answer.status().is_success() {
        true => outbound::body(answer, MOST_KIB).await,
        false => Err(outbound::unwanted_status(&answer)),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_discovered_url_has_the_rules_of_one_that_is_written() {
        for (issuer, url, is_taken) in [
            ("https://id.test", "https://keys.test/jwks?app=1", true),
            ("https://id.test", "http://id.test/jwks", false),
            ("https://id.test", "http://127.0.0.1/jwks", false),
            ("https://id.test", "https://ann:pw@id.test/jwks", false),
            ("https://id.test", "/jwks", false),
            ("https://id.test", "ftp://id.test/jwks", false),
            ("http://localhost:9000", "http://127.0.0.1:9000/jwks", true),
            ("http://localhost:9000", "http://id.test/jwks", false),
        ] {
            let document = json!({"issuer": issuer, "jwks_uri": url}).to_string();
            assert_eq!(jwks_url(issuer, document.as_bytes()).is_ok(), is_taken, "{url} from {issuer}");
        }
    }
}
