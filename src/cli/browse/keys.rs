//! What each key does.

use std::path::PathBuf;

use ratatui::crossterm::event::KeyCode::{
    self, Backspace, Char, Delete, Down, End, Enter, Esc, Home, Left, PageDown, PageUp, Right, Up,
};

use super::job::{Arrival, Job, split};
use super::list::Topic;
use super::page::{Page, Tone};
use super::restore::{Mark, Marks, Order};
use super::state::{Place, Prompt, State, home};
use crate::browse::{Change, Item};
use crate::restore::Overwrite;

/// As long as any path.
const MOST_TYPED_BYTES: usize = 4096;

const HELP: &str = "\
Moving
  ↑ ↓  k j     Up and down; also PgUp, PgDn, Home (g) and End (G)
  Enter → l    Open a snapshot, a folder or a file
  ← h  Esc     Go back; Esc also stops a long job
  [  ]         This folder in the older or the newer snapshot
Looking
  /            Search beneath this folder; from other lists, in all snapshots
  v            The versions of this path over time
  d            What changed since the previous version, or the marked one
  o            Go to the folder that holds a match or a version
  c  s         Show only what changed; sort by size
  w            Warnings
Restoring
  Space  u     Mark or unmark; unmark all
  r            Restore what is marked, or else what is under the cursor
Since the previous snapshot of the series
  + added   - removed   ~ changed   ! another kind   · only metadata
Leaving
  q  Ctrl-C    Quit; Ctrl-Z suspends, and Ctrl-L draws the screen afresh";

fn help() -> Page {
    let mut page = Page::new("Keys");
    for line in HELP.lines() {
        page.push(
            if line.starts_with(' ') {
                Tone::Plain
            } else {
                Tone::Heading
            },
            line,
        );
    }
    page
}

/// A typed path, in which `~` is the home folder as in a shell.
fn target(typed: &str) -> PathBuf {
    let within = typed.strip_prefix("~/").or((typed == "~").then_some(""));
    let at_home = within.and_then(|within| Some(std::env::home_dir()?.join(within)));
    let path = at_home.unwrap_or_else(|| typed.into());
    std::path::absolute(&path).unwrap_or(path)
}

impl State<'_> {
    /// The keys that matter most just now, each with what it does.
    pub(super) fn hints(&self) -> &'static [(&'static str, &'static str)] {
        match (&self.prompt, &self.page, &self.list.topic) {
            (Some(Prompt::Overwrite(..)), ..) => &[
                ("k", "keep existing files"),
                ("o", "overwrite them"),
                ("Esc", "cancel"),
            ],
            (Some(Prompt::Search(_)), ..) => &[
                ("Enter", "search for a part of a name, or a glob"),
                ("Esc", "cancel"),
            ],
            (Some(Prompt::Target(..)), ..) => {
                &[("Enter", "restore"), ("Ctrl-U", "clear"), ("Esc", "cancel")]
            }
            (_, Some(_), _) => &[
                ("←", "back"),
                ("↑↓", "scroll"),
                ("Space", "next page"),
                ("q", "close"),
            ],
            (.., Topic::Snapshots) => &[
                ("?", "help"),
                ("q", "quit"),
                ("Enter", "open"),
                ("/", "search all"),
                ("d", "changes"),
                ("r", "restore"),
            ],
            (.., Topic::Folder { .. }) => &[
                ("?", "help"),
                ("q", "quit"),
                ("/", "search"),
                ("v", "versions"),
                ("d", "diff"),
                ("Space", "mark"),
                ("r", "restore"),
                ("[ ]", "older, newer"),
                ("c", "changes"),
                ("s", "sort"),
                ("←", "back"),
            ],
            (.., Topic::Matches { .. }) => &[
                ("?", "help"),
                ("←", "back"),
                ("Enter", "open"),
                ("v", "versions"),
                ("Space", "mark"),
                ("r", "restore"),
                ("o", "its folder"),
            ],
            (.., Topic::Versions { .. }) => &[
                ("?", "help"),
                ("←", "back"),
                ("Enter", "open"),
                ("d", "diff"),
                ("Space", "mark"),
                ("r", "restore"),
                ("o", "its folder"),
            ],
        }
    }

    /// Acts on a key, and gives the job that it calls for.
    pub(super) fn press(&mut self, key: KeyCode) -> Option<Job> {
        self.message = None;
        if let Some(prompt) = self.prompt.take() {
            return self.answer(prompt, key);
        }
        let screenful = self.rows.max(1) as isize;
        let step = match key {
            Up | Char('k') => -1,
            Down | Char('j') => 1,
            PageUp | Char('b') => -screenful,
            PageDown => screenful,
            Char(' ') if self.page.is_some() => screenful,
            Home | Char('g') => isize::MIN,
            End | Char('G') => isize::MAX,
            _ => 0,
        };
        match (key, &mut self.page) {
            (Char('?'), _) => self.page = Some(help()),
            (Char('w'), _) => self.show_warnings(),
            (Left | Esc | Backspace | Enter | Char('h' | 'q'), Some(_)) => self.page = None,
            (_, Some(page)) => page.top = page.top.saturating_add_signed(step),
            (_, None) if step != 0 => self.list.step(step),
            (_, None) => return self.press_in_list(key),
        }
        None
    }

    fn show_warnings(&mut self) {
        if self.warnings.is_empty() {
            return self.say("There are no warnings");
        }
        let page = self.page.insert(Page::new("Warnings"));
        self.warnings
            .iter()
            .for_each(|warning| page.push(Tone::Plain, warning));
    }

    fn press_in_list(&mut self, key: KeyCode) -> Option<Job> {
        let in_folder = matches!(self.list.topic, Topic::Folder { .. });
        match key {
            Char('q') => self.done = true,
            Left | Esc | Backspace | Char('h') => return self.back(),
            Char('/') => self.prompt = Some(Prompt::Search(String::new())),
            Char('[' | ']') => return self.travel(key == Char(']')),
            Char('c' | 's') if in_folder => {
                self.arrangement.only_changes ^= key == Char('c');
                self.arrangement.by_size ^= key == Char('s');
                self.list.arrange(self.arrangement);
            }
            Char('u') => self.marks.clear(),
            Char('r') => {
                let mut marks = self.marks.clone();
                if marks.is_empty() {
                    let item = self.list.current()?;
                    marks = Marks::from([(Place::of(item), Mark::of(item))]);
                }
                self.prompt = Some(Prompt::Target(marks, String::new()));
            }
            _ => return self.press_on(key, self.list.current()?.clone()),
        }
        None
    }

    fn press_on(&mut self, key: KeyCode, item: Item) -> Option<Job> {
        let is_snapshot = matches!(self.list.topic, Topic::Snapshots);
        match key {
            Enter | Right | Char('l') => Some(match item.is_folder() {
                true if is_snapshot => {
                    Job::enter(item.snapshot, home(&self.history.snapshots[item.snapshot]))
                }
                true => Job::enter(item.snapshot, item.path()),
                false => Job::Read(item),
            }),
            Char('o')
                if matches!(
                    self.list.topic,
                    Topic::Matches { .. } | Topic::Versions { .. }
                ) =>
            {
                let (path, name) = split(&item.path())?;
                Some(Job::Open {
                    snapshot: item.snapshot,
                    path,
                    point_at: Some(name),
                    arrival: Arrival::OnTop,
                })
            }
            Char('v') if !is_snapshot => Some(Job::Versions(item)),
            Char('d') => self.compare(item),
            Char(' ') => {
                let place = Place::of(&item);
                if self.marks.remove(&place).is_none() {
                    self.marks.insert(place, Mark::of(&item));
                }
                self.list.step(1);
                None
            }
            _ => None,
        }
    }

    fn compare(&mut self, item: Item) -> Option<Job> {
        let here = Place::of(&item);
        let is_marked = |other: &&Item| {
            let place = Place::of(other);
            place.path == here.path && place != here && self.marks.contains_key(&place)
        };
        let marked = match self.list.topic {
            Topic::Folder { .. } => None,
            _ => self.list.items().iter().find(is_marked).cloned(),
        };
        match (marked, item.before.clone()) {
            (Some(newer), _) if newer.snapshot > item.snapshot => {
                Some(Job::Compare(Box::new(item.entry), newer))
            }
            (Some(older), _) => Some(Job::Compare(Box::new(older.entry), item)),
            (None, Some(before)) => Some(Job::Compare(before, item)),
            (None, None) => {
                self.say(match (&self.list.topic, item.change) {
                    (Topic::Snapshots, _) => "This is the first snapshot of its series",
                    (Topic::Versions { .. }, _) => "This is the first version",
                    (_, Some(Change::Added)) => "It is new in this snapshot; Enter shows it",
                    (_, Some(Change::Removed)) => {
                        "It is gone from this snapshot; Enter shows what it was"
                    }
                    _ => "There is no change to show here; v lists its versions",
                });
                None
            }
        }
    }

    /// Goes up a folder that was not entered from above, or else back the way that the user came.
    fn back(&mut self) -> Option<Job> {
        if let (Topic::Folder { snapshot, path }, [_snapshots]) =
            (&self.list.topic, &self.trail[..])
            && path.len() > home(&self.history.snapshots[*snapshot]).len()
            && let Some((path, name)) = split(path)
        {
            return Some(Job::Open {
                snapshot: *snapshot,
                path,
                point_at: Some(name),
                arrival: Arrival::Instead,
            });
        }
        self.retreat();
        None
    }

    fn travel(&mut self, forward: bool) -> Option<Job> {
        let Topic::Folder { snapshot, path } = &self.list.topic else {
            return None;
        };
        let (other, end) = match forward {
            true => (self.history.next(*snapshot), "newest"),
            false => (self.history.previous[*snapshot], "oldest"),
        };
        let Some(snapshot) = other else {
            self.say(format!("This is the {end} snapshot of its series"));
            return None;
        };
        let point_at = self.list.current().map(|item| item.entry.name.clone());
        Some(Job::Open {
            snapshot,
            path: path.clone(),
            point_at,
            arrival: Arrival::Instead,
        })
    }

    fn answer(&mut self, prompt: Prompt, key: KeyCode) -> Option<Job> {
        match (prompt, key) {
            (_, Esc) => None,
            (Prompt::Overwrite(order, _), Char('k' | 'o')) => {
                let overwrite = Some(if key == Char('o') {
                    Overwrite::Changed
                } else {
                    Overwrite::Never
                });
                Some(Job::Restore(Order { overwrite, ..order }))
            }
            (Prompt::Search(text), Enter) => {
                let (snapshot, folder) = match &self.list.topic {
                    Topic::Folder { snapshot, path } => (Some(*snapshot), path.clone()),
                    _ => (None, Vec::new()),
                };
                (!text.is_empty()).then_some(Job::Search {
                    snapshot,
                    folder,
                    text,
                })
            }
            (Prompt::Target(marks, typed), Enter) => {
                if !typed.is_empty() {
                    self.target = typed;
                }
                Some(Job::Restore(Order {
                    marks,
                    target: target(&self.target),
                    overwrite: None,
                }))
            }
            (mut prompt, key) => {
                if let Prompt::Search(text) | Prompt::Target(_, text) = &mut prompt {
                    match key {
                        Char(letter) if text.len() < MOST_TYPED_BYTES => text.push(letter),
                        Backspace => drop(text.pop()),
                        Delete => text.clear(),
                        _ => {}
                    }
                }
                self.prompt = Some(prompt);
                None
            }
        }
    }
}
