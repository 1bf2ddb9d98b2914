//! Which snapshots the keep rules keep. Nothing here touches a repository or a clock.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use jiff::tz::TimeZone;

use super::Period;
use crate::base::error::{Error, Result};
use crate::base::text::{show, show_path};
use crate::base::time::Time;
use crate::snapshot::{Narrowing, Series, Snapshot};

/// The keep rules. A snapshot stays if any of them wants it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Policy {
    pub(crate) last: Option<u32>,
    pub(crate) hourly: Option<u32>,
    pub(crate) daily: Option<u32>,
    pub(crate) weekly: Option<u32>,
    pub(crate) monthly: Option<u32>,
    pub(crate) yearly: Option<u32>,
    /// Counted back from the newest snapshot of the series, so that nothing goes when backups stop.
    pub(crate) within: Option<Period>,
    pub(crate) tags: Vec<String>,
}

/// A stretch of the local calendar.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unit {
    Hour,
    Day,
    Week,
    Month,
    Year,
}

impl Unit {
    /// The same for all the moments of one such stretch.
    fn bucket(self, time: Time, zone: &TimeZone) -> Option<[i32; 4]> {
        let local = time.timestamp()?.to_zoned_datetime(zone.clone());
        let (date, week) = (local.date(), local.iso_week_date());
        let (year, day) = (date.year().into(), date.day_of_year().into());
        Some(match self {
            // The hour that comes twice when clocks go back is two hours.
            Self::Hour => [year, day, local.hour().into(), local.offset().seconds()],
            Self::Day => [year, day, 0, 0],
            Self::Week => [week.year().into(), week.week().into(), 0, 0],
            Self::Month => [year, date.month().into(), 0, 0],
            Self::Year => [year, 0, 0, 0],
        })
    }
}

/// Why a snapshot stays.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Last,
    Newest(Unit),
    Within(Period),
    Tag(String),
    /// A later one that is kept is incomplete.
    Complete,
    Future,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Last => f.write_str("last"),
            Self::Newest(Unit::Hour) => f.write_str("hourly"),
            Self::Newest(Unit::Day) => f.write_str("daily"),
            Self::Newest(Unit::Week) => f.write_str("weekly"),
            Self::Newest(Unit::Month) => f.write_str("monthly"),
            Self::Newest(Unit::Year) => f.write_str("yearly"),
            Self::Within(period) => write!(f, "within {period}"),
            Self::Tag(tag) => write!(f, "tag {}", show(tag.as_bytes())),
            Self::Complete => f.write_str("complete, unlike a later one"),
            Self::Future => f.write_str("dated in the future"),
        }
    }
}

/// A snapshot, and why it stays. With no reason, it goes.
pub(crate) type Verdict<'a> = (&'a Snapshot, Vec<Reason>);

impl Policy {
    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Judges those of `snapshots` that `narrowing` admits, a series at a time, each oldest first.
    pub(crate) fn judge<'a>(
        &self,
        snapshots: &'a [Snapshot],
        narrowing: &Narrowing,
        now: Time,
        zone: &TimeZone,
    ) -> Result<Vec<Verdict<'a>>> {
        let is_unused = |tag: &&String| !snapshots.iter().any(|other| other.tags.contains(tag));
        if let Some(tag) = self.tags.iter().find(is_unused) {
            return Err(Error::Refused(format!(
                "no snapshot has the tag '{}' that is to be kept, so nothing was removed; check its spelling with `dedup snapshots`",
                show(tag.as_bytes())
            )));
        }
        let mut by_series = BTreeMap::<Series, Vec<Verdict>>::new();
        for snapshot in snapshots.iter().filter(|other| narrowing.admits(other)) {
            let series = by_series.entry(snapshot.series()).or_default();
            series.push((snapshot, Vec::new()));
        }
        for (series, verdicts) in &mut by_series {
            verdicts.sort_by_key(|(snapshot, _)| (snapshot.time, snapshot.started, snapshot.id));
            let real = verdicts.partition_point(|(snapshot, _)| !snapshot.is_in_future(now));
            let (past, future) = verdicts.split_at_mut(real);
            for (_, reasons) in future {
                reasons.push(Reason::Future);
            }
            self.judge_series(past, zone);
            if real > 0 && past.iter().all(|(_, reasons)| reasons.is_empty()) {
                return Err(emptied(series));
            }
        }
        Ok(by_series.into_values().flatten().collect())
    }

    fn judge_series(&self, verdicts: &mut [Verdict], zone: &TimeZone) {
        let Some(&(newest, _)) = verdicts.last() else {
            return;
        };
        let last = self.last.unwrap_or(0) as usize;
        for (_, reasons) in verdicts.iter_mut().rev().take(last) {
            reasons.push(Reason::Last);
        }
        for (unit, count) in [
            (Unit::Hour, self.hourly),
            (Unit::Day, self.daily),
            (Unit::Week, self.weekly),
            (Unit::Month, self.monthly),
            (Unit::Year, self.yearly),
        ] {
            if let Some(count) = count {
                keep_buckets(verdicts, unit, count as usize, zone);
            }
        }
        let within = self
            .within
            .map(|period| (period, period.before(newest.time, zone)));
        for (snapshot, reasons) in verdicts.iter_mut() {
            let within = within.filter(|(_, start)| Some(snapshot.time) >= *start);
            reasons.extend(within.map(|(period, _)| Reason::Within(period)));
            let tags = snapshot.tags.iter().filter(|tag| self.tags.contains(tag));
            reasons.extend(tags.cloned().map(Reason::Tag));
        }
        // A run of failing backups must not push out the last good one.
        let mut newest_first = verdicts.iter_mut().rev();
        let newest_stays = |(_, reasons): &mut Verdict| !reasons.is_empty();
        if newest.incomplete
            && newest_first.next().is_some_and(newest_stays)
            && let Some((_, reasons)) = newest_first.find(|(snapshot, _)| !snapshot.incomplete)
        {
            keep_as_complete(reasons);
        }
    }
}

fn keep_as_complete(reasons: &mut Vec<Reason>) {
    if !reasons.contains(&Reason::Complete) {
        reasons.push(Reason::Complete);
    }
}

/// Keeps the newest snapshot, and the newest complete one, in each of the last `count` stretches
/// that have any.
fn keep_buckets(verdicts: &mut [Verdict], unit: Unit, count: usize, zone: &TimeZone) {
    let mut has_complete = HashMap::new();
    for (snapshot, reasons) in verdicts.iter_mut().rev() {
        let bucket = unit.bucket(snapshot.time, zone);
        match has_complete.get(&bucket) {
            None if has_complete.len() < count => reasons.push(Reason::Newest(unit)),
            Some(false) if !snapshot.incomplete => keep_as_complete(reasons),
            _ => continue,
        }
        has_complete.insert(bucket, !snapshot.incomplete);
    }
}

fn emptied(series: &Series) -> Error {
    let subject = match (&series.label, series.paths.first()) {
        (Some(label), _) => show(label.as_bytes()),
        (None, path) => path.map(|path| show_path(path)).unwrap_or_default(),
    };
    Error::Refused(format!(
        "these rules would keep no snapshot of {subject} on {}, so nothing was removed; add a rule such as --keep-last 1, or name the snapshots to forget",
        show(series.host.as_bytes())
    ))
}
