//! The time that the accounts are asked about. It goes by the times of blocks.

use std::fmt;
use std::str::FromStr;

use jiff::civil::Date;
use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize, Serializer};

use crate::model::{Timestamp, quoted};

/// One end of a period.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub enum Bound {
    /// The period includes all of it.
    Day(Date),
    /// One period ends at it, and the next begins.
    Moment(jiff::Timestamp),
}

/// Where days begin and end.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Zone(TimeZone);

#[derive(Clone, Copy, Debug, Serialize, utoipa::ToSchema)]
pub struct Period {
    /// The day or the time that was asked for.
    #[schema(value_type = Option<String>)]
    pub from: Option<Bound>,
    #[schema(value_type = Option<String>)]
    pub to: Option<Bound>,
    /// Its first moment.
    pub starts_at: Option<Timestamp>,
    /// The first moment after it.
    pub ends_at: Option<Timestamp>,
}

#[derive(Debug, thiserror::Error)]
#[error("the period ends before it begins; swap `from` and `to`")]
pub struct Backwards;

impl Period {
    /// Without a zone, days are in UTC.
    pub fn in_zone(
        from: Option<Bound>,
        to: Option<Bound>,
        zone: Option<Zone>,
    ) -> Result<Self, Backwards> {
        let zone = zone.map_or(TimeZone::UTC, |it| it.0);
        let moment = |bound, days_on: i32| {
            let time = match bound {
                Bound::Moment(time) => Ok(time),
                Bound::Day(day) => (day.checked_add(jiff::Span::new().days(days_on)))
                    .and_then(|day| zone.to_timestamp(day.into())),
            };
            // Only the last days of the year 9999 have none.
            time.map_or(Timestamp::LAST, |it| Timestamp(it.as_millisecond()))
        };
        let (starts_at, ends_at) = (from.map(|it| moment(it, 0)), to.map(|it| moment(it, 1)));
        let period = Self { from, to, starts_at, ends_at };
        if period.start() < period.end() { Ok(period) } else { Err(Backwards) }
    }

    pub fn start(self) -> Timestamp {
        self.starts_at.unwrap_or(Timestamp(0))
    }

    pub fn end(self) -> Timestamp {
        self.ends_at.unwrap_or(Timestamp::LAST)
    }
}

impl FromStr for Bound {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // A date's parser would drop a time that has no offset.
        let day = text.parse().ok().filter(|day: &Date| day.to_string() == text).map(Self::Day);
        (day.or_else(|| text.parse().ok().map(Self::Moment)))
            .ok_or("write a date like 2026-01-31, or a time with its offset like 2026-02-01T00:00:00+09:00")
    }
}

impl TryFrom<String> for Bound {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Day(day) => day.fmt(to),
            Self::Moment(time) => time.fmt(to),
        }
    }
}

impl Serialize for Bound {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

impl TryFrom<String> for Zone {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        DateTimeParser::new().parse_time_zone(&text).map(Self).map_err(|_| {
            format!("{} is no time zone; write one like Asia/Tokyo or +09:00", quoted(&text))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_ends_at_midnight_in_its_zone_or_at_the_time_given() {
        for (to, zone, end) in [
            ("2026-01-31", "UTC", "2026-02-01T00:00:00Z"),
            ("2026-01-31", "+09:00", "2026-01-31T15:00:00Z"),
            ("2026-03-28", "Europe/Berlin", "2026-03-28T23:00:00Z"),
            ("2026-03-29", "Europe/Berlin", "2026-03-29T22:00:00Z"),
            ("2026-09-05", "America/Santiago", "2026-09-06T04:00:00Z"),
            ("2026-02-01T00:00:00-05:00", "Asia/Tokyo", "2026-02-01T05:00:00Z"),
        ] {
            let (to, zone) = (to.parse().unwrap(), zone.to_owned().try_into().unwrap());
            assert_eq!(Period::in_zone(None, Some(to), Some(zone)).unwrap().end().to_string(), end);
        }
        assert!("2026-01-31T12:00:00".parse::<Bound>().is_err());
        assert!(Zone::try_from("../etc/passwd".to_owned()).is_err());
    }
}
