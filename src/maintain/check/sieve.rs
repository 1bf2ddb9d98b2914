//! Going through snapshots for the entries that are lost or excluded. A subtree that several
//! snapshots share is gone through once, and so is what was found in it kept once.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::thread;

use crate::base::error::{Error, Result};
use crate::base::monitor::Warning;
use crate::base::text::{path_bytes, show};
use crate::base::threads::join;
use crate::base::wire::{Put, Understood};
use crate::crypto::checksum;
use crate::fs::{Patterns, spawn_deep};
use crate::repo::Repository;
use crate::repo::index::Trust;
use crate::repo::table::PackName;
use crate::snapshot::{Body, Entry, FileStamp, Folder, Listing, MAX_FOLDER_DEPTH, Meta, Snapshot};

/// What is the matter with a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Why {
    Excluded,
    /// Some of a file's content is lost.
    Content,
    /// Some or all of a folder's listing is lost.
    Listing,
}

#[derive(Clone)]
pub(crate) enum Hit {
    Entry(Why),
    Within(Arc<Hits>),
}

/// What was found in one folder.
#[derive(Default)]
pub(crate) struct Hits {
    /// In the order of their names.
    pub(crate) entries: Vec<(Vec<u8>, Hit)>,
    /// Whether the listing itself breaks off.
    pub(crate) cut_short: bool,
    /// The numbers of paths, here and beneath.
    pub(crate) excluded: u64,
    pub(crate) lost: u64,
}

impl Hits {
    fn push(&mut self, name: Vec<u8>, hit: Hit) {
        let (excluded, lost) = match &hit {
            Hit::Entry(Why::Excluded) => (1, 0),
            Hit::Entry(_) => (0, 1),
            Hit::Within(hits) => (hits.excluded, hits.lost),
        };
        self.excluded = self.excluded.saturating_add(excluded);
        self.lost = self.lost.saturating_add(lost);
        self.entries.push((name, hit));
    }

    /// Every path that was hit, if these are the hits of a snapshot's root.
    pub(crate) fn paths(&self) -> impl Iterator<Item = (Vec<u8>, Why)> {
        let mut open = vec![(self.entries.iter(), 0)];
        let mut path = Vec::new();
        let beneath = std::iter::from_fn(move || {
            loop {
                let (entries, length) = open.last_mut()?;
                path.truncate(*length);
                let Some((name, hit)) = entries.next() else {
                    open.pop();
                    continue;
                };
                path.push(b'/');
                path.extend(name);
                match hit {
                    Hit::Entry(why) => return Some((path.clone(), *why)),
                    Hit::Within(hits) => {
                        open.push((hits.entries.iter(), path.len()));
                        if hits.cut_short {
                            return Some((path.clone(), Why::Listing));
                        }
                    }
                }
            }
        });
        let root = self.cut_short.then(|| (b"/".to_vec(), Why::Listing));
        root.into_iter().chain(beneath)
    }
}

pub(crate) struct Sieve<'a> {
    repo: &'a Repository,
    patterns: Option<&'a Patterns>,
    seen: HashMap<[u8; 32], Option<Hit>>,
    /// The packs that hold all that is present and not excluded, of every snapshot so far.
    pub(crate) packs: BTreeSet<PackName>,
    pub(crate) understood: Understood,
    /// The paths that the present snapshot was made of, and their checksum.
    sources: (HashSet<Vec<u8>>, [u8; 32]),
    /// Sources that match a pattern, and were warned of.
    spared: HashSet<Vec<u8>>,
    path: Vec<u8>,
}

impl<'a> Sieve<'a> {
    pub(crate) fn new(repo: &'a Repository, patterns: Option<&'a Patterns>) -> Self {
        Self {
            repo,
            patterns,
            seen: HashMap::new(),
            packs: BTreeSet::new(),
            understood: Understood::Fully,
            sources: Default::default(),
            spared: HashSet::new(),
            path: Vec::new(),
        }
    }

    /// `None` if the snapshot is whole and nothing in it is excluded.
    pub(crate) fn sift(&mut self, snapshot: &Snapshot) -> Result<Option<Arc<Hits>>> {
        let (mut sources, mut joined) = (HashSet::new(), Vec::new());
        for path in snapshot.paths().map(path_bytes) {
            sources.insert(path.strip_suffix(b"/").unwrap_or(path).to_vec());
            joined.sized(path);
        }
        self.sources = (sources, checksum(&joined));
        self.path.clear();
        self.note(snapshot.understood);
        let hit = thread::scope(|scope| {
            join(spawn_deep(scope, || self.entry(&snapshot.root, None, 0))?)
        })?;
        Ok(match hit {
            Some(Hit::Within(hits)) => Some(hits),
            _ => None,
        })
    }

    fn note(&mut self, understood: Understood) {
        if understood == Understood::Partly {
            self.understood = understood;
        }
    }

    /// As in a backup, patterns apply only within a source, whose path has the length `source`. A
    /// file that is a source itself can match too, or there would be no way to take it out.
    fn excludes(&mut self, is_folder: bool, source: Option<usize>) -> bool {
        let Some(patterns) = self.patterns else {
            return false;
        };
        if patterns.verdict(&self.path, &[0, source.unwrap_or(0)], is_folder) != Some(true) {
            return false;
        }
        let spared = is_folder && (source.is_none() || self.sources.0.contains(&self.path));
        if spared && self.spared.insert(self.path.clone()) {
            self.repo.warn(Warning::Note(format!(
                "{} stays, because it is or holds a source of the backup; match what is in it, or use `dedup forget`",
                show(&self.path)
            )));
        }
        !spared
    }

    /// Stands for all that decides an entry's outcome, if that is costly to work out.
    fn identity(&self, entry: &Entry) -> Option<[u8; 32]> {
        let mut identity = Vec::new();
        let body = match &entry.body {
            Body::File { content, .. } if content.height > 0 => Body::File {
                content: content.clone(),
                stamp: FileStamp::default(),
            },
            Body::Folder(_) => {
                if self.patterns.is_some() {
                    identity.extend(self.sources.1);
                    identity.sized(&self.path);
                }
                entry.body.clone()
            }
            _ => return None,
        };
        Entry::new(Vec::new(), Meta::default(), body).encode(&mut identity);
        Some(checksum(&identity))
    }

    fn entry(&mut self, entry: &Entry, source: Option<usize>, depth: usize) -> Result<Option<Hit>> {
        self.note(entry.understood);
        if self.excludes(entry.folder().is_some(), source) {
            return Ok(Some(Hit::Entry(Why::Excluded)));
        }
        let identity = self.identity(entry);
        if let Some(hit) = identity.and_then(|identity| self.seen.get(&identity)) {
            return Ok(hit.clone());
        }
        let hit = match entry.folder() {
            None => (!self.is_present(entry)?).then_some(Hit::Entry(Why::Content)),
            Some(folder) => {
                let own = self
                    .sources
                    .0
                    .contains(&self.path)
                    .then_some(self.path.len());
                let mut hits = self.folder(folder, own.or(source), depth)?;
                hits.cut_short |= !self.is_present(entry)?;
                hits.lost = hits.lost.saturating_add(hits.cut_short.into());
                (hits.cut_short || !hits.entries.is_empty()).then(|| Hit::Within(Arc::new(hits)))
            }
        };
        self.seen
            .extend(identity.map(|identity| (identity, hit.clone())));
        Ok(hit)
    }

    fn folder(&mut self, folder: &Folder, source: Option<usize>, depth: usize) -> Result<Hits> {
        let mut hits = Hits {
            cut_short: depth > MAX_FOLDER_DEPTH,
            ..Hits::default()
        };
        let (mut listing, length) = (Listing::new(self.repo, folder), self.path.len());
        while !hits.cut_short {
            self.repo.monitor().proceed()?;
            match listing.next() {
                Ok(Some(entry)) => {
                    self.path.push(b'/');
                    self.path.extend(&entry.name);
                    let hit = self.entry(&entry, source, depth + 1)?;
                    self.path.truncate(length);
                    if let Some(hit) = hit {
                        hits.push(entry.name, hit);
                    }
                }
                Ok(None) => break,
                Err(Error::Damaged(_)) => hits.cut_short = true,
                Err(error) => return Err(error),
            }
        }
        Ok(hits)
    }

    /// Whether the chunks that an entry itself names are all there.
    fn is_present(&mut self, entry: &Entry) -> Result<bool> {
        let (repo, mut present) = (self.repo, true);
        let visited = entry.each_chunk(repo, &mut |class, chunk| {
            match repo.index.find(class, &chunk.id, Trust::Sound)? {
                Some(recipe) if recipe.stored.item.chunk == chunk => recipe.each(&mut |stored| {
                    self.packs.insert(stored.block.pack);
                }),
                _ => present = false,
            }
            repo.monitor().advance(chunk.bytes.into());
            repo.monitor().proceed()
        });
        match visited {
            Err(Error::Damaged(_)) => Ok(false),
            other => other.map(|()| present),
        }
    }
}
