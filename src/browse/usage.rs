//! Where the bytes of a snapshot are.

use std::collections::HashSet;

use super::cost::Ledger;
use super::viewer::{Viewer, descend, rooted, start};
use crate::base::error::Result;
use crate::snapshot::{Content, Entry, EntryKind, Folder};

#[derive(Clone, Copy)]
pub(crate) struct UsageOptions {
    /// How many levels beneath the path are shown.
    pub(crate) depth: usize,
    /// How many entries of each folder are shown.
    pub(crate) top: usize,
    /// Looks up every chunk, where otherwise the folders' own totals do.
    pub(crate) stored: bool,
}

/// The totals of one path.
#[derive(Clone, Copy)]
pub(crate) struct Usage {
    pub(crate) kind: EntryKind,
    pub(crate) bytes: u64,
    pub(crate) files: u64,
    /// A chunk that several paths share counts for the first by name.
    pub(crate) stored_bytes: Option<u64>,
}

/// An entry cut down to what is shown, since a folder may have a million to sort.
struct Node {
    name: Box<[u8]>,
    usage: Usage,
    inside: Inside,
}

enum Inside {
    Unread(Box<Folder>),
    Read(Vec<Node>),
}

struct Surveyor<'a> {
    viewer: &'a Viewer<'a>,
    top: usize,
    ledger: Option<Ledger<'a>>,
    /// Listings that have been charged for, with all beneath them.
    charged: HashSet<Content>,
    path: Vec<u8>,
}

impl Surveyor<'_> {
    /// Measures an entry of which `depth` more levels are shown. Its cost comes unrounded too.
    fn measure(&mut self, entry: &Entry, depth: usize) -> Result<(Node, f64)> {
        let (mut cost, mut inside) = (0.0, Inside::Read(Vec::new()));
        if let Some(ledger) = &mut self.ledger {
            let repo = self.viewer.repo;
            let charged = entry.each_chunk(repo, &mut |class, chunk| {
                cost += ledger.charge_all(&ledger.recipe(class, chunk)?)?;
                Ok(())
            });
            self.viewer.spare(&self.path, charged)?;
            match entry.folder() {
                Some(folder) if self.charged.insert(folder.listing.clone()) || depth > 0 => {
                    let (nodes, beneath) = self.read(folder, depth)?;
                    (cost, inside) = (cost + beneath, Inside::Read(nodes));
                }
                _ => repo.monitor().advance(entry.bytes()),
            }
        } else if let Some(folder) = entry.folder().filter(|_| depth > 0) {
            inside = Inside::Unread(Box::new(folder.clone()));
        }
        let usage = Usage {
            kind: entry.kind(),
            bytes: entry.bytes(),
            files: entry.files(),
            stored_bytes: self.ledger.is_some().then_some(cost.round() as u64),
        };
        let name = entry.name[..].into();
        Ok((
            Node {
                name,
                usage,
                inside,
            },
            cost,
        ))
    }

    /// The entries of a folder that are shown, largest first, and the cost of all.
    fn read(&mut self, folder: &Folder, depth: usize) -> Result<(Vec<Node>, f64)> {
        let top = if depth == 0 { 0 } else { self.top };
        let trim = |nodes: &mut Vec<Node>| {
            let size = |node: &Node| (node.usage.stored_bytes, node.usage.bytes);
            nodes.sort_unstable_by(|a, b| size(b).cmp(&size(a)).then_with(|| a.name.cmp(&b.name)));
            nodes.truncate(top);
        };
        let (mut nodes, mut total) = (Vec::new(), 0.0);
        let mut listing = self.viewer.open(Some(folder), &self.path)?;
        while let Some(entry) = listing.next(&self.path)? {
            let length = descend(&mut self.path, &entry.name);
            let (node, cost) = self.measure(&entry, depth.saturating_sub(1))?;
            self.path.truncate(length);
            total += cost;
            nodes.push(node);
            if nodes.len() / 2 >= top {
                trim(&mut nodes);
            }
        }
        trim(&mut nodes);
        Ok((nodes, total))
    }

    fn show(
        &mut self,
        node: Node,
        depth: usize,
        visit: &mut dyn FnMut(&[u8], Usage) -> Result<()>,
    ) -> Result<()> {
        self.viewer.repo.monitor().proceed()?;
        visit(rooted(&self.path), node.usage)?;
        let nodes = match node.inside {
            Inside::Unread(folder) => self.read(&folder, depth)?.0,
            Inside::Read(nodes) => nodes,
        };
        for node in nodes {
            let length = descend(&mut self.path, &node.name);
            self.show(node, depth - 1, visit)?;
            self.path.truncate(length);
        }
        Ok(())
    }
}

impl Viewer<'_> {
    /// Visits `entry`, which is at `path`, and then each folder's entries, largest first.
    pub(crate) fn usage(
        &self,
        entry: &Entry,
        path: &[u8],
        options: UsageOptions,
        visit: &mut dyn FnMut(&[u8], Usage) -> Result<()>,
    ) -> Result<()> {
        let mut surveyor = Surveyor {
            viewer: self,
            top: options.top,
            ledger: options.stored.then(|| Ledger::new(self.repo)),
            charged: HashSet::new(),
            path: start(path),
        };
        let (node, _) = surveyor.measure(entry, options.depth)?;
        surveyor.show(node, options.depth, visit)
    }
}
