//! A channel's URL and a token, for the commands that are a gateway's clients.

use std::{
    io::{self, Write},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use reqwest::{Client, Method, RequestBuilder, Response, StatusCode, header::HeaderValue, redirect::Policy};
use serde_json::Value;
use tidegate_core::{secret::Secret, text};
use url::{Host, Url};

#[derive(Debug, clap::Args)]
pub struct Target {
    /// The channel, such as http://127.0.0.1:8080/channels/shop/orders
    url: Secret,
    /// The publish token or subscriber token, sent as Authorization: Bearer
    #[arg(long, env = "TIDEGATE_TOKEN", hide_env_values = true)]
    token: Option<Secret>,
    /// A file whose first line is that bearer token
    #[arg(long, env = "TIDEGATE_TOKEN_FILE", value_name = "FILE", conflicts_with = "token")]
    token_file: Option<PathBuf>,
    /// Take any TLS certificate, as for a gateway that is reached by another name than its own
    #[arg(long)]
    insecure: bool,
}

pub struct Remote {
    pub url: Url,
    client: Client,
    authorization: Option<HeaderValue>,
}

impl Target {
    pub fn open(self) -> anyhow::Result<Remote> {
        let url = Url::parse(&self.url.expose_line()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.context("give the channel's URL, such as http://127.0.0.1:8080/channels/shop/orders")?;
        let token = match self.token_file {
            Some(path) => Some(text::read_file(&path)?.trim().lines().next().unwrap_or_default().to_owned()),
            None => self.token.map(|token| token.expose_line()),
        };
        ensure!(token.as_ref().is_none_or(|token| !token.trim().is_empty()), "the token is empty");
        let authorization = token.map(|token| HeaderValue::try_from(format!("Bearer {}", token.trim()))).transpose();

        let mut client = Client::builder().redirect(Policy::none()).connect_timeout(Duration::from_secs(10));
        client = client.user_agent(concat!("tidegate/", env!("CARGO_PKG_VERSION")));
        if url.scheme() == "http" {
            client = client.tls_certs_only([]);
        }
        client = client.tls_danger_accept_invalid_certs(self.insecure);
        if is_local(&url) {
            client = client.no_proxy();
        }
        let authorization = authorization.context("the token has a character that a header can't carry")?;
        Ok(Remote { url, client: client.build()?, authorization })
    }
}

fn is_local(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

impl Remote {
    pub fn request(&self, method: Method) -> RequestBuilder {
        self.request_to(method, self.url.clone())
    }

    /// For the URL with one more segment.
    pub fn request_below(&self, method: Method, segment: &str) -> RequestBuilder {
        let mut url = self.url.clone();
        url.set_path(&format!("{}/{segment}", self.url.path()));
        self.request_to(method, url)
    }

    /// Whether the URL had `split=none`, which is the command's to act on.
    pub fn take_split(&mut self) -> anyhow::Result<bool> {
        let pairs = self.url.query().unwrap_or_default().split('&');
        let (splits, others): (Vec<_>, Vec<_>) = pairs.partition(|pair| pair.starts_with("split="));
        ensure!(splits.iter().all(|split| *split == "split=none"), "split must be none, or be left out");
        let (is_text, others) = (!splits.is_empty(), others.join("&"));
        self.url.set_query(Some(&*others).filter(|others| !others.is_empty()));
        Ok(is_text)
    }

    fn request_to(&self, method: Method, url: Url) -> RequestBuilder {
        let request = self.client.request(method, url);
        match &self.authorization {
            Some(value) => request.header("authorization", value),
            None => request,
        }
    }

    /// Leaves out the URL's query, which may hold a token.
    pub fn unreachable(&self, error: reqwest::Error) -> anyhow::Error {
        let error = anyhow!(error.without_url());
        anyhow!("no answer from {}: {}", self.url.origin().ascii_serialization(), error.root_cause())
    }
}

/// A short answer.
pub struct Answer {
    pub status: StatusCode,
    /// Null if its body is no JSON.
    pub json: Value,
}

impl Answer {
    pub async fn read(mut answer: Response) -> Self {
        let mut body = Vec::new();
        while body.len() < 16 * 1024
            && let Ok(Ok(Some(piece))) = tokio::time::timeout(Duration::from_secs(2), answer.chunk()).await
        {
            body.extend_from_slice(&piece);
        }
        Self { status: answer.status(), json: serde_json::from_slice(&body).unwrap_or_default() }
    }

    /// In the gateway's words, if it is the gateway's.
    pub fn refusal(&self) -> anyhow::Error {
        match self.json["detail"].as_str() {
            Some(detail) => anyhow!("{} ({})", detail.replace(char::is_control, " "), self.status),
            None => anyhow!("the server answered {}", self.status),
        }
    }
}

/// For an answer that isn't a success.
pub async fn refusal(answer: Response) -> anyhow::Error {
    Answer::read(answer).await.refusal()
}

/// Tells the user something beside the command's output.
pub fn note(line: &str) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// The `reason` in a control event's data, made safe to print.
pub fn reason(data: &str) -> String {
    let fields: Value = serde_json::from_str(data).unwrap_or_default();
    fields["reason"].as_str().unwrap_or_default().escape_debug().to_string()
}
