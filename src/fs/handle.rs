//! Open folders. Every name is resolved inside one of them and no symlink is followed, so a folder
//! that is swapped for a link cannot lead a run elsewhere, and no path is too long.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use rustix::fs::{self as sys, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::Stat;

const FOLDER: OFlags = OFlags::RDONLY
    .union(OFlags::DIRECTORY)
    .union(OFlags::CLOEXEC);
#[cfg(target_os = "linux")]
const SEARCH_ONLY: OFlags = OFlags::PATH;
#[cfg(not(target_os = "linux"))]
const SEARCH_ONLY: OFlags = OFlags::empty();
#[cfg(target_os = "linux")]
const KEEP_ACCESS_TIME: OFlags = OFlags::NOATIME;
#[cfg(not(target_os = "linux"))]
const KEEP_ACCESS_TIME: OFlags = OFlags::empty();

/// The names in a folder, sorted by their bytes, in one allocation.
#[derive(Default)]
pub(crate) struct Names {
    bytes: Vec<u8>,
    spans: Vec<(usize, usize)>,
}

impl Names {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.spans
            .iter()
            .map(|&(start, end)| &self.bytes[start..end])
    }

    /// A name's place in the order.
    pub(crate) fn position(&self, name: &[u8]) -> Option<usize> {
        self.spans
            .binary_search_by(|&(start, end)| self.bytes[start..end].cmp(name))
            .ok()
    }

    pub(crate) fn len(&self) -> usize {
        self.spans.len()
    }
}

/// An open folder.
pub(crate) struct Handle(OwnedFd);

impl AsFd for Handle {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Handle {
    /// Opens a folder that the user named, following symlinks.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(sys::open(path, FOLDER, Mode::empty())?))
    }

    /// As [`Self::open`], but only to reach names inside, which needs no right to list them.
    pub(crate) fn locate(path: &Path) -> io::Result<Self> {
        Ok(Self(sys::open(path, FOLDER | SEARCH_ONLY, Mode::empty())?))
    }

    pub(crate) fn child(&self, name: &[u8]) -> io::Result<Self> {
        Ok(Self(sys::openat(
            self,
            name,
            FOLDER | OFlags::NOFOLLOW,
            Mode::empty(),
        )?))
    }

    /// Opens for reading. It never waits, even if a FIFO has taken the file's place.
    pub(crate) fn file(&self, name: &[u8]) -> io::Result<File> {
        let flags =
            OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY;
        let opened = match sys::openat(self, name, flags | KEEP_ACCESS_TIME, Mode::empty()) {
            // Only its owner may read a file without a trace.
            Err(Errno::PERM) => sys::openat(self, name, flags, Mode::empty()),
            other => other,
        };
        Ok(opened?.into())
    }

    pub(crate) fn stat(&self, name: &[u8]) -> io::Result<Stat> {
        Ok(sys::statat(self, name, AtFlags::SYMLINK_NOFOLLOW)?.into())
    }

    pub(crate) fn link_target(&self, name: &[u8]) -> io::Result<Vec<u8>> {
        Ok(sys::readlinkat(self, name, Vec::new())?.into_bytes())
    }

    pub(crate) fn names(&self) -> io::Result<Names> {
        let mut names = Names::default();
        let mut entries = sys::Dir::read_from(self)?;
        while let Some(entry) = entries.read().transpose()? {
            let name = entry.file_name().to_bytes();
            if name != b"." && name != b".." {
                names
                    .spans
                    .push((names.bytes.len(), names.bytes.len() + name.len()));
                names.bytes.extend_from_slice(name);
            }
        }
        let Names { bytes, spans } = &mut names;
        spans.sort_unstable_by_key(|&(start, end)| &bytes[start..end]);
        // A folder that changes while it is listed can show a name twice.
        spans.dedup_by_key(|&mut (start, end)| &bytes[start..end]);
        Ok(names)
    }

    /// Makes a folder that only its maker can enter.
    pub(crate) fn make_folder(&self, name: &[u8]) -> io::Result<()> {
        Ok(sys::mkdirat(self, name, Mode::RWXU)?)
    }

    pub(crate) fn remove_file(&self, name: &[u8]) -> io::Result<()> {
        Ok(sys::unlinkat(self, name, AtFlags::empty())?)
    }

    pub(crate) fn remove_empty_folder(&self, name: &[u8]) -> io::Result<()> {
        Ok(sys::unlinkat(self, name, AtFlags::REMOVEDIR)?)
    }
}
