//! Reading and setting owners, extended attributes, ACLs, permissions and times.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::fs::{self as sys, AtFlags, Gid, Mode, Timespec, Timestamps, Uid};

use super::{Handle, Stat};
use crate::base::time::Time;
use crate::snapshot::{EntryKind, Meta, Xattr};

const ACL_PREFIX: &[u8] = b"system.posix_acl_";
/// The system labels every new file, and does not let the label be removed.
const LABEL: &[u8] = b"security.selinux";
const SETUID: u32 = 0o4000;
const SETGID: u32 = 0o2000;
const OWNER_WRITE: u32 = 0o200;
/// From 1980 to 2038: the times that every file system can hold.
const COMMON_SECONDS: std::ops::Range<i64> = 315_619_200..1 << 31;

/// A file to act on: an open one, or one that cannot be opened, by its name in a folder.
#[derive(Clone, Copy)]
pub(crate) enum Node<'a> {
    Open(BorrowedFd<'a>),
    Named(&'a Handle, &'a [u8]),
}

/// A sort of metadata that could not be set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Unset {
    Owner,
    Attributes,
    Permissions,
    Time,
    HardLink,
}

/// Metadata to set, with its owner in this machine's ids.
pub(crate) struct Wanted<'a> {
    pub(crate) meta: &'a Meta,
    pub(crate) ids: (u32, u32),
}

impl Wanted<'_> {
    /// Whether [`Node::apply`] would change anything. Only root can give a file away.
    pub(crate) fn differs(&self, stat: &Stat, xattrs: &[Xattr]) -> bool {
        let owner = self.ids != (stat.user, stat.group)
            && (self.ids.0 == stat.user || rustix::process::geteuid().is_root());
        owner
            || self.mode_differs(stat, (stat.user, stat.group))
            || stat.modified != self.meta.modified
            || self.xattrs_differ(xattrs)
    }

    /// A program must never run as an owner that it did not have.
    fn mode(&self, stat: &Stat, (user, group): (u32, u32)) -> u32 {
        let foreign = if user == self.ids.0 { 0 } else { SETUID }
            | if group == self.ids.1 { 0 } else { SETGID };
        if stat.is_folder() {
            self.meta.mode
        } else {
            self.meta.mode & !foreign
        }
    }

    fn mode_differs(&self, stat: &Stat, ids: (u32, u32)) -> bool {
        stat.kind != Some(EntryKind::Symlink) && stat.mode != self.mode(stat, ids)
    }

    fn surplus<'x>(&self, present: &'x [Xattr]) -> impl Iterator<Item = &'x Xattr> {
        let wanted = |xattr: &Xattr| {
            self.meta
                .xattrs
                .binary_search_by(|other| other.name.cmp(&xattr.name))
                .is_ok()
        };
        present
            .iter()
            .filter(move |xattr| xattr.name != LABEL && !wanted(xattr))
    }

    fn xattrs_differ(&self, present: &[Xattr]) -> bool {
        self.surplus(present).next().is_some()
            || self
                .meta
                .xattrs
                .iter()
                .any(|xattr| present.binary_search(xattr).is_err())
    }
}

impl Node<'_> {
    pub(crate) fn stat(self) -> io::Result<Stat> {
        match self {
            Self::Open(file) => Stat::of(file),
            Self::Named(folder, name) => folder.stat(name),
        }
    }

    /// Sets what differs, in the one order in which no step undoes another: owner (which clears
    /// capabilities and setuid), attributes, ACLs, permissions, time. What fails goes to `unset`.
    pub(crate) fn apply(
        self,
        wanted: &Wanted,
        unset: &mut dyn FnMut(Unset, io::Error),
    ) -> io::Result<()> {
        let mut stat = self.stat()?;
        let mut report =
            |what, outcome: io::Result<()>| outcome.unwrap_or_else(|cause| unset(what, cause));
        if wanted.ids != (stat.user, stat.group) {
            // An ordinary user may still be able to set the group.
            let group_alone = |cause| self.set_owner(None, wanted.ids.1).and(Err(cause));
            report(
                Unset::Owner,
                self.set_owner(Some(wanted.ids.0), wanted.ids.1)
                    .or_else(group_alone),
            );
            stat = self.stat()?;
        }
        let present = self.xattrs()?;
        if wanted.xattrs_differ(&present) {
            if stat.mode & OWNER_WRITE == 0 {
                report(Unset::Permissions, self.set_mode(stat.mode | OWNER_WRITE));
            }
            let mut missing: Vec<&Xattr> = wanted
                .meta
                .xattrs
                .iter()
                .filter(|xattr| present.binary_search(xattr).is_err())
                .collect();
            missing.sort_by_key(|xattr| xattr.name.starts_with(ACL_PREFIX));
            let removed = wanted
                .surplus(&present)
                .map(|xattr| self.remove_xattr(&xattr.name));
            let outcomes: Vec<_> = removed
                .chain(missing.into_iter().map(|xattr| self.set_xattr(xattr)))
                .collect();
            report(Unset::Attributes, outcomes.into_iter().collect());
            stat = self.stat()?;
        }
        if wanted.mode_differs(&stat, (stat.user, stat.group)) {
            report(
                Unset::Permissions,
                self.set_mode(wanted.mode(&stat, (stat.user, stat.group))),
            );
        }
        if stat.modified != wanted.meta.modified {
            report(Unset::Time, self.set_modified(wanted.meta.modified));
        }
        Ok(())
    }

    fn set_owner(self, user: Option<u32>, group: u32) -> io::Result<()> {
        // To the system this id means "leave it as it is".
        if user == Some(u32::MAX) || group == u32::MAX {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let (user, group) = (user.map(Uid::from_raw), Some(Gid::from_raw(group)));
        Ok(match self {
            Self::Open(file) => sys::fchown(file, user, group),
            Self::Named(folder, name) => {
                sys::chownat(folder, name, user, group, AtFlags::SYMLINK_NOFOLLOW)
            }
        }?)
    }

    pub(crate) fn set_mode(self, mode: u32) -> io::Result<()> {
        use nix::sys::stat::{FchmodatFlags, fchmodat};
        match self {
            Self::Open(file) => Ok(sys::fchmod(file, Mode::from_bits_retain(mode as _))?),
            Self::Named(folder, name) => Ok(fchmodat(
                folder,
                name,
                nix::sys::stat::Mode::from_bits_retain(mode as _),
                FchmodatFlags::NoFollowSymlink,
            )?),
        }
    }

    fn set_modified(self, time: Time) -> io::Result<()> {
        let times = Timestamps {
            last_access: Timespec {
                tv_sec: 0,
                tv_nsec: sys::UTIME_OMIT,
            },
            last_modification: Timespec {
                tv_sec: time.seconds(),
                tv_nsec: time.nanos() as _,
            },
        };
        match self {
            Self::Open(file) => sys::futimens(file, &times),
            Self::Named(folder, name) => {
                sys::utimensat(folder, name, &times, AtFlags::SYMLINK_NOFOLLOW)
            }
        }?;
        // The system silently moves a time into the file system's range. FAT rounds by two seconds.
        if !COMMON_SECONDS.contains(&time.seconds())
            && self.stat()?.modified.seconds().abs_diff(time.seconds()) > 2
        {
            return Err(io::Error::other("it is outside the file system's range"));
        }
        Ok(())
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use std::os::fd::{AsFd, AsRawFd};

    use rustix::buffer::spare_capacity;
    use rustix::fs::XattrFlags;
    use rustix::io::Errno;

    use super::*;

    /// Linux's limit for a list of names, and for a value.
    const MOST_BYTES: usize = 64 << 10;

    /// There are no attribute calls relative to a folder, but this path leads through its handle.
    fn through(folder: &Handle, name: &[u8]) -> Vec<u8> {
        [
            format!("/proc/self/fd/{}/", folder.as_fd().as_raw_fd()).as_bytes(),
            name,
        ]
        .concat()
    }

    /// Tries a small buffer first, since the kernel allocates as much as it is offered.
    fn fetch(
        call: impl Fn(&mut Vec<u8>) -> rustix::io::Result<usize>,
    ) -> rustix::io::Result<Vec<u8>> {
        let mut buffer = Vec::with_capacity(256);
        match call(&mut buffer) {
            Err(Errno::RANGE) => {
                buffer.reserve(MOST_BYTES);
                call(&mut buffer).map(|_| buffer.to_vec())
            }
            outcome => outcome.map(|_| buffer),
        }
    }

    impl Node<'_> {
        /// Sorted by name. A file system without attributes has none, and neither has a link or
        /// device where `/proc` is not mounted.
        pub(crate) fn xattrs(self) -> io::Result<Vec<Xattr>> {
            let names = match fetch(|buffer| match self {
                Self::Open(file) => sys::flistxattr(file, spare_capacity(buffer)),
                Self::Named(folder, name) => {
                    sys::llistxattr(through(folder, name), spare_capacity(buffer))
                }
            }) {
                Err(Errno::NOTSUP | Errno::NOSYS | Errno::NOENT) => Vec::new(),
                names => names?,
            };
            let mut xattrs = Vec::new();
            for key in names.split(|&byte| byte == 0).filter(|key| !key.is_empty()) {
                match fetch(|buffer| match self {
                    Self::Open(file) => sys::fgetxattr(file, key, spare_capacity(buffer)),
                    Self::Named(folder, name) => {
                        sys::lgetxattr(through(folder, name), key, spare_capacity(buffer))
                    }
                }) {
                    Err(Errno::NODATA | Errno::NOTSUP) => {}
                    value => xattrs.push(Xattr {
                        name: key.to_vec(),
                        value: value?,
                    }),
                }
            }
            xattrs.sort_unstable();
            Ok(xattrs)
        }

        pub(super) fn set_xattr(self, Xattr { name: key, value }: &Xattr) -> io::Result<()> {
            Ok(match self {
                Self::Open(file) => sys::fsetxattr(file, &key[..], value, XattrFlags::empty()),
                Self::Named(folder, name) => {
                    sys::lsetxattr(through(folder, name), &key[..], value, XattrFlags::empty())
                }
            }?)
        }

        pub(super) fn remove_xattr(self, key: &[u8]) -> io::Result<()> {
            Ok(match self {
                Self::Open(file) => sys::fremovexattr(file, key),
                Self::Named(folder, name) => sys::lremovexattr(through(folder, name), key),
            }?)
        }
    }
}

#[cfg(not(target_os = "linux"))]
impl Node<'_> {
    pub(crate) fn xattrs(self) -> io::Result<Vec<Xattr>> {
        Ok(Vec::new())
    }

    fn set_xattr(self, _: &Xattr) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn remove_xattr(self, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
