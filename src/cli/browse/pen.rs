//! Fitting text into a row of the screen.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// Shortens text in its middle, since both ends of a name or path tell something.
pub(super) fn shorten(text: &str, room: usize) -> String {
    fn fitting(letters: impl Iterator<Item = char>, room: usize) -> usize {
        let mut used = 0;
        let fits = |letter: &char| {
            used += letter.width().unwrap_or(0);
            used <= room
        };
        letters.take_while(fits).map(char::len_utf8).sum()
    }
    if text.width() <= room {
        return text.to_owned();
    }
    let Some(room) = room.checked_sub(1) else {
        return String::new();
    };
    let (head, tail) = (
        fitting(text.chars(), room / 3),
        fitting(text.chars().rev(), room - room / 3),
    );
    format!("{}…{}", &text[..head], &text[text.len() - tail..])
}

/// Writes along one row, and never past its end.
pub(super) struct Pen<'a> {
    buffer: &'a mut Buffer,
    x: u16,
    y: u16,
    end: u16,
}

impl<'a> Pen<'a> {
    /// With a margin on each side.
    pub(super) fn new(buffer: &'a mut Buffer, area: Rect, row: usize) -> Self {
        Self {
            buffer,
            x: area.x + 1,
            y: area.y + row as u16,
            end: area.right().saturating_sub(1),
        }
    }

    pub(super) fn position(&self) -> (u16, u16) {
        (self.x, self.y)
    }

    pub(super) fn room(&self) -> usize {
        self.end.saturating_sub(self.x).into()
    }

    pub(super) fn write(&mut self, text: &str, style: Style) {
        self.x = self
            .buffer
            .set_stringn(self.x, self.y, text, self.room(), style)
            .0;
    }

    /// Writes at the right end, with a gap before it, if that leaves `spare` columns.
    pub(super) fn write_last(&mut self, text: &str, style: Style, spare: usize) {
        let width = text.width();
        if width > 0 && width + 2 + spare <= self.room() {
            self.buffer
                .set_stringn(self.end - width as u16, self.y, text, width, style);
            self.end -= width as u16 + 2;
        }
    }

    pub(super) fn fill(&mut self, text: &str, style: Style) {
        self.write(&shorten(text, self.room()), style);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shortened_text_keeps_both_ends_and_fits() {
        assert_eq!(shorten("/home/ann/notes.txt", 13), "/hom…otes.txt");
        for room in 0..12 {
            assert!(shorten("日本語のe\u{301}名前です", room).width() <= room);
        }
    }
}
