//! Follows manifest files, and holds the last good content of each.
//!
//! It polls, which sees through editors' renames, symlink swaps and mounted folders alike.

use std::{
    collections::BTreeMap,
    io,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{anyhow, bail};
use tidegate_core::names::ChannelId;
use tidegate_crds::{
    Target,
    manifest::{self, ChannelManifest, Manifests, QuotaManifest, SecretManifest},
};
use tracing::{error, info};

/// An editor may empty or remove a file on the way to saving it, which must not end anybody's stream.
const REMOVAL_WAIT: Duration = Duration::from_millis(600);

#[derive(PartialEq)]
enum Content {
    Bytes(Vec<u8>),
    Absent,
    Unreadable(String),
}

struct File {
    good: Manifests,
    content: Content,
    /// When `content` was first seen, until it has been judged.
    fresh_since: Option<Instant>,
}

pub struct Files {
    paths: Vec<PathBuf>,
    files: BTreeMap<PathBuf, File>,
    /// From what can be read only once: the demo, or a pipe.
    fixed: Vec<Manifests>,
}

impl Files {
    pub fn of_text(text: &str) -> anyhow::Result<Self> {
        let manifests = parse(Path::new("the demo"), &Content::Bytes(text.into()))?;
        Ok(Self { paths: Vec::new(), files: BTreeMap::new(), fixed: vec![manifests] })
    }

    /// At the start there is nothing to fall back on, so any fault is an error.
    pub fn open(paths: &[PathBuf]) -> anyhow::Result<Self> {
        let mut opened = Self { paths: Vec::new(), files: BTreeMap::new(), fixed: Vec::new() };
        for path in paths {
            let lasts = path.is_dir() || path.is_file();
            for file in manifest::files(path).map_err(|error| anyhow!("{}: {error}", path.display()))? {
                let content =
                    manifest::read(&file).map_or_else(|error| Content::Unreadable(error.to_string()), Content::Bytes);
                let good = parse(&file, &content)?;
                if lasts {
                    opened.files.insert(file, File { good, content, fresh_since: None });
                } else {
                    opened.fixed.push(good);
                }
            }
            opened.paths.extend(lasts.then(|| path.clone()));
        }
        if opened.channels().is_empty() && !paths.iter().any(|path| path.is_dir()) {
            bail!("found no SseChannel in these files");
        }
        Ok(opened)
    }

    /// Of two with one name the later wins, as with `kubectl apply`.
    pub fn channels(&self) -> BTreeMap<&ChannelId, &ChannelManifest> {
        self.all().flat_map(|manifests| &manifests.channels).map(|channel| (&channel.id, channel)).collect()
    }

    pub fn secrets(&self) -> impl Iterator<Item = &SecretManifest> {
        self.all().flat_map(|manifests| &manifests.secrets)
    }

    pub fn quotas(&self) -> impl Iterator<Item = &QuotaManifest> {
        self.all().flat_map(|manifests| &manifests.quotas)
    }

    fn all(&self) -> impl Iterator<Item = &Manifests> {
        // In the order of the arguments.
        let under = |path| self.files.iter().filter(move |(file, _)| *file == path || file.parent() == Some(path));
        self.fixed.iter().chain(self.paths.iter().map(PathBuf::as_path).flat_map(under).map(|(_, file)| &file.good))
    }

    /// Looks at every file again, and tells whether anything is to be served differently.
    pub fn poll(&mut self) -> bool {
        for path in self.paths.iter().flat_map(|path| manifest::files(path).unwrap_or_default()) {
            let new = || File { good: Manifests::default(), content: Content::Absent, fresh_since: None };
            self.files.entry(path).or_insert_with(new);
        }
        let changed = self.files.iter_mut().fold(false, |changed, (path, file)| file.poll(path) | changed);
        self.files.retain(|_, file| file.content != Content::Absent || file.fresh_since.is_some());
        changed
    }
}

impl File {
    /// Content is judged once it has been seen twice, since the first sight may be of half a save.
    fn poll(&mut self, path: &Path) -> bool {
        let content = match manifest::read(path) {
            Ok(bytes) => Content::Bytes(bytes),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Content::Absent,
            Err(error) => Content::Unreadable(error.to_string()),
        };
        if content != self.content {
            (self.content, self.fresh_since) = (content, Some(Instant::now()));
            return false;
        }
        let Some(since) = self.fresh_since.take() else { return false };
        match parse(path, &self.content).and_then(|new| self.check_edit(path, new)) {
            Ok(new) if since.elapsed() < REMOVAL_WAIT && self.has_more_than(&new) => self.fresh_since = Some(since),
            Ok(new) => {
                info!(file = %path.display(), channels = new.channels.len(), "a manifest changed");
                self.good = new;
                return true;
            }
            Err(error) => error!("{error}; the last good version of this file stays in force"),
        }
        false
    }

    fn check_edit(&self, path: &Path, new: Manifests) -> anyhow::Result<Manifests> {
        for channel in &new.channels {
            if let Some(old) = self.good.channels.iter().rfind(|old| old.id == channel.id) {
                let allowed = channel.spec.may_replace(&old.spec);
                allowed.map_err(|error| anyhow!("{}: SseChannel {}: {error}", path.display(), channel.id))?;
            }
        }
        Ok(new)
    }

    fn has_more_than(&self, new: &Manifests) -> bool {
        new.channels.len() < self.good.channels.len()
            || new.secrets.len() < self.good.secrets.len()
            || new.quotas.len() < self.good.quotas.len()
    }
}

fn parse(path: &Path, content: &Content) -> anyhow::Result<Manifests> {
    let parsed = match content {
        Content::Bytes(bytes) => Manifests::parse(bytes, Target::Dev),
        Content::Absent => Ok(Manifests::default()),
        Content::Unreadable(error) => Err(vec![error.clone()]),
    };
    parsed.map_err(|errors| anyhow!("{}: {}", path.display(), errors.join("; ")))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::dev::demo::MANIFEST;

    #[test]
    fn a_file_that_is_emptied_or_removed_on_the_way_to_being_saved_keeps_its_channel() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("demo.yaml");
        fs::write(&path, MANIFEST).unwrap();
        let mut files = Files::open(&[folder.path().to_owned()]).unwrap();
        let mut after = |age: Duration| {
            files.poll();
            // A time to come reads as no time gone, however slow the machine.
            let since = Instant::now() + Duration::from_secs(60) - age;
            files.files.values_mut().for_each(|file| file.fresh_since = Some(since));
            files.poll();
            files.channels().len()
        };

        fs::write(&path, "").unwrap();
        assert_eq!(after(Duration::ZERO), 1);
        fs::remove_file(&path).unwrap();
        assert_eq!(after(Duration::ZERO), 1);
        assert_eq!(after(Duration::from_secs(61)), 0);
    }
}
