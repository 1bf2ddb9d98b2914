//! Folders of the target, and reaching them again without following a symlink.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::text::bytes_path;
use crate::fs::Handle;

/// A folder under the target. A window names more folders than a process may hold open.
#[derive(Default)]
pub(super) struct Place {
    parent: Option<Arc<Place>>,
    name: Vec<u8>,
    depth: usize,
}

impl Place {
    pub(super) fn child(self: &Arc<Self>, name: &[u8]) -> Arc<Self> {
        Arc::new(Self {
            parent: Some(self.clone()),
            name: name.to_vec(),
            depth: self.depth + 1,
        })
    }

    pub(super) fn path(&self, target: &Path) -> PathBuf {
        let upward: Vec<&Self> = std::iter::successors(Some(self), |place| place.parent.as_deref())
            .take(self.depth)
            .collect();
        let mut path = target.to_owned();
        path.extend(upward.iter().rev().map(|place| bytes_path(&place.name)));
        path
    }
}

/// One thread's open folders, from the target down to the one that it used last.
pub(super) struct Cursor {
    root: Option<Arc<Handle>>,
    open: Vec<(Arc<Place>, Arc<Handle>)>,
}

impl Cursor {
    pub(super) fn new(root: Option<&Arc<Handle>>) -> Self {
        Self {
            root: root.cloned(),
            open: Vec::new(),
        }
    }

    pub(super) fn open(&mut self, place: &Arc<Place>) -> io::Result<Arc<Handle>> {
        let mut closed = Vec::new();
        let mut at = place;
        while let Some(parent) = &at.parent
            && !self
                .open
                .get(at.depth - 1)
                .is_some_and(|(open, _)| Arc::ptr_eq(open, at))
        {
            closed.push(at);
            at = parent;
        }
        self.open.truncate(at.depth);
        let mut folder = self
            .open
            .last()
            .map(|(_, folder)| folder)
            .or(self.root.as_ref())
            .ok_or(io::ErrorKind::NotFound)?
            .clone();
        for place in closed.into_iter().rev() {
            folder = Arc::new(folder.child(&place.name)?);
            self.open.push((place.clone(), folder.clone()));
        }
        Ok(folder)
    }
}
