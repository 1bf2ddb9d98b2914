//! Drawing the state. All text that comes from a snapshot or a user passes through `show` first.

use ratatui::Frame;
use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;
use unicode_width::UnicodeWidthStr;

use super::list::Topic;
use super::page::{Page, Tone, wrap};
use super::pen::{Pen, shorten};
use super::preview::sign;
use super::restore::marked_bytes;
use super::state::{Place, Prompt, State};
use crate::base::text::show;
use crate::base::time::Time;
use crate::browse::{Change, Item};
use crate::cli::diff::shown;
use crate::cli::output::{count, size};
use crate::cli::snapshots::subject;
use crate::snapshot::Body;

const LEAST_COLUMNS: u16 = 20;
const LEAST_ROWS: u16 = 5;
/// From this width on there is a side pane.
const PANE_COLUMNS: u16 = 100;
/// Other columns give way until the names have this much room.
const NAME_COLUMNS: usize = 20;

fn style(tone: Tone) -> Style {
    let plain = Style::new();
    match tone {
        Tone::Plain => plain,
        Tone::Faint => plain.dim(),
        Tone::Heading => plain.cyan().bold(),
        Tone::Added => plain.green(),
        Tone::Removed => plain.red(),
        Tone::Changed => plain.yellow(),
        Tone::Trouble => plain.red().bold(),
    }
}

fn minute(time: Time) -> String {
    format!("{:16.16}", time.local())
}

/// `progress` is that of a job which the user is waiting for.
pub(super) fn draw(frame: &mut Frame, state: &mut State, progress: Option<&str>) {
    let area = frame.area();
    let buffer = frame.buffer_mut();
    if area.width < LEAST_COLUMNS || area.height < LEAST_ROWS {
        state.has_pane = false;
        if !area.is_empty() {
            buffer.set_string(0, 0, "Too small; q quits", Style::new());
        }
        return;
    }
    let band = |y, height| Rect { y, height, ..area };
    let body = band(1, area.height - 3);
    state.has_pane = area.width >= PANE_COLUMNS;
    if let Some(page) = &mut state.page {
        state.rows = body.height.into();
        draw_page(buffer, body, page);
    } else if state.has_pane {
        let width = area.width * 11 / 20;
        draw_list(buffer, Rect { width, ..body }, state);
        draw_pane(
            buffer,
            Rect {
                x: width,
                width: area.width - width,
                ..body
            },
            state,
        );
    } else {
        draw_list(buffer, body, state);
    }
    draw_title(buffer, band(0, 1), state);
    draw_hints(buffer, band(area.height - 1, 1), state);
    if let Some(cursor) = draw_status(
        buffer,
        body.union(band(area.height - 2, 1)),
        state,
        progress,
    ) {
        frame.set_cursor_position(cursor);
    }
}

fn draw_title(buffer: &mut Buffer, area: Rect, state: &State) {
    let bar = Style::new().reversed();
    buffer.set_style(area, bar);
    let list = &state.list;
    let (mut at, mut all) = ((list.cursor + 1).min(list.len()), list.len());
    let (mut first, mut notes) = (String::new(), Vec::new());
    let title = match (&state.page, &list.topic) {
        (Some(page), _) => {
            all = page.row_count();
            at = all.min(page.top + state.rows);
            page.title.clone()
        }
        (_, Topic::Snapshots) => "Snapshots".into(),
        (_, Topic::Folder { snapshot, path }) => {
            let snapshot = &state.history.snapshots[*snapshot];
            first = format!("{:.8}  {}  ", snapshot.id, minute(snapshot.time));
            notes.extend(state.arrangement.only_changes.then_some("only changes"));
            notes.extend(state.arrangement.by_size.then_some("by size"));
            show(path)
        }
        (_, Topic::Matches { text }) => format!("Matches for '{}'", show(text.as_bytes())),
        (_, Topic::Versions { path }) => format!("Versions of {}", show(path)),
    };
    let mut pen = Pen::new(buffer, area, 0);
    pen.write_last(&format!("{at}/{all}"), bar, NAME_COLUMNS);
    pen.write_last(&notes.join(", "), bar, NAME_COLUMNS);
    if pen.room() >= first.len() + NAME_COLUMNS {
        pen.write(&first, bar);
    }
    pen.fill(&title, bar.bold());
}

/// A row's text: what comes first, the name, and columns from the most to the least important.
fn cells(state: &State, item: &Item) -> (String, String, Vec<String>) {
    let (entry, snapshot) = (&item.entry, &state.history.snapshots[item.snapshot]);
    let (bytes, modified) = (
        format!("{:>7}", size(entry.bytes())),
        minute(entry.meta.modified),
    );
    let moment = format!("{}  ", minute(snapshot.time));
    match &state.list.topic {
        Topic::Snapshots => {
            let mut name = format!("{} {}", show(snapshot.host.as_bytes()), subject(snapshot));
            name.extend(
                snapshot
                    .tags()
                    .map(|tag| format!(" #{}", show(tag.as_bytes()))),
            );
            name.extend(snapshot.incomplete.then_some(" (incomplete)"));
            let added = format!(
                "{:>8}",
                format!("+{}", size(snapshot.tally.written.stored_bytes))
            );
            (
                moment,
                name,
                vec![bytes, added, format!("{:.8}", snapshot.id)],
            )
        }
        Topic::Folder { .. } => {
            let mut name = shown(&entry.name, item.is_folder());
            if let Body::Symlink { target } = &entry.body {
                name += &format!(" -> {}", show(target));
            }
            (String::new(), name, vec![bytes, modified])
        }
        Topic::Matches { .. } => (
            String::new(),
            shown(&item.path(), item.is_folder()),
            vec![bytes, modified],
        ),
        Topic::Versions { .. } => {
            let name = match item.holders as u64 {
                1 => format!("{:.8}", snapshot.id),
                holders => format!("{:.8} and {} later", snapshot.id, holders - 1),
            };
            (moment, name, vec![bytes])
        }
    }
}

fn draw_list(buffer: &mut Buffer, area: Rect, state: &mut State) {
    state.rows = area.height.into();
    state.list.scroll(state.rows);
    if state.list.len() == 0 {
        let note = match state.list.topic {
            Topic::Folder { .. } if state.list.hides_some() => {
                "Nothing here has changed; c shows all"
            }
            Topic::Folder { .. } => "Nothing to show in this folder",
            _ => "Nothing was found",
        };
        Pen::new(buffer, area, 0).fill(note, style(Tone::Faint));
    }
    let in_snapshots = matches!(state.list.topic, Topic::Snapshots);
    for (row, (item, is_current)) in state.list.in_sight().take(state.rows).enumerate() {
        let (first, name, columns) = cells(state, item);
        let (sign, tone) = item.change.map_or((" ", Tone::Plain), sign);
        let mut own = match tone {
            Tone::Plain if item.is_folder() && !in_snapshots => Style::new().blue(),
            tone => style(tone),
        };
        if item.is_folder() && !in_snapshots {
            own = own.bold();
        }
        let mut pen = Pen::new(buffer, area, row);
        let is_marked = state.marks.contains_key(&Place::of(item));
        pen.write(if is_marked { "*" } else { " " }, style(Tone::Heading));
        pen.write(&format!("{sign} "), style(tone));
        pen.write(&first, Style::new());
        let (mut last, spare) = (String::new(), NAME_COLUMNS.min(pen.room() / 2));
        for column in columns {
            let more = if last.is_empty() {
                column
            } else {
                format!("{last}  {column}")
            };
            if more.len() + 2 + if last.is_empty() { spare } else { NAME_COLUMNS } > pen.room() {
                break;
            }
            last = more;
        }
        pen.write_last(&last, style(Tone::Faint), 0);
        pen.fill(&name, own);
        if is_current {
            let line = Rect {
                y: area.y + row as u16,
                height: 1,
                ..area
            };
            buffer.set_style(line, Style::new().cyan().not_dim().reversed());
        }
    }
}

fn draw_page(buffer: &mut Buffer, area: Rect, page: &mut Page) {
    let rows = page.window(usize::from(area.width) - 2, area.height.into());
    for (row, (tone, text)) in rows.enumerate() {
        Pen::new(buffer, area, row).write(text, style(tone));
    }
}

fn draw_pane(buffer: &mut Buffer, area: Rect, state: &mut State) {
    for y in area.top()..area.bottom() {
        buffer.set_string(area.x, y, "│", style(Tone::Faint));
    }
    let current = state.list.current().map(Place::of);
    if let Some((_, page)) = state
        .peek
        .as_mut()
        .filter(|(place, _)| Some(place) == current.as_ref())
    {
        draw_page(
            buffer,
            Rect {
                x: area.x + 1,
                width: area.width - 1,
                ..area
            },
            page,
        );
    }
}

/// Draws on the last row of `area`, and above it if a message is long. Gives the cursor's place
/// while the user types.
fn draw_status(
    buffer: &mut Buffer,
    area: Rect,
    state: &State,
    progress: Option<&str>,
) -> Option<(u16, u16)> {
    let last = usize::from(area.height) - 1;
    let (question, typed, offered) = match &state.prompt {
        Some(Prompt::Search(text)) => match state.list.topic {
            Topic::Folder { .. } => ("Search beneath this folder: ".into(), text, ""),
            _ => ("Search all snapshots: ".into(), text, ""),
        },
        Some(Prompt::Target(marks, text)) => {
            let what = match marks.keys().next().filter(|_| marks.len() == 1) {
                Some(only) => only.path.file_name().map_or("the snapshot".into(), |name| {
                    shorten(&show(name.as_encoded_bytes()), 30)
                }),
                None => count(marks.len() as u64, "path"),
            };
            (
                format!("Restore {what} ({}) into: ", size(marked_bytes(marks))),
                text,
                &state.target[..],
            )
        }
        Some(Prompt::Overwrite(_, path)) => {
            draw_message(
                buffer,
                area,
                Tone::Changed,
                &format!("{path} exists. Keep or overwrite the files that differ?"),
            );
            return None;
        }
        None => {
            if let Some(progress) = progress {
                Pen::new(buffer, area, last).fill(progress, style(Tone::Heading));
            } else if let Some((tone, message)) = &state.message {
                draw_message(buffer, area, *tone, message);
            } else {
                draw_totals(Pen::new(buffer, area, last), state);
            }
            return None;
        }
    };
    let mut pen = Pen::new(buffer, area, last);
    pen.write(
        &shorten(&question, pen.room() * 2 / 3),
        style(Tone::Heading),
    );
    pen.fill(&show(typed.as_bytes()), Style::new());
    let cursor = pen.position();
    if typed.is_empty() {
        pen.fill(&show(offered.as_bytes()), style(Tone::Faint));
    }
    Some(cursor)
}

/// An error's way out comes at its end, so it gets all the rows that it needs.
fn draw_message(buffer: &mut Buffer, area: Rect, tone: Tone, message: &str) {
    let (width, height) = (usize::from(area.width), usize::from(area.height));
    let parts: Vec<_> = wrap(message, width - 2).collect();
    for (row, part) in (0..height).rev().zip(parts.into_iter().rev()) {
        buffer.set_string(
            area.x,
            area.y + row as u16,
            " ".repeat(width),
            Style::reset(),
        );
        Pen::new(buffer, area, row).write(&message[part], style(tone));
    }
}

fn draw_totals(mut pen: Pen, state: &State) {
    if !state.warnings.is_empty() {
        let warnings = count(state.warnings.len() as u64, "warning");
        pen.write_last(&format!("{warnings} (w)"), style(Tone::Trouble), 0);
    }
    if !state.marks.is_empty() {
        let marked = format!(
            "{} marked, {}",
            state.marks.len(),
            size(marked_bytes(&state.marks))
        );
        pen.write_last(&marked, style(Tone::Heading), 0);
    }
    let item = state.list.current().filter(|_| state.page.is_none());
    if let Some(story) = item.and_then(|item| story(state, item)) {
        pen.fill(&story, style(Tone::Faint));
    }
}

/// What the row under the cursor has no room to say.
fn story(state: &State, item: &Item) -> Option<String> {
    let name = |at: usize| {
        let snapshot = &state.history.snapshots[at];
        format!("{:.8} of {}", snapshot.id, minute(snapshot.time))
    };
    match state.list.topic {
        Topic::Folder { snapshot, .. } => {
            let what = match item.change? {
                Change::Added => "Added",
                Change::Removed => "Removed",
                Change::Content => "Changed",
                Change::Kind => "Of another kind",
                Change::Metadata => "Only metadata changed",
            };
            Some(format!(
                "{what} since {}",
                name(state.history.previous[snapshot]?)
            ))
        }
        Topic::Matches { .. } if item.holders > 1 => Some(format!(
            "In {} snapshots, last in {}",
            item.holders,
            name(item.snapshot)
        )),
        Topic::Matches { .. } | Topic::Snapshots => {
            Some(format!("Snapshot {}", name(item.snapshot)))
        }
        Topic::Versions { .. } => None,
    }
}

fn draw_hints(buffer: &mut Buffer, area: Rect, state: &State) {
    let mut pen = Pen::new(buffer, area, 0);
    for (at, (key, action)) in state.hints().iter().enumerate() {
        if at > 0 && key.width() + 1 + action.len() > pen.room() {
            break;
        }
        pen.write(key, Style::new().bold());
        pen.write(&format!(" {action}  "), style(Tone::Faint));
    }
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use ratatui::crossterm::event::KeyCode::{Char, End, Esc};

    use super::*;
    use crate::browse::History;
    use crate::snapshot::{Entry, Folder, Meta, Snapshot};

    #[test]
    fn every_view_can_be_drawn_at_every_size() {
        let root = Entry::new(Vec::new(), Meta::default(), Body::Folder(Folder::default()));
        let snapshot =
            || Snapshot::new("日本\x1b".repeat(9), vec!["/a\nb".into()], root.clone()).unwrap();
        let history = History::new(vec![snapshot(), snapshot(), snapshot()]);
        let mut state = State::new(&history);
        for key in [
            End,
            Char('d'),
            Char(' '),
            Char('?'),
            End,
            Esc,
            Char('r'),
            Char('語'),
            Esc,
            Char('/'),
        ] {
            state.press(key);
            for width in [0, 1, 2, 19, 20, 21, 33, 99, 100, 250] {
                for height in [0, 1, 4, 5, 6, 30] {
                    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
                    let frame = terminal
                        .draw(|frame| draw(frame, &mut state, None))
                        .unwrap();
                    let text: String = frame
                        .buffer
                        .content
                        .iter()
                        .map(|cell| cell.symbol())
                        .collect();
                    assert_eq!(
                        text.contains("Snapshots") || text.contains("Keys"),
                        width >= 20 && height >= 5
                    );
                }
            }
        }
    }
}
