//! `tidegate token`: signs a JWT for trying things out, or explains one.

mod explain;
mod signing_key;

use std::{
    io::{self, Write},
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::{Context, ensure};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::{Map, Value, json};
use tidegate_core::{algorithm::Algorithm, secret::Secret, topic::Pattern, units::parse_duration};

use self::signing_key::SigningKey;

#[derive(Debug, clap::Args)]
#[command(override_usage = "tidegate token <--secret <SECRET>|--secret-file <FILE>|--key <FILE>> [OPTIONS]\n       \
    tidegate token --explain <MANIFEST> [--channel <NAME>] [--topic <PATTERN>] [TOKEN]")]
pub struct Args {
    #[command(flatten)]
    signer: Signer,
    /// The algorithm [default: the key's usual one, such as HS256 or RS256]
    #[arg(long, env = "TIDEGATE_TOKEN_ALG")]
    alg: Option<Algorithm>,
    /// The key's id in a JWKS
    #[arg(long, env = "TIDEGATE_TOKEN_KID")]
    kid: Option<String>,
    /// The user id
    #[arg(long, env = "TIDEGATE_TOKEN_SUB")]
    sub: Option<String>,
    /// The issuer
    #[arg(long, env = "TIDEGATE_TOKEN_ISS")]
    iss: Option<String>,
    /// The audience
    #[arg(long, env = "TIDEGATE_TOKEN_AUD")]
    aud: Option<String>,
    /// A pattern for the claim `topics`, or with --explain one that the subscriber asks for. Repeatable
    #[arg(long, env = "TIDEGATE_TOKEN_TOPIC", value_name = "PATTERN")]
    topic: Vec<Pattern>,
    /// Any other claim. The value is JSON, or else text. Repeatable
    #[arg(long, env = "TIDEGATE_TOKEN_CLAIM", value_name = "NAME=VALUE", value_parser = parse_claim)]
    claim: Vec<(String, Value)>,
    /// How long the JWT lasts
    #[arg(long, env = "TIDEGATE_TOKEN_TTL", value_name = "DURATION", default_value = "1h", value_parser = parse_duration)]
    ttl: Duration,
    #[command(flatten)]
    explain: explain::Args,
}

#[derive(Debug, clap::Args)]
#[group(multiple = false)]
struct Signer {
    /// The channel's HMAC secret. With --explain it stands in for a Secret that the manifests lack
    #[arg(long, env = "TIDEGATE_TOKEN_SECRET", hide_env_values = true)]
    #[arg(required_unless_present_any = ["secret_file", "key", "explain"])]
    secret: Option<Secret>,
    /// A file with that secret. Its exact bytes count, as they do in a Secret made from it
    #[arg(long, env = "TIDEGATE_TOKEN_SECRET_FILE", value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// An RSA, ECDSA or Ed25519 private key, in PEM, as `openssl genpkey` writes it
    #[arg(long, env = "TIDEGATE_TOKEN_KEY", value_name = "FILE")]
    key: Option<PathBuf>,
}

fn parse_claim(text: &str) -> Result<(String, Value), &'static str> {
    let (name, value) = text.split_once('=').ok_or("give NAME=VALUE")?;
    Ok((name.to_owned(), serde_json::from_str(value).unwrap_or_else(|_| value.into())))
}

impl Signer {
    fn secret(&self) -> anyhow::Result<Option<Secret>> {
        let read = |path: &PathBuf| std::fs::read(path).map(Secret::new).with_context(|| path.display().to_string());
        let secret = self.secret_file.as_ref().map(read).transpose()?.or_else(|| self.secret.clone());
        ensure!(secret.as_ref().is_none_or(|secret| !secret.expose().is_empty()), "the secret is empty");
        Ok(secret)
    }

    fn key(&self) -> anyhow::Result<SigningKey> {
        match &self.key {
            Some(path) => SigningKey::read(path),
            None => self.secret()?.map(SigningKey::Shared).context("give --secret, --secret-file or --key"),
        }
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    if args.explain.is_asked_for() {
        return explain::run(&args.explain, args.signer.secret()?, &args.topic).await;
    }
    let (key, now) = (args.signer.key()?, SystemTime::UNIX_EPOCH.elapsed()?.as_secs());
    let mut claims =
        Map::from_iter([("iat".to_owned(), json!(now)), ("exp".to_owned(), json!(now + args.ttl.as_secs()))]);
    for (name, value) in [("sub", args.sub), ("iss", args.iss), ("aud", args.aud)] {
        claims.extend(value.map(|value| (name.to_owned(), value.into())));
    }
    if !args.topic.is_empty() {
        claims.insert("topics".to_owned(), args.topic.iter().map(Pattern::as_str).collect());
    }
    claims.extend(args.claim);

    let encode = |part: Value| BASE64_URL_SAFE_NO_PAD.encode(part.to_string());
    let payload = encode(claims.into());
    let sign = |algorithm: Algorithm| {
        let mut header = json!({"typ": "JWT", "alg": algorithm.to_string()});
        args.kid.iter().for_each(|id| header["kid"] = id.as_str().into());
        let signed = format!("{}.{payload}", encode(header));
        Some(format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(key.sign(algorithm, signed.as_bytes())?)))
    };
    let token = match args.alg {
        Some(algorithm) => sign(algorithm).with_context(|| format!("this key can't sign {algorithm}"))?,
        None => Algorithm::ALL
            .into_iter()
            .find_map(sign)
            .context("this key can't sign a JWT: it is of no kind that a channel takes")?,
    };
    let _ = writeln!(io::stdout(), "{token}");
    Ok(())
}
