//! What the browser shows, and how finished jobs change it. Nothing here reads or draws.

use std::path::PathBuf;

use super::job::{Arrival, Reply};
use super::list::{Arrangement, List, Topic};
use super::page::{Page, Tone};
use super::restore::{Marks, Order};
use crate::base::error::{Error, Result};
use crate::base::monitor::Warning;
use crate::base::text::{bytes_path, path_bytes};
use crate::browse::{History, Item};
use crate::cli::du::common_path;
use crate::cli::status::Status;
use crate::snapshot::{Snapshot, absolute};

/// A path of one snapshot.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) snapshot: usize,
    pub(super) path: PathBuf,
}

impl Place {
    pub(super) fn of(item: &Item) -> Self {
        Self {
            snapshot: item.snapshot,
            path: bytes_path(&item.path()).to_owned(),
        }
    }
}

/// Where a snapshot opens: past the folders that only lead to what was backed up.
pub(super) fn home(snapshot: &Snapshot) -> Vec<u8> {
    absolute(path_bytes(common_path(snapshot)))
}

/// A question at the foot of the screen.
pub(super) enum Prompt {
    Search(String),
    Target(Marks, String),
    /// With the path that is in the way.
    Overwrite(Order, String),
}

pub(super) struct State<'a> {
    pub(super) history: &'a History,
    pub(super) list: List,
    /// The lists that led here. The first is that of the snapshots.
    pub(super) trail: Vec<List>,
    /// Covers the list while it is open.
    pub(super) page: Option<Page>,
    /// The side pane's page, and what it is about.
    pub(super) peek: Option<(Place, Page)>,
    pub(super) prompt: Option<Prompt>,
    /// Stays until the next key.
    pub(super) message: Option<(Tone, String)>,
    pub(super) arrangement: Arrangement,
    pub(super) marks: Marks,
    /// Where a restore goes if nothing is typed: where the last one went.
    pub(super) target: String,
    pub(super) warnings: Vec<String>,
    /// A line for each restore.
    pub(super) restored: Vec<String>,
    pub(super) status: Status,
    pub(super) done: bool,
    /// From the last drawing: how many rows are in sight, and whether there is a side pane.
    pub(super) rows: usize,
    pub(super) has_pane: bool,
}

impl<'a> State<'a> {
    pub(super) fn new(history: &'a History) -> Self {
        let newest_first = (0..history.snapshots.len()).rev();
        Self {
            history,
            list: List::new(
                Topic::Snapshots,
                newest_first.map(|at| history.root(at)).collect(),
            ),
            trail: Vec::new(),
            page: None,
            peek: None,
            prompt: None,
            message: None,
            arrangement: Arrangement::default(),
            marks: Marks::new(),
            target: "restored".into(),
            warnings: Vec::new(),
            restored: Vec::new(),
            status: Status::Done,
            done: false,
            rows: 1,
            has_pane: false,
        }
    }

    pub(super) fn say(&mut self, message: impl Into<String>) {
        self.message = Some((Tone::Changed, message.into()));
    }

    /// The program ends with the gravest status that it has met.
    fn suffer(&mut self, status: Status) {
        let gravity = |status| {
            [Status::LeftOut, Status::Failed, Status::Damage]
                .iter()
                .position(|&it| it == status)
        };
        if gravity(status) > gravity(self.status) {
            self.status = status;
        }
    }

    pub(super) fn hear(&mut self, warnings: Vec<Warning>) {
        for warning in warnings {
            if matches!(warning, Warning::Unreadable(_)) {
                self.suffer(Status::Damage);
            }
            self.message = Some((Tone::Trouble, warning.to_string()));
            self.warnings.push(warning.to_string());
        }
    }

    /// The item that the side pane should show and does not yet.
    pub(super) fn wanted_peek(&self) -> Option<&Item> {
        let shown = self.peek.as_ref().map(|(place, _)| place);
        let item = self
            .list
            .current()
            .filter(|_| self.has_pane && self.page.is_none());
        item.filter(|&item| shown != Some(&Place::of(item)))
    }

    pub(super) fn peeked(&mut self, place: Place, reply: Result<Reply>) {
        let page = match reply {
            Ok(Reply::Page(page)) => page,
            Ok(_) | Err(Error::Interrupted) => return,
            Err(error) => {
                let mut page = Page::default();
                page.push(Tone::Trouble, self.failed(&error));
                page
            }
        };
        // The same place may show other changes in another list.
        if self.list.current().map(Place::of).as_ref() == Some(&place) {
            self.peek = Some((place, page));
        }
    }

    fn failed(&mut self, error: &Error) -> String {
        if matches!(error, Error::Damaged(_)) {
            self.suffer(Status::Damage);
        }
        error.to_string()
    }

    /// Goes back to the list before, if there is one.
    pub(super) fn retreat(&mut self) {
        if let Some(list) = self.trail.pop() {
            (self.list, self.peek) = (list, None);
            self.list.arrange(self.arrangement);
        }
    }

    /// Takes in what a job gave. It raised the warnings after the first `heard`.
    pub(super) fn take(&mut self, reply: Result<Reply>, heard: usize) {
        match reply {
            Ok(Reply::List {
                mut list,
                point_at,
                arrival,
                note,
            }) => {
                if let Topic::Folder { snapshot, .. } = list.topic {
                    list.arrange(self.arrangement);
                    list.cursor = 0;
                    while arrival == Arrival::Instead
                        && matches!(self.list.topic, Topic::Folder { .. })
                    {
                        self.retreat();
                    }
                    if matches!(self.list.topic, Topic::Snapshots) {
                        self.list.point_at(|item| item.snapshot == snapshot);
                    }
                }
                if let Some(name) = point_at {
                    list.point_at(|item| item.entry.name == name);
                }
                self.trail.push(std::mem::replace(&mut self.list, list));
                self.peek = None;
                note.into_iter().for_each(|note| self.say(note));
            }
            Ok(Reply::Page(page)) => self.page = Some(page),
            Ok(Reply::InTheWay(order, path)) => self.prompt = Some(Prompt::Overwrite(order, path)),
            Ok(Reply::Restored(mut report)) => {
                for warning in &self.warnings[heard..] {
                    report.page.push(Tone::Trouble, warning);
                }
                if report.status == Status::Done {
                    self.marks.clear();
                }
                self.suffer(report.status);
                self.restored.push(report.summary);
                (self.page, self.message) = (Some(report.page), None);
            }
            Err(Error::Interrupted) => self.say("Stopped"),
            Err(error) => self.message = Some((Tone::Trouble, self.failed(&error))),
        }
    }
}
