//! Finding the snapshot that a user means.

use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

use super::record::Snapshot;
use crate::base::error::{Error, Result};
use crate::base::monitor::{Monitor, Warning};
use crate::base::text::show;
use crate::base::time::Time;
use crate::repo::Repository;

/// Limits the snapshots that are considered.
#[derive(Clone, Debug, Default)]
pub(crate) struct Narrowing {
    pub(crate) host: Option<String>,
    pub(crate) label: Option<String>,
    /// A snapshot must have all of them.
    pub(crate) tags: Vec<String>,
}

impl Narrowing {
    pub(crate) fn admits(&self, snapshot: &Snapshot) -> bool {
        // Without a label of its own, a snapshot goes by its paths.
        let by_paths = |label: &str| {
            label
                .split(',')
                .map(std::path::Path::new)
                .eq(snapshot.paths())
        };
        self.host.as_ref().is_none_or(|host| *host == snapshot.host)
            && self.label.as_ref().is_none_or(|label| {
                snapshot
                    .label
                    .as_ref()
                    .map_or_else(|| by_paths(label), |own| own == label)
            })
            && self.tags.iter().all(|tag| snapshot.tags.contains(tag))
    }
}

/// Reads a date or time, which is local unless it names an offset. A date alone stands for the
/// whole day, and a time without a fraction for the whole second: these are its first and last moments.
pub(crate) fn parse_time(text: &str) -> Option<(Time, Time)> {
    // Digits alone are an id's prefix.
    if text.as_bytes().get(4) != Some(&b'-') {
        return None;
    }
    let local = |time: DateTime| {
        time.to_zoned_datetime(TimeZone::system())
            .ok()
            .as_ref()
            .map(ZonedDateTime::timestamp)
    };
    let (first, end) = if text.len() == "2000-01-01".len() {
        let date: Date = text.parse().ok()?;
        (
            local(date.into())?,
            date.tomorrow()
                .ok()
                .and_then(|next| local(next.into()))
                .unwrap_or(Timestamp::MAX),
        )
    } else {
        let moment = text.parse().ok().or_else(|| local(text.parse().ok()?))?;
        let span = if text.contains('.') { 1 } else { 1_000_000_000 };
        (
            moment,
            moment
                .checked_add(jiff::SignedDuration::from_nanos(span))
                .ok()?,
        )
    };
    Some((
        Time::from_timestamp(first),
        Time::from_timestamp(end.checked_sub(jiff::SignedDuration::from_nanos(1)).ok()?),
    ))
}

/// Picks among `snapshots`, which are oldest first, by `latest`, an id prefix, or a date or time.
pub(crate) fn select<'a>(
    snapshots: &'a [Snapshot],
    wanted: &str,
    monitor: &dyn Monitor,
) -> Result<&'a Snapshot> {
    let shown = show(wanted.as_bytes());
    if wanted == "latest" {
        let now = Time::now();
        let past = snapshots.partition_point(|snapshot| !snapshot.is_in_future(now));
        snapshots[past..]
            .iter()
            .for_each(|future| monitor.warn(&Warning::Future(format!("{:.8}", future.id))));
        return snapshots[..past]
            .last()
            .ok_or_else(|| Error::NoSnapshot("no snapshot matches 'latest'".into()));
    }
    if let Some((_, last)) = parse_time(wanted) {
        let found = snapshots.iter().rfind(|snapshot| snapshot.time <= last);
        return found.ok_or_else(|| Error::NoSnapshot(format!("no snapshot is as old as {shown}")));
    }
    if wanted.is_empty() || !wanted.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(Error::NoSnapshot(format!(
            "'{shown}' names no snapshot: give `latest`, the start of an id, or a date such as 2025-01-31"
        )));
    }
    let prefix = wanted.to_ascii_lowercase();
    let mut matching = snapshots
        .iter()
        .filter(|snapshot| snapshot.id.to_string().starts_with(&prefix));
    match (matching.next(), matching.next()) {
        (Some(only), None) => Ok(only),
        (None, _) => Err(Error::NoSnapshot(format!(
            "no snapshot's id starts with {shown}"
        ))),
        _ => Err(Error::NoSnapshot(format!(
            "several snapshots' ids start with {shown}, so give more of it"
        ))),
    }
}

impl Repository {
    /// Finds a snapshot by `latest`, a prefix of its id, or a date or time (the last one up to then).
    pub fn snapshot(&self, wanted: &str) -> Result<Snapshot> {
        select(&self.snapshots()?, wanted, self.monitor()).cloned()
    }
}
