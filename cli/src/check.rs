//! `tidegate check`: the API server's verdict on manifests, without a cluster.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, Write},
    path::{Path, PathBuf},
};

use anyhow::{bail, ensure};
use tidegate_core::names::ChannelId;
use tidegate_crds::{
    Target,
    manifest::{self, Manifests},
};
use tidegate_operator::{Problem, foresee, foresee_excess, quotas_among, secrets_among};

const REPEATED: &str = "defined more than once, and the last one wins";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Manifest files, or folders of them; - is standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
}

/// Prints valid channels and quotas on standard output, and everything else on standard error.
pub fn run(args: &Args) -> anyhow::Result<()> {
    let (mut found, mut errors) = (Vec::new(), 0);
    let mut complain = |path: &Path, error: &dyn std::fmt::Display| {
        errors += 1;
        let _ = writeln!(io::stderr(), "{}: {error}", path.display());
    };
    for path in &args.files {
        for file in manifest::files(path).inspect_err(|error| complain(path, error)).unwrap_or_default() {
            let bytes = manifest::read(&file).map_err(|error| vec![error.to_string()]);
            match bytes.and_then(|bytes| Manifests::parse(&bytes, Target::Cluster)) {
                Ok(manifests) => found.push((file, manifests)),
                Err(faults) => faults.iter().for_each(|fault| complain(&file, fault)),
            }
        }
    }

    // Quotas come first, so that applying the output lets no channel past them.
    let (quotas, channels) = (print_quotas(&found)?, print_channels(&found)?);
    ensure!(errors == 0, "found {errors} {}", if errors == 1 { "error" } else { "errors" });
    ensure!(quotas + channels > 0, "found no SseChannel or SseQuota in these files");
    Ok(())
}

/// Gives how many there are.
fn print_quotas(found: &[(PathBuf, Manifests)]) -> anyhow::Result<usize> {
    let mut seen = BTreeSet::new();
    for (file, quota) in found.iter().flat_map(|(file, found)| found.quotas.iter().map(move |one| (file, one))) {
        if !seen.insert((&quota.namespace, &quota.name)) {
            warn(file, &format!("SseQuota {}/{}", quota.namespace, quota.name), REPEATED);
        }
        print(&quota.to_yaml()?)?;
    }
    Ok(seen.len())
}

/// Gives how many there are.
fn print_channels(found: &[(PathBuf, Manifests)]) -> anyhow::Result<usize> {
    let (mut seen, mut excess) = (BTreeSet::new(), excess(found));
    for (file, channel) in found.iter().flat_map(|(file, found)| found.channels.iter().map(move |one| (file, one))) {
        let secrets = secrets_among(found.iter().flat_map(|(_, found)| &found.secrets), channel);
        // A Secret that isn't in these files may well be in the cluster.
        let problems = foresee(&channel.id, &channel.spec, &secrets).into_iter().chain(excess.remove(&channel.id));
        let problems = problems.filter(|problem| !matches!(problem, Problem::SecretMissing { .. }));
        let repeated = (!seen.insert(&channel.id)).then(|| REPEATED.to_owned());
        for warning in problems.map(|problem| format!("would stall: {problem}")).chain(repeated) {
            warn(file, &format!("SseChannel {}", channel.id), &warning);
        }
        print(&channel.with_defaults()?)?;
    }
    Ok(seen.len())
}

/// The channels that the quotas in the same files have no room for.
fn excess(found: &[(PathBuf, Manifests)]) -> BTreeMap<&ChannelId, Problem> {
    let mut namespaces = BTreeMap::<_, BTreeMap<_, _>>::new();
    for channel in found.iter().flat_map(|(_, found)| &found.channels) {
        namespaces.entry(channel.id.namespace()).or_default().insert(&channel.id, &channel.spec);
    }
    let quotas = |namespace| quotas_among(found.iter().flat_map(|(_, found)| &found.quotas), namespace);
    namespaces.into_iter().flat_map(|(namespace, channels)| foresee_excess(&quotas(namespace), channels)).collect()
}

fn warn(file: &Path, object: &str, warning: &str) {
    let _ = writeln!(io::stderr(), "warning: {}: {object}: {warning}", file.display());
}

fn print(document: &str) -> anyhow::Result<()> {
    match write!(io::stdout(), "---\n{document}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => bail!("can't write the output: {error}"),
        _ => Ok(()),
    }
}
