//! Open folders. Every name is resolved inside one of them and no symlink is followed, so a folder
//! that is swapped for a link cannot lead a run elsewhere, and no path is too long.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::{Duration, Instant};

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

/// Linux takes a lease away 45 seconds after it was asked for.
const LEASE_WAIT: Duration = Duration::from_secs(50);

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

    /// As [`Self::locate`], for an absolute path whose symlinks were resolved. One that has turned up
    /// since is an error.
    pub(crate) fn locate_resolved(path: &Path) -> io::Result<Self> {
        let flags = FOLDER | SEARCH_ONLY | OFlags::NOFOLLOW;
        path.iter()
            .skip(1)
            .try_fold(Self::locate(Path::new("/"))?, |folder, name| {
                Ok(Self(sys::openat(folder, name, flags, Mode::empty())?))
            })
    }

    pub(crate) fn child(&self, name: &[u8]) -> io::Result<Self> {
        Ok(Self(sys::openat(
            self,
            name,
            FOLDER | OFlags::NOFOLLOW,
            Mode::empty(),
        )?))
    }

    /// Opens for reading. It does not hang if a FIFO has taken the file's place, but it does wait
    /// for a file server to give up its lease.
    pub(crate) fn file(&self, name: &[u8]) -> io::Result<File> {
        let flags =
            OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY;
        let open = || match sys::openat(self, name, flags | KEEP_ACCESS_TIME, Mode::empty()) {
            // Only its owner may read a file without a trace.
            Err(Errno::PERM) => sys::openat(self, name, flags, Mode::empty()),
            other => other,
        };
        let mut asked = None;
        loop {
            match open() {
                Err(Errno::WOULDBLOCK)
                    if asked.get_or_insert_with(Instant::now).elapsed() < LEASE_WAIT =>
                {
                    std::thread::sleep(Duration::from_millis(10));
                }
                opened => return Ok(opened?.into()),
            }
        }
    }

    /// Whether something is mounted on the folder `name`.
    pub(crate) fn has_mount_at(&self, name: &[u8]) -> io::Result<bool> {
        // A bind mount can have the same device. Older kernels cannot tell.
        #[cfg(target_os = "linux")]
        if sys::statx(
            self,
            name,
            AtFlags::SYMLINK_NOFOLLOW,
            sys::StatxFlags::empty(),
        )
        .is_ok_and(|stat| {
            stat.stx_attributes
                .contains(sys::StatxAttributes::MOUNT_ROOT)
        }) {
            return Ok(true);
        }
        Ok(self.stat(name)?.id.device != Stat::of(self)?.id.device)
    }

    pub(crate) fn stat(&self, name: &[u8]) -> io::Result<Stat> {
        Ok(sys::statat(self, name, AtFlags::SYMLINK_NOFOLLOW)?.into())
    }

    /// Fails if something answers to a name that the folder's listing lacked.
    pub(crate) fn require_free(&self, name: &[u8]) -> io::Result<()> {
        match self.stat(name) {
            Ok(_) => Err(io::Error::other(
                "another file has just taken its name, or this file system takes two names for one; restore it elsewhere",
            )),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
            Err(cause) => Err(cause),
        }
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
