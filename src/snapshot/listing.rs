//! Reading folder listings, and walking trees of them.

use super::content::{Pieces, Unread, read_metadata};
use super::entry::{Entry, Folder, MAX_ENTRY_BYTES};
use super::record::Snapshot;
use crate::base::error::{Error, Result};
use crate::base::text::show;
use crate::base::wire::{Flaw, Reader, require};
use crate::repo::Repository;

/// Folders nest at most this deep: as deep as any path of 4,096 bytes can reach.
pub(crate) const MAX_FOLDER_DEPTH: usize = 2048;

/// The entries of one folder, in the order of their names' bytes. Each name is checked, so none can
/// lead out of its folder or come twice.
pub(crate) struct Listing<'a> {
    repo: &'a Repository,
    pieces: Pieces<'a>,
    unread: Unread,
    last_name: Vec<u8>,
    peeked: Option<Entry>,
}

fn bad(flaw: Flaw) -> Error {
    flaw.within("a folder listing")
}

impl<'a> Listing<'a> {
    pub(crate) fn new(repo: &'a Repository, folder: &Folder) -> Self {
        Self {
            repo,
            pieces: folder.listing.read(repo),
            unread: Unread::default(),
            last_name: Vec::new(),
            peeked: None,
        }
    }

    fn fill(&mut self, bytes: usize) -> Result<()> {
        while self.unread.bytes().len() < bytes
            && let Some(piece) = self.pieces.next()?
        {
            self.unread.push(read_metadata(self.repo, piece)?);
        }
        Ok(())
    }

    /// After an error, the rest of the listing is out of reach.
    pub(crate) fn next(&mut self) -> Result<Option<Entry>> {
        if self.peeked.is_some() {
            return Ok(self.peeked.take());
        }
        const LENGTH_BYTES: usize = 4;
        self.fill(LENGTH_BYTES)?;
        if self.unread.bytes().is_empty() {
            return Ok(None);
        }
        let length: usize = self.unread.parse(|reader| reader.number()).map_err(bad)?;
        require(length <= MAX_ENTRY_BYTES).map_err(bad)?;
        self.fill(length)?;
        let entry = self
            .unread
            .parse(|reader: &mut Reader| Entry::parse(reader.take(length)?))
            .map_err(bad)?;
        if !Entry::is_plain_name(&entry.name) || entry.name <= self.last_name {
            return Err(Error::Damaged(format!(
                "a folder listing holds the invalid or repeated name '{}'",
                show(&entry.name)
            )));
        }
        self.last_name.clone_from(&entry.name);
        Ok(Some(entry))
    }

    /// Passes over the entries at hand that `other` has next too, byte for byte, without parsing them.
    pub(crate) fn skip_shared(&mut self, other: &mut Self) {
        if self.peeked.is_some() || other.peeked.is_some() {
            return;
        }
        let (ours, theirs) = (self.unread.bytes(), other.unread.bytes());
        let (mut reader, mut shared) = (Reader(ours), 0);
        while reader.sized().is_ok()
            && let end = ours.len() - reader.0.len()
            && theirs.get(shared..end) == Some(&ours[shared..end])
        {
            shared = end;
        }
        self.unread.skip(shared);
        other.unread.skip(shared);
    }

    /// Skips to the entry with this name. Names must be asked for in rising order.
    pub(crate) fn seek(&mut self, name: &[u8]) -> Result<Option<Entry>> {
        while let Some(entry) = self.next()? {
            if entry.name == name {
                return Ok(Some(entry));
            }
            if &entry.name[..] > name {
                self.peeked = Some(entry);
                break;
            }
        }
        Ok(None)
    }
}

/// The names along a path, with `.` and `..` worked out.
pub(crate) fn components(path: &[u8]) -> Vec<&[u8]> {
    let mut names = Vec::new();
    for name in path.split(|&byte| byte == b'/') {
        match name {
            b"" | b"." => {}
            b".." => drop(names.pop()),
            _ => names.push(name),
        }
    }
    names
}

/// A path as snapshots record it: absolute, and with no `.`, `..` or spare slash.
pub(crate) fn absolute(path: &[u8]) -> Vec<u8> {
    [b"/", &components(path).join(&b'/')[..]].concat()
}

impl Repository {
    /// The entry at a path of a snapshot, if there is one. Symlinks are not followed.
    pub(crate) fn look_up(&self, snapshot: &Snapshot, path: &[u8]) -> Result<Option<Entry>> {
        let mut entry = snapshot.root.clone();
        for name in components(path) {
            let Some(folder) = entry.folder() else {
                return Ok(None);
            };
            let Some(child) = Listing::new(self, folder).seek(name)? else {
                return Ok(None);
            };
            entry = child;
        }
        Ok(Some(entry))
    }

    /// As [`Self::look_up`], for a path that the user named.
    pub(crate) fn entry_at(&self, snapshot: &Snapshot, path: &[u8]) -> Result<Entry> {
        self.look_up(snapshot, path)?
            .ok_or_else(|| Error::NoPath(show(path)))
    }
}

/// Walks a tree, each folder before its contents. It enters only the folders that it is told to.
pub(crate) struct Walk<'a> {
    repo: &'a Repository,
    /// Each open folder, with the length of its path.
    open: Vec<(Listing<'a>, usize)>,
    path: Vec<u8>,
}

impl<'a> Walk<'a> {
    /// Starts inside `folder`, whose own path is `path`.
    pub(crate) fn new(repo: &'a Repository, folder: &Folder, path: &[u8]) -> Self {
        let path = path.strip_suffix(b"/").unwrap_or(path).to_vec();
        Self {
            repo,
            open: vec![(Listing::new(repo, folder), path.len())],
            path,
        }
    }

    /// The next entry. After an error, [`Self::path`] names the folder whose remaining entries are
    /// lost, and the walk can go on without them.
    pub(crate) fn next(&mut self) -> Result<Option<Entry>> {
        while let Some((listing, length)) = self.open.last_mut() {
            self.path.truncate(*length);
            let entry = listing.next();
            if let Ok(Some(entry)) = entry {
                self.path.push(b'/');
                self.path.extend(&entry.name);
                return Ok(Some(entry));
            }
            self.open.pop();
            entry?;
        }
        Ok(None)
    }

    /// Goes into the folder that [`Self::next`] has just given.
    pub(crate) fn enter(&mut self, folder: &Folder) -> Result<()> {
        self.repo.monitor().proceed()?;
        if self.open.len() > MAX_FOLDER_DEPTH {
            return Err(Error::Damaged(format!(
                "a tree nests more than {MAX_FOLDER_DEPTH} folders deep"
            )));
        }
        self.open
            .push((Listing::new(self.repo, folder), self.path.len()));
        Ok(())
    }

    /// The path of the last entry.
    pub(crate) fn path(&self) -> &[u8] {
        if self.path.is_empty() {
            b"/"
        } else {
            &self.path
        }
    }

    /// 1 for the entries of the first folder.
    pub(crate) fn depth(&self) -> usize {
        self.open.len()
    }
}
