//! Text to scroll through.

use std::ops::Range;

use unicode_width::UnicodeWidthChar;

/// What a line is, which decides its colour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tone {
    Plain,
    Faint,
    Heading,
    Added,
    Removed,
    Changed,
    Trouble,
}

/// Lines that are safe to show, wrapped to the width in which they were last drawn.
#[derive(Default)]
pub(super) struct Page {
    pub(super) title: String,
    lines: Vec<(Tone, String)>,
    /// Each row's line, and its part of it.
    rows: Vec<(usize, Range<usize>)>,
    width: usize,
    /// The first row in sight.
    pub(super) top: usize,
}

impl Page {
    pub(super) fn new(title: impl Into<String>) -> Self {
        Self {
            title: title.into(),
            ..Self::default()
        }
    }

    pub(super) fn push(&mut self, tone: Tone, line: impl Into<String>) {
        self.lines.push((tone, line.into()));
    }

    pub(super) fn gap(&mut self) {
        self.push(Tone::Plain, "");
    }

    pub(super) fn row_count(&self) -> usize {
        self.rows.len()
    }

    /// The rows that a window of this size shows. A new width keeps the same line at the top.
    pub(super) fn window(
        &mut self,
        width: usize,
        height: usize,
    ) -> impl Iterator<Item = (Tone, &str)> {
        if width != self.width {
            let first = self.rows.get(self.top).map(|(line, _)| *line);
            let lines = self.lines.iter().enumerate();
            self.rows = lines
                .flat_map(|(at, (_, line))| wrap(line, width).map(move |part| (at, part)))
                .collect();
            self.width = width;
            self.top = first.map_or(self.top, |first| {
                self.rows.partition_point(|(line, _)| *line < first)
            });
        }
        self.top = self.top.min(self.rows.len().saturating_sub(height));
        self.rows[self.top..]
            .iter()
            .take(height)
            .map(|(line, part)| {
                let (tone, line) = &self.lines[*line];
                (*tone, &line[part.clone()])
            })
    }
}

/// Cuts a line into parts that fit, after a space if one is near.
pub(super) fn wrap(line: &str, width: usize) -> impl Iterator<Item = Range<usize>> {
    let mut next = Some(0);
    std::iter::from_fn(move || {
        let start = next.take()?;
        let (mut used, mut space) = (0, None);
        for (at, letter) in line[start..].char_indices() {
            used += letter.width().unwrap_or(0);
            if used > width && at > 0 {
                next = Some(start + space.unwrap_or(at));
                break;
            }
            if letter == ' ' && used > width / 2 {
                space = Some(at + 1);
            }
        }
        Some(start..next.unwrap_or(line.len()))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn wrapping_loses_nothing_and_fits(line in "[a 日é\u{301}]{0,60}", width in 0..20usize) {
            let parts: Vec<&str> = wrap(&line, width).map(|part| &line[part]).collect();
            prop_assert_eq!(parts.concat(), &line[..]);
            for part in parts {
                let used: usize = part.chars().filter_map(UnicodeWidthChar::width).sum();
                prop_assert!(used <= width.max(2));
            }
        }
    }
}
