//! Lengths of time as people write them, such as `1y6m`.

use std::fmt;
use std::str::FromStr;

use jiff::Span;
use jiff::tz::TimeZone;

use crate::base::time::Time;

const UNITS: [char; 5] = ['y', 'm', 'w', 'd', 'h'];
/// Each count is below this, which a calendar can still take.
const LIMIT: u16 = 10_000;

/// A count for each of years, months, weeks, days and hours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Period([u16; 5]);

impl Period {
    /// The moment this long before `end` on the local calendar, unless that is before all dates.
    pub(super) fn before(self, end: Time, zone: &TimeZone) -> Option<Time> {
        let [years, months, weeks, days, hours] = self.0.map(i64::from);
        let span = Span::new().years(years).months(months).weeks(weeks);
        let end = end.timestamp()?.to_zoned_datetime(zone.clone());
        let start = end.checked_sub(span.days(days).hours(hours)).ok()?;
        Some(Time::from_timestamp(start.timestamp()))
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bad = || {
            format!(
                "write it as 30d or 1y6m, with counts below {LIMIT} of y (years), m (months), w (weeks), d (days) and h (hours)"
            )
        };
        let mut counts = [None; 5];
        for part in text.split_inclusive(UNITS) {
            let unit = UNITS.iter().position(|&unit| part.ends_with(unit));
            let unit = unit.ok_or_else(bad)?;
            let count = part[..part.len() - 1].trim_start().parse().ok();
            let count = count.filter(|&count| count < LIMIT).ok_or_else(bad)?;
            if counts[unit].replace(count).is_some() {
                return Err(bad());
            }
        }
        let counts = counts.map(|count| count.unwrap_or(0));
        (counts != [0; 5]).then_some(Self(counts)).ok_or_else(bad)
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = self.0.iter().zip(UNITS).filter(|(count, _)| **count > 0);
        parts.try_for_each(|(count, unit)| write!(f, "{count}{unit}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn periods_are_read_strictly() {
        for (text, shown) in [("30d", "30d"), ("6m 1y", "1y6m"), ("2w0d12h", "2w12h")] {
            assert_eq!(text.parse::<Period>().unwrap().to_string(), shown);
        }
        for text in [
            "", "5", "d", "0d", "-1d", "1d1d", "1.5d", "3min", "10000y", "1é",
        ] {
            assert!(text.parse::<Period>().is_err(), "{text}");
        }
    }

    #[test]
    fn the_longest_period_reaches_past_all_dates() {
        let period: Period = "9999y9999m9999w9999d9999h".parse().unwrap();
        let end = Time::new(-40_000_000_000, 0).unwrap();
        assert_eq!(period.before(end, &TimeZone::UTC), None);
    }
}
