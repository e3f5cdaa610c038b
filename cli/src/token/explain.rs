//! `tidegate token --explain`: what a channel makes of a token, check by check.

use std::{
    io::{self, IsTerminal, Read, Write},
    path::PathBuf,
};

use anyhow::{Context, anyhow, bail, ensure};
use tidegate_core::{channel::Access, secret::Secret, text, topic::Pattern};
use tidegate_crds::{
    Target,
    manifest::{self, ChannelManifest, Manifests},
};
use tidegate_gateway::{Explanation, explain};
use tidegate_operator::{Lookup, Problem, access, secrets_among};

/// Far above the longest token, so that one that is too long is told so.
const MOST_INPUT_BYTES: u64 = 1 << 20;

#[derive(Debug, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Explaining a token")]
pub struct Args {
    /// Sign nothing, and print each check of the JWT by the channel in this file or folder. Repeatable
    #[arg(long, value_name = "MANIFEST")]
    explain: Vec<PathBuf>,
    /// The channel's NAME or NAMESPACE/NAME, if the manifests have several
    #[arg(long, value_name = "NAME", requires = "explain")]
    channel: Option<String>,
    /// The JWT [default: standard input]
    #[arg(requires = "explain")]
    token: Option<Secret>,
}

impl Args {
    pub fn is_asked_for(&self) -> bool {
        !self.explain.is_empty()
    }

    fn manifests(&self) -> anyhow::Result<Manifests> {
        let mut all = Manifests::default();
        for path in &self.explain {
            ensure!(
                !path.to_string_lossy().starts_with("eyJ") || path.exists(),
                "give the manifest first, and then the token"
            );
            for file in manifest::files(path).with_context(|| path.display().to_string())? {
                let bytes = manifest::read(&file).with_context(|| file.display().to_string())?;
                let found = Manifests::parse(&bytes, Target::Dev);
                let found = found.map_err(|errors| anyhow!("{}: {}", file.display(), errors.join("; ")))?;
                all.channels.extend(found.channels);
                all.secrets.extend(found.secrets);
            }
        }
        Ok(all)
    }

    /// Of two with one name the later wins, as with `kubectl apply`.
    fn choose<'a>(&self, channels: &'a [ChannelManifest]) -> anyhow::Result<&'a ChannelManifest> {
        let is_named = |channel: &&ChannelManifest| {
            self.channel.as_ref().is_none_or(|name| name == channel.id.name() || *name == channel.id.to_string())
        };
        ensure!(!channels.is_empty(), "found no SseChannel in these files");
        let mut named = channels.iter().filter(is_named);
        named.next_back().filter(|last| named.all(|other| other.id == last.id)).with_context(|| {
            let names: Vec<_> = channels.iter().take(20).map(|channel| channel.id.to_string()).collect();
            format!("name one channel with --channel: these files have {}", names.join(", "))
        })
    }

    /// As it is pasted or saved: with line ends, quotes, or the header that it came in.
    fn token(&self) -> anyhow::Result<String> {
        let mut bytes = Vec::new();
        match self.token.as_ref().filter(|token| token.expose() != b"-") {
            Some(token) => bytes.extend(token.expose()),
            None if self.token.is_none() && io::stdin().is_terminal() => {}
            None => drop(io::stdin().take(MOST_INPUT_BYTES).read_to_end(&mut bytes).context("standard input")?),
        }
        let text = text::decode(&bytes, None).context("the token")?;
        let is_label = |word: &&str| word.ends_with(':') || word.eq_ignore_ascii_case("bearer");
        let token: String = text.trim().trim_matches(['"', '\'']).split_whitespace().skip_while(is_label).collect();
        ensure!(!token.is_empty(), "give the token after the manifest, or on standard input");
        Ok(token)
    }
}

pub async fn run(args: &Args, secret: Option<Secret>, asked: &[Pattern]) -> anyhow::Result<()> {
    let manifests = args.manifests()?;
    let channel = args.choose(&manifests.channels)?;
    ensure!(
        channel.spec.access.callback.is_none(),
        "SseChannel {} has access.callback, so its app judges tokens, and no gateway does",
        channel.id
    );
    let mut secrets = secrets_among(manifests.secrets.iter(), channel);
    if let Some((secret, reference)) =
        secret.zip(channel.spec.access.jwt.as_ref().and_then(|jwt| jwt.secret_ref.as_ref()))
    {
        let stand_in = Lookup::Found([(reference.key.to_string(), secret)].into());
        secrets.entry(reference.name.to_string()).or_insert(stand_in);
    }
    let access = access(&channel.id, &channel.spec, &secrets).map_err(|problem| match problem {
        Problem::SecretMissing { secret, .. } => {
            anyhow!("Secret {secret} isn't in these files: add its file with another --explain, or give --secret-file")
        }
        problem => anyhow!("SseChannel {} would stall: {problem}", channel.id),
    })?;
    let Explanation { checks, verdict } = explain(&access, &args.token()?, asked).await;

    let mut lines = vec![format!("channel {}", channel.id)];
    lines.extend((access == Access::Anonymous).then(|| "it is anonymous, and looks at no token".to_owned()));
    for (place, check) in checks.iter().enumerate() {
        let mark = if verdict.is_err() && place + 1 == checks.len() { "FAILED" } else { "ok" };
        lines.push(format!("{mark:<6}  {:<9}  {}", check.name, check.facts));
    }
    if let Ok(topics) = &verdict {
        lines.push("admitted, unless it is revoked, to these topics:".to_owned());
        lines.extend(topics.iter().map(|topic| format!("  {topic}")));
    }
    let _ = writeln!(io::stdout(), "{}", lines.join("\n"));
    match verdict {
        Ok(_) => Ok(()),
        Err((status, cause)) => bail!("refused with {status}: {cause}"),
    }
}
