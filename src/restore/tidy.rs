//! Deleting what the snapshot lacks, and nothing that a pattern protects.

use std::io;
use std::sync::Arc;

use super::place::Place;
use super::select::Selection;
use super::{Run, on_disk};
use crate::base::error::{Error, Result};
use crate::base::monitor::{Action, Warning};
use crate::fs::{Handle, Names, Node, Rules, Stat};
use crate::snapshot::MAX_FOLDER_DEPTH;

const OWNER_ALL: u32 = 0o700;

/// Opens a folder to change what is in it. Its owner may have to be given that right first, in
/// which case the old permissions come back too.
pub(super) fn open_to_change(
    run: &Run,
    parent: &Handle,
    name: &[u8],
    stat: &Stat,
) -> io::Result<(Handle, Option<u32>)> {
    let user = rustix::process::geteuid();
    let barred = stat.mode & OWNER_ALL != OWNER_ALL
        && !user.is_root()
        && stat.user == user.as_raw()
        && !run.options.dry_run;
    if barred {
        Node::Named(parent, name).set_mode(stat.mode | OWNER_ALL)?;
    }
    Ok((parent.child(name)?, barred.then_some(stat.mode)))
}

pub(super) struct Tidy<'a> {
    run: &'a Run<'a>,
    selection: &'a Selection<'a>,
    /// What the backup would have left out. Its absence from the snapshot says nothing.
    never_saved: Rules<'a>,
}

impl<'a> Tidy<'a> {
    pub(super) fn new(run: &'a Run<'a>, selection: &'a Selection<'a>) -> Self {
        Self {
            run,
            selection,
            never_saved: Rules::new(&selection.never_saved),
        }
    }

    /// Takes in a folder's `.dedupignore`, and says whether it is safe to delete there.
    pub(super) fn enter(&mut self, path: &[u8], folder: &Handle, names: &Names) -> bool {
        let warn = |error: &Error| {
            self.run.repo.warn(Warning::Note(format!(
                "{error}; nothing is deleted in that folder"
            )))
        };
        self.run.options.delete
            && self
                .never_saved
                .enter(path, folder, names)
                .inspect_err(warn)
                .is_ok()
    }

    pub(super) fn leave(&mut self, path: &[u8]) {
        self.never_saved.leave(path);
    }

    /// Deletes `name`, whose path in the snapshot would be `path`, and says whether it is gone.
    pub(super) fn delete(
        &mut self,
        at: (&Arc<Place>, &Handle),
        name: &[u8],
        path: &mut Vec<u8>,
        included: bool,
        depth: usize,
    ) -> Result<bool> {
        self.run.repo.monitor().proceed()?;
        let length = path.len();
        path.push(b'/');
        path.extend(name);
        let outcome = self.try_delete(at, name, path, included, depth);
        path.truncate(length);
        outcome.or_else(|error| self.run.fail(at.0, name, error).map(|()| false))
    }

    fn try_delete(
        &mut self,
        (place, folder): (&Arc<Place>, &Handle),
        name: &[u8],
        path: &mut Vec<u8>,
        included: bool,
        depth: usize,
    ) -> Result<bool> {
        let stat = match folder.stat(name) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(true),
            stat => stat.map_err(on_disk)?,
        };
        let is_folder = stat.is_folder();
        let never_saved = stat.kind.is_none()
            || self.run.own_folders.contains(&stat.id)
            || self
                .never_saved
                .excludes(path, self.selection.source_of(path), is_folder);
        if never_saved || self.selection.excludes(path, is_folder) {
            return Ok(false);
        }
        let included = self.selection.includes(path, is_folder, included);
        if (is_folder && !self.empty((place, folder), name, &stat, path, included, depth)?)
            || !included
        {
            return Ok(false);
        }
        if !self.run.options.dry_run {
            if is_folder {
                folder.remove_empty_folder(name)
            } else {
                folder.remove_file(name)
            }
            .map_err(on_disk)?;
        }
        self.run.done(Some(Action::Deleted), place, name);
        Ok(true)
    }

    /// Deletes what is in a folder, and says whether all of it is gone. `path` is the folder's.
    pub(super) fn empty(
        &mut self,
        (place, parent): (&Arc<Place>, &Handle),
        name: &[u8],
        stat: &Stat,
        path: &mut Vec<u8>,
        included: bool,
        depth: usize,
    ) -> Result<bool> {
        if depth >= MAX_FOLDER_DEPTH
            || stat.id.device != Stat::of(parent).map_err(on_disk)?.id.device
        {
            return Err(on_disk(io::Error::other(
                "it is another file system, or nests too deep, so it is not deleted",
            )));
        }
        let (folder, old_mode) = open_to_change(self.run, parent, name, stat).map_err(on_disk)?;
        let (names, place) = (folder.names().map_err(on_disk)?, place.child(name));
        let mut emptied = self.enter(path, &folder, &names);
        if emptied {
            // The ignore file goes last, and stays with whatever it protects.
            let (rules, others): (Vec<&[u8]>, Vec<&[u8]>) = names
                .iter()
                .partition(|&name| name == crate::fs::IGNORE_FILE);
            for name in others {
                emptied &= self.delete((&place, &folder), name, path, included, depth + 1)?;
            }
            for name in rules {
                emptied =
                    emptied && self.delete((&place, &folder), name, path, included, depth + 1)?;
            }
        }
        self.leave(path);
        old_mode
            .map_or(Ok(()), |mode| Node::Named(parent, name).set_mode(mode))
            .map_err(on_disk)?;
        Ok(emptied)
    }
}
