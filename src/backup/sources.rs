//! Turning the paths that were typed into one tree of sources.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use super::BackupOptions;
use crate::base::error::{Error, Result};
use crate::base::monitor::Warning;
use crate::base::text::{bytes_path, path_bytes, show_path};
use crate::fs::Stat;
use crate::repo::Repository;
use crate::snapshot::{Entry, MAX_FOLDER_DEPTH, absolute, components};

pub(super) enum Source {
    /// The path on disk, with no symlink before its last name.
    Disk(PathBuf),
    Stream,
}

/// A path of the snapshot that is a source, or lies on the way to one.
#[derive(Default)]
pub(super) struct Branch {
    pub(super) source: Option<Source>,
    pub(super) children: BTreeMap<Vec<u8>, Branch>,
}

#[derive(Default)]
pub(super) struct Sources {
    pub(super) root: Branch,
    /// As the snapshot records them: sorted, and none inside another.
    pub(super) paths: Vec<PathBuf>,
    /// The outermost sources' places on disk and in the snapshot.
    pub(super) places: Vec<(PathBuf, PathBuf)>,
    /// Whether the folders above the sources are the ones on disk.
    pub(super) real_ancestors: bool,
    pub(super) left_out: u64,
}

/// The absolute path, with every symlink resolved but the last name.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let absolute = std::path::absolute(path)?;
    match (absolute.parent(), absolute.file_name()) {
        (Some(parent), Some(name)) => Ok(parent.canonicalize()?.join(name)),
        _ => absolute.canonicalize(),
    }
}

/// The absolute path, by its spelling alone.
fn tidy(path: &Path) -> PathBuf {
    bytes_path(&absolute(path_bytes(path))).to_owned()
}

/// A named link that lies inside another source has to stay a link there, so the folder that it
/// leads to becomes a source under its own path.
fn keep_inner_links(found: &mut BTreeMap<PathBuf, io::Result<PathBuf>>) {
    let is_inner = |path: &Path| {
        path.ancestors()
            .skip(1)
            .any(|above| found.get(above).is_some_and(Result::is_ok))
    };
    let links: Vec<(PathBuf, PathBuf)> = found
        .iter()
        .filter_map(|(recorded, real)| Some((recorded, real.as_ref().ok()?)))
        .filter(|(recorded, real)| recorded != real && is_inner(recorded))
        .map(|(recorded, real)| (recorded.clone(), real.clone()))
        .collect();
    for path in links.into_iter().flat_map(<[PathBuf; 2]>::from) {
        found.insert(path.clone(), Ok(path));
    }
}

impl Sources {
    pub(super) fn stream(name: &Path) -> Result<Self> {
        let recorded = tidy(name);
        if recorded.parent().is_none() {
            return Err(Error::Refused(
                "the stream needs a file name, such as db.sql".into(),
            ));
        }
        let mut sources = Self {
            paths: vec![recorded.clone()],
            ..Self::default()
        };
        sources.insert(&recorded, Source::Stream)?;
        Ok(sources)
    }

    pub(super) fn on_disk(
        repo: &Repository,
        named: &[&Path],
        options: &BackupOptions,
    ) -> Result<Self> {
        let typed = named.iter().map(|&path| (path, true)).chain(
            options
                .listed_paths
                .iter()
                .map(|path| (path.as_path(), false)),
        );
        let own: Vec<PathBuf> = [repo.location.folder(), repo.local.cache_root.as_deref()]
            .into_iter()
            .flatten()
            .filter_map(|own| own.canonicalize().ok())
            .collect();
        let mut found = BTreeMap::<PathBuf, io::Result<PathBuf>>::new();
        for (path, follow) in typed {
            let recorded = resolve(path).unwrap_or_else(|_| {
                tidy(&std::path::absolute(path).unwrap_or_else(|_| path.to_owned()))
            });
            let real = resolve(path).and_then(|real| match real.symlink_metadata()? {
                // Someone who names /home wants what is in it, even where /home is a link.
                link if follow && link.is_symlink() && real.is_dir() => real.canonicalize(),
                _ => Ok(real),
            });
            let inside_own = |real: &PathBuf| own.iter().any(|own| real.starts_with(own));
            let refused = || io::Error::other("it is part of the repository or its cache");
            found.entry(recorded).or_insert(real.and_then(|real| {
                if inside_own(&real) {
                    Err(refused())
                } else {
                    Ok(real)
                }
            }));
        }
        if found.values().all(|real| real.is_err()) {
            return Err(match found.into_iter().next() {
                Some((path, Err(cause))) => Error::on("back up", &path)(cause),
                _ => Error::Refused("there is nothing to back up; name a path".into()),
            });
        }
        keep_inner_links(&mut found);
        if let Some(other) = &options.record_as {
            if found.len() != 1 || !other.is_absolute() {
                return Err(Error::Refused(
                    "--as needs an absolute path, and exactly one source".into(),
                ));
            }
            found = found
                .into_values()
                .map(|real| (tidy(other), real))
                .collect();
        }

        let mut sources = Self {
            real_ancestors: options.record_as.is_none(),
            ..Self::default()
        };
        for (recorded, real) in found {
            let outer = sources
                .places
                .iter()
                .rev()
                .take(1)
                .find(|(_, outer)| recorded.starts_with(outer))
                .map(|(real, _)| real);
            let device = |path: &Path| Stat::at(path).ok().map(|stat| stat.id.device);
            let apart = outer
                .is_some_and(|outer| options.one_file_system && device(outer) != device(&recorded));
            let outermost = outer.is_none();
            // A missing path still belongs to the series, which must not change because of it.
            if outermost || apart {
                sources.paths.push(recorded.clone());
            }
            match real {
                Ok(real) => {
                    if outermost {
                        sources.places.push((real.clone(), recorded.clone()));
                    }
                    sources.insert(&recorded, Source::Disk(real))?;
                }
                Err(cause) => {
                    sources.left_out += 1;
                    repo.warn(Warning::LeftOut {
                        path: recorded,
                        cause: cause.to_string(),
                    });
                }
            }
        }
        Ok(sources)
    }

    fn insert(&mut self, recorded: &Path, source: Source) -> Result<()> {
        let names = components(path_bytes(recorded));
        if names.len() >= MAX_FOLDER_DEPTH || !names.iter().all(|name| Entry::is_plain_name(name)) {
            return Err(Error::Refused(format!(
                "{} is too long or too deep to record; choose a shorter path",
                show_path(recorded)
            )));
        }
        let branch = names.into_iter().fold(&mut self.root, |branch, name| {
            branch.children.entry(name.to_vec()).or_default()
        });
        branch.source = Some(source);
        Ok(())
    }
}
