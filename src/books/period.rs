//! The days that the accounts are asked about. They are in UTC, and go by the times of blocks.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::model::Timestamp;
use crate::plan::DAY;

/// A day in UTC, held as its first moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Day(Timestamp);

/// Both days are included. One that is left out sets no bound.
#[derive(Clone, Copy, Debug, Serialize, utoipa::ToSchema)]
pub struct Period {
    #[schema(value_type = Option<String>, format = Date)]
    pub from: Option<Day>,
    #[schema(value_type = Option<String>, format = Date)]
    pub to: Option<Day>,
}

#[derive(Debug, thiserror::Error)]
#[error("the first day is after the last; swap `from` and `to`")]
pub struct Backwards;

impl Period {
    pub fn new(from: Option<Day>, to: Option<Day>) -> Result<Self, Backwards> {
        let period = Self { from, to };
        if period.start() < period.end() { Ok(period) } else { Err(Backwards) }
    }

    pub fn start(self) -> Timestamp {
        self.from.map_or(Timestamp(0), |first| first.0)
    }

    /// The first moment after it.
    pub fn end(self) -> Timestamp {
        self.to.map_or(Timestamp::LAST, |last| last.0 + DAY)
    }
}

impl FromStr for Day {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let start = humantime::parse_rfc3339(&format!("{text}T00:00:00Z"));
        start.map(|start| Self(start.into())).map_err(|_| "write a date like 2026-01-31")
    }
}

impl TryFrom<String> for Day {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Day> for String {
    fn from(day: Day) -> Self {
        crate::queue::phrases::day(day.0)
    }
}
