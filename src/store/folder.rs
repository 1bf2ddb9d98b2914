//! A repository in a folder.

use std::fs::{self, DirBuilder, DirEntry, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, OFlags, RenameFlags};
use rustix::io::Errno;

use super::staging::{self, Modes};
use super::throttle::Limits;
use super::{Area, Fault, Listed, Name, Store, StoreError, printable};

const PIECE_BYTES: usize = 8 << 20;

/// Gives a finished temporary file its name, without replacing another. `Ok(false)` means that
/// this file system cannot do it this way.
type Publish = fn(&Path, &Path) -> io::Result<bool>;

const PUBLISHERS: [Publish; 3] = [rename_no_replace, link_and_unlink, look_and_rename];

pub(super) struct FolderStore {
    root: PathBuf,
    limits: Limits,
}

impl FolderStore {
    pub(super) fn new(root: &Path, limits: Limits) -> Self {
        Self {
            root: root.to_owned(),
            limits,
        }
    }

    fn folder(&self, area: Area) -> PathBuf {
        self.root.join(area.folder())
    }

    fn path(&self, name: &Name) -> PathBuf {
        self.folder(name.area()).join(name.file())
    }

    /// Fails if the repository's own folder is gone, as when its disk is not mounted.
    fn make_area(&self, area: Area) -> io::Result<Modes> {
        let modes = Modes::under(fs::metadata(&self.root)?.permissions().mode());
        let folder = self.folder(area);
        if !folder.is_dir() {
            make_folder(&folder, modes)?;
        }
        Ok(modes)
    }

    fn write(&self, mut file: &File, bytes: &[u8], modes: Modes) -> io::Result<()> {
        if modes.is_shared() {
            unless_unsupported(file.set_permissions(Permissions::from_mode(modes.file)))?;
        }
        for piece in bytes.chunks(self.limits.upload.piece_bytes(PIECE_BYTES)) {
            self.limits.upload.wait(piece.len());
            file.write_all(piece)?;
        }
        file.sync_all()
    }

    /// Writes a file that has no name until it is whole, so that a kill leaves nothing behind.
    /// `Ok(false)` means that this system cannot.
    #[cfg(target_os = "linux")]
    fn create_unnamed(&self, name: &Name, bytes: &[u8], modes: Modes) -> io::Result<bool> {
        use rustix::fs::{AtFlags, Mode};
        use std::os::fd::AsRawFd;

        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let mode = Mode::from_raw_mode(modes.file);
        // A cause other than lack of support will stop the named file too, and is reported there.
        let Ok(file) = rustix::fs::open(self.folder(name.area()), flags, mode).map(File::from)
        else {
            return Ok(false);
        };
        let handle = PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
        if !handle.exists() {
            return Ok(false);
        }
        self.write(&file, bytes, modes)?;
        let linked = rustix::fs::linkat(CWD, handle, CWD, self.path(name), AtFlags::SYMLINK_FOLLOW);
        if !unless_unsupported(linked.map_err(Into::into))? {
            return Ok(false);
        }
        // Without a journal, syncing the folder does not save the file's new link count.
        file.sync_all().map(|()| true)
    }

    #[cfg(not(target_os = "linux"))]
    fn create_unnamed(&self, _: &Name, _: &[u8], _: Modes) -> io::Result<bool> {
        Ok(false)
    }

    fn create_named(
        &self,
        name: &Name,
        bytes: &[u8],
        modes: Modes,
        publishers: &[Publish],
    ) -> io::Result<()> {
        let temporary = self.folder(name.area()).join(staging::temporary_name());
        let file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(modes.file)
            .open(&temporary)?;
        let result = self.write(&file, bytes, modes).and_then(|()| {
            // Some network shares cannot rename an open file.
            drop(file);
            for publish in publishers {
                if publish(&temporary, &self.path(name))? {
                    return Ok(());
                }
            }
            Err(ErrorKind::Unsupported.into())
        });
        if result.is_err() {
            // The first error is the one to report, and `sweep` removes what stays.
            let _ = fs::remove_file(&temporary);
        }
        result
    }

    fn try_create(&self, name: &Name, bytes: &[u8]) -> io::Result<()> {
        let modes = self.make_area(name.area())?;
        let created = match self.create_unnamed(name, bytes, modes) {
            Ok(false) => self.create_named(name, bytes, modes, &PUBLISHERS),
            other => other.map(drop),
        };
        if let Err(error) = created {
            // NFS reports a link as taken when it has had to send the request twice.
            let is_ours = error.kind() == ErrorKind::AlreadyExists
                && self.read(name, 0..bytes.len() as u64 + 1)? == bytes;
            if !is_ours {
                return Err(error);
            }
        }
        sync_folder(&self.folder(name.area()))
    }

    fn read(&self, name: &Name, range: Range<u64>) -> io::Result<Vec<u8>> {
        // Opening a FIFO that has taken a file's name would otherwise wait for ever.
        let mut file = OpenOptions::new()
            .read(true)
            .custom_flags(OFlags::NONBLOCK.bits() as i32)
            .open(self.path(name))?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let end = range.end.min(metadata.len());
        let start = range.start.min(end);
        let wanted = usize::try_from(end - start).map_err(io::Error::other)?;
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(wanted)?;
        file.seek(SeekFrom::Start(start))?;
        while bytes.len() < wanted {
            let piece = self.limits.download.piece_bytes(wanted - bytes.len());
            self.limits.download.wait(piece);
            if (&file).take(piece as u64).read_to_end(&mut bytes)? < piece {
                break;
            }
        }
        Ok(bytes)
    }

    fn each_entry(
        &self,
        area: Area,
        mut visit: impl FnMut(DirEntry) -> io::Result<()>,
    ) -> io::Result<()> {
        for entry in if_found(fs::read_dir(self.folder(area)))?
            .into_iter()
            .flatten()
        {
            // Another process may delete the file at any moment.
            if_found(visit(entry?))?;
        }
        Ok(())
    }
}

impl Store for FolderStore {
    fn create(&self, name: &Name, bytes: &[u8]) -> Result<(), StoreError> {
        self.try_create(name, bytes)
            .map_err(|error| failure("write", &self.path(name), &error))
    }

    fn get(&self, name: &Name, range: Range<u64>) -> Result<Vec<u8>, StoreError> {
        self.read(name, range)
            .map_err(|error| failure("read", &self.path(name), &error))
    }

    fn list(&self, area: Area) -> Result<Vec<Listed>, StoreError> {
        let mut rows = Vec::new();
        self.each_entry(area, |entry| {
            if let Some(name) = entry.file_name().to_str().and_then(|f| Name::new(area, f)) {
                let metadata = fs::metadata(entry.path())?;
                if metadata.is_file() {
                    let bytes = metadata.len();
                    rows.push(Listed { name, bytes });
                }
            }
            Ok(())
        })
        .map_err(|error| failure("list", &self.folder(area), &error))?;
        Ok(rows)
    }

    fn delete(&self, name: &Name) -> Result<(), StoreError> {
        let path = self.path(name);
        // Whoever deleted it first may not have synced, so the folder is synced either way.
        if_found(fs::remove_file(&path))
            .and_then(|_| if_found(sync_folder(&self.folder(name.area()))))
            .map(drop)
            .map_err(|error| failure("delete", &path, &error))
    }

    fn prepare(&self) -> Result<(), StoreError> {
        let missing: Vec<&Path> = self.root.ancestors().take_while(|a| !a.exists()).collect();
        for folder in missing.into_iter().rev() {
            make_folder(folder, Modes::PRIVATE).map_err(|error| failure("make", folder, &error))?;
        }
        for area in Area::ALL {
            self.make_area(area)
                .map_err(|error| failure("make", &self.folder(area), &error))?;
        }
        Ok(())
    }

    fn sweep(&self) -> Result<(), StoreError> {
        for area in Area::ALL {
            self.each_entry(area, |entry| {
                if staging::is_temporary(entry.file_name().as_bytes())
                    && staging::is_abandoned(entry.metadata()?.modified()?)
                {
                    fs::remove_file(entry.path())?;
                }
                Ok(())
            })
            .map_err(|error| failure("tidy", &self.folder(area), &error))?;
        }
        Ok(())
    }

    fn is_remote(&self) -> bool {
        false
    }
}

fn rename_no_replace(from: &Path, to: &Path) -> io::Result<bool> {
    let renamed = rustix::fs::renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE);
    unless_unsupported(renamed.map_err(Into::into))
}

fn link_and_unlink(from: &Path, to: &Path) -> io::Result<bool> {
    let linked = unless_unsupported(fs::hard_link(from, to))?;
    if linked {
        if_found(fs::remove_file(from))?;
    }
    Ok(linked)
}

/// The last resort. It has a race, which two writers lose only by picking the same random name.
fn look_and_rename(from: &Path, to: &Path) -> io::Result<bool> {
    if if_found(fs::symlink_metadata(to))?.is_some() {
        return Err(Errno::EXIST.into());
    }
    fs::rename(from, to).map(|()| true)
}

fn make_folder(folder: &Path, modes: Modes) -> io::Result<()> {
    match DirBuilder::new().mode(modes.folder).create(folder) {
        Ok(()) if modes.is_shared() => {
            let permissions = Permissions::from_mode(modes.folder);
            unless_unsupported(fs::set_permissions(folder, permissions))?;
        }
        Ok(()) => {}
        Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
        Err(_) if !folder.is_dir() => return Err(Errno::NOTDIR.into()),
        Err(_) => {}
    }
    match folder.parent().map(sync_folder) {
        // A parent that may be written but not read cannot be opened for syncing.
        Some(Err(error)) if error.kind() != ErrorKind::PermissionDenied => Err(error),
        _ => Ok(()),
    }
}

fn sync_folder(folder: &Path) -> io::Result<()> {
    unless_unsupported(File::open(folder)?.sync_all()).map(drop)
}

fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Turns the many ways in which a file system says "I don't do that" into `Ok(false)`.
fn unless_unsupported(result: io::Result<()>) -> io::Result<bool> {
    const REFUSALS: [Errno; 6] = [
        Errno::INVAL,
        Errno::NOSYS,
        Errno::NOTSUP,
        Errno::OPNOTSUPP,
        Errno::PERM,
        Errno::XDEV,
    ];
    match result {
        Err(error) if Errno::from_io_error(&error).is_some_and(|e| REFUSALS.contains(&e)) => {
            Ok(false)
        }
        other => other.map(|()| true),
    }
}

fn failure(verb: &str, path: &Path, error: &io::Error) -> StoreError {
    let (fault, advice) = match Errno::from_io_error(error) {
        Some(Errno::NOENT) if verb == "read" => (Fault::NotFound, ""),
        Some(Errno::NOENT) => (Fault::NotFound, "; is the repository's disk mounted?"),
        Some(Errno::EXIST) => (Fault::Exists, "; stored files are never replaced"),
        Some(Errno::ACCESS | Errno::PERM) => (Fault::Denied, "; check its owner and permissions"),
        Some(Errno::ROFS) => (Fault::Denied, "; mount the disk for writing"),
        Some(Errno::NOSPC | Errno::DQUOT) => (
            Fault::Full,
            "; free some space, or run `dedup forget` and `dedup prune`",
        ),
        Some(Errno::FBIG) => (Fault::Full, "; raise the limit on file size (ulimit -f)"),
        // File systems with checksums report bad ones as EBADMSG.
        Some(Errno::IO | Errno::BADMSG) => (Fault::Unreadable, "; the disk may be failing"),
        _ => (Fault::Other, ""),
    };
    let path = printable(path.as_os_str().as_bytes());
    StoreError::new(fault, format!("cannot {verb} {path}: {error}{advice}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prepared() -> (tempfile::TempDir, FolderStore, Name) {
        let scratch = tempfile::tempdir().unwrap();
        let store = FolderStore::new(&scratch.path().join("a/repo"), Limits::default());
        store.prepare().unwrap();
        (scratch, store, Name::new(Area::Packs, "one").unwrap())
    }

    #[test]
    fn every_way_to_publish_refuses_to_replace_and_leaves_nothing() {
        for publish in PUBLISHERS {
            let (_scratch, store, name) = prepared();
            let create = |bytes| store.create_named(&name, bytes, Modes::PRIVATE, &[publish]);
            create(b"first").unwrap();
            let error = create(b"second").unwrap_err();
            assert_eq!(error.kind(), ErrorKind::AlreadyExists);
            assert_eq!(store.get(&name, 0..u64::MAX).unwrap(), b"first");
            assert_eq!(fs::read_dir(store.folder(Area::Packs)).unwrap().count(), 1);
        }
    }

    #[test]
    fn a_fifo_in_a_files_place_is_an_error() {
        let (_scratch, store, name) = prepared();
        rustix::fs::mkfifoat(CWD, store.path(&name), rustix::fs::Mode::RWXU).unwrap();
        assert_eq!(store.get(&name, 0..1).unwrap_err().fault, Fault::Other);
        assert_eq!(store.list(Area::Packs).unwrap(), []);
    }

    #[test]
    fn system_errors_become_faults() {
        for (errno, fault) in [
            (Errno::IO, Fault::Unreadable),
            (Errno::NOSPC, Fault::Full),
            (Errno::DQUOT, Fault::Full),
            (Errno::FBIG, Fault::Full),
            (Errno::ROFS, Fault::Denied),
        ] {
            assert_eq!(
                failure("write", Path::new("/x"), &errno.into()).fault,
                fault
            );
        }
    }

    #[test]
    fn a_created_file_is_listed_and_read() {
        let (_scratch, store, name) = prepared();
        store.create(&name, b"bytes").unwrap();
        assert_eq!(store.get(&name, 1..99).unwrap(), b"ytes");
        assert_eq!(store.create(&name, b"b").unwrap_err().fault, Fault::Exists);
        assert_eq!(
            store.list(Area::Packs).unwrap(),
            [Listed { name, bytes: 5 }]
        );
    }
}
