//! What must hold for any manifest, and for the values in one. libFuzzer calls this through `fuzz/`, and no release has it.

use serde_json::Value;
use tidegate_core::{catalog, origin::OriginPattern, units};

use crate::{Target, manifest::Manifests, scalar::text::Origin};

/// Tells whether the input was accepted. A first byte that starts no manifest picks a smaller parser.
pub fn manifests(input: &[u8]) -> bool {
    match input.split_first() {
        Some((b'@', rest)) => str::from_utf8(rest).is_ok_and(origin),
        Some((b'`', rest)) => str::from_utf8(rest).is_ok_and(unit),
        Some((b',', rest)) => catalog_entry(rest),
        _ => manifest(input),
    }
}

/// It is refused with a cause, or printed in a form that means the same.
fn manifest(bytes: &[u8]) -> bool {
    let found = match Manifests::parse(bytes, Target::Cluster) {
        Ok(found) => found,
        Err(errors) => {
            assert!(!errors.is_empty() && errors.iter().all(|error| !error.is_empty()));
            return false;
        }
    };
    for channel in found.channels {
        let printed = channel.with_defaults().expect("YAML");
        let again = Manifests::parse(printed.as_bytes(), Target::Cluster).expect("what was printed is accepted");
        assert_eq!(again.channels.len(), 1);
        assert_eq!((&again.channels[0].id, &again.channels[0].spec.access), (&channel.id, &channel.spec.access));
        assert_eq!(again.channels[0].with_defaults().expect("YAML"), printed);
    }
    for quota in found.quotas {
        let again = Manifests::parse(quota.to_yaml().expect("YAML").as_bytes(), Target::Cluster);
        assert_eq!(again.expect("what was printed is accepted").quotas, [quota]);
    }
    true
}

/// A pattern, a space, and a page's origin. What a pattern matches differs from it only where it has a `*`.
fn origin(text: &str) -> bool {
    let (written, origin) = text.split_once(' ').unwrap_or((text, ""));
    let Ok(pattern) = written.parse::<OriginPattern>() else { return false };
    let stored = pattern.to_string();
    if Origin::try_from(Value::from(written)).is_ok() {
        assert_eq!(stored.parse().ok().as_ref(), Some(&pattern), "a gateway can read what the operator stores");
    }
    if pattern.matches(origin) && !pattern.is_any() {
        let (scheme, host) = stored.split_once("://").expect("a scheme");
        let theirs = origin.strip_prefix(scheme).and_then(|rest| rest.strip_prefix("://")).expect("the same scheme");
        let (labels, port) = theirs.rsplit_once(host.trim_start_matches('*').trim_end_matches(":*")).expect("the host");
        assert!(labels.is_empty() || host.starts_with("*.") && !labels.contains(['/', ':', '@', '?', '#', '\\']));
        assert!(
            port.is_empty()
                || host.ends_with(":*") && port.strip_prefix(':').is_some_and(|port| port.parse::<u16>().is_ok())
        );
    }
    true
}

fn unit(text: &str) -> bool {
    let (duration, size) = (units::parse_duration(text).ok(), units::parse_size(text).ok());
    assert!(duration.is_none_or(|duration| i64::try_from(duration.as_nanos()).is_ok()));
    assert!(size.is_none_or(|size| i64::try_from(size).is_ok()));
    duration.is_some() || size.is_some()
}

fn catalog_entry(bytes: &[u8]) -> bool {
    let Ok(channel) = catalog::decode(bytes) else { return false };
    assert_eq!(catalog::decode(&catalog::encode(&channel)).expect("what was written is read"), channel);
    true
}

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    #[test]
    fn each_seed_passes_its_checks_and_is_accepted_unless_its_name_says_refused() {
        for seed in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../fuzz/seeds/manifests")).unwrap() {
            let path = seed.unwrap().path();
            let is_good = !path.to_string_lossy().ends_with("refused");
            assert_eq!(super::manifests(&fs::read(&path).unwrap()), is_good, "{}", path.display());
        }
    }
}
