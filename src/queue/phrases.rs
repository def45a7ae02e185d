//! Times and amounts as people write and read them.

use std::time::Duration;

use super::TreasuryStatus;
use crate::model::{Sat, Timestamp, quoted};
use crate::store::{Candidate, LeftAlone};

/// Written as a date, which starts at midnight UTC, or as a time by RFC 3339.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Time(pub Timestamp);

impl std::str::FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = chrono::DateTime::parse_from_rfc3339;
        let time = parse(text).or_else(|_| parse(&format!("{text}T00:00:00Z")));
        time.map(|time| Self(Timestamp(time.timestamp_millis()))).map_err(|_| {
            format!("{} is no time; write 2026-01-31, or 2026-01-31T12:00:00Z", quoted(text))
        })
    }
}

/// In its largest unit, or two where the first is coarse.
pub fn span(span: Duration) -> String {
    let seconds = span.as_secs();
    let (minutes, hours, days) = (seconds / 60, seconds / 3600, seconds / 86_400);
    match (days, hours) {
        (0, 0) if minutes == 0 => format!("{seconds} s"),
        (0, 0) => format!("{minutes} min"),
        (0, 1..6) if minutes % 60 > 0 => format!("{hours} h {} min", minutes % 60),
        (0..2, _) => format!("{hours} h"),
        _ => format!("{days} days"),
    }
}

/// `3 min ago`, or `in 2 h`.
pub fn relative(moment: Timestamp) -> String {
    match Timestamp::now() {
        now if moment > now => format!("in {}", span(moment.since(now))),
        now => format!("{} ago", span(now.since(moment))),
    }
}

/// `2026-01-31`, in UTC.
pub fn day(moment: Timestamp) -> String {
    format!("{:.10}", moment.to_string())
}

pub fn btc(amount: Sat) -> String {
    let (sign, sat) = (if amount < Sat::ZERO { "-" } else { "" }, amount.0.unsigned_abs());
    let whole = grouped((sat / 100_000_000) as i64);
    let digits = format!("{sign}{whole}.{:08}", sat % 100_000_000);
    format!("{} BTC", digits.trim_end_matches('0').trim_end_matches('.'))
}

pub fn grouped(number: impl Into<i64>) -> String {
    Sat(number.into()).grouped()
}

/// `1 payout`, `2 payouts`.
pub fn counted(count: i64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(count), if count == 1 { "" } else { "s" })
}

/// From tenths of a percent.
pub fn percent(per_mille: i64) -> String {
    format!("{}.{}", per_mille / 10, per_mille % 10).trim_end_matches(".0").to_owned() + "%"
}

/// `low 1 BTC, target 3 BTC`, as far as they are set.
pub fn levels(treasury: &TreasuryStatus) -> String {
    let all =
        [("low", treasury.low_sat), ("target", treasury.target_sat), ("high", treasury.high_sat)];
    let set = all.into_iter().filter_map(|(name, sat)| Some(format!("{name} {}", btc(sat?))));
    set.collect::<Vec<_>>().join(", ")
}

pub fn idle_coins(total: &LeftAlone) -> String {
    format!("{} in {}: {}", total.amount_sat, counted(total.coins as i64, "coin"), total.why)
}

/// What bears on whether it was a payout's payment.
pub fn candidate_note(candidate: &Candidate) -> String {
    let place = match candidate.height {
        Some(height) => format!("in block {height}"),
        None if candidate.is_beaten => "beaten by a mined transaction".to_owned(),
        None if candidate.is_replaced => "replaced, but it could still be mined".to_owned(),
        None => "unconfirmed".to_owned(),
    };
    place + if candidate.is_covered { "" } else { "; it is new, so a release does not cover it" }
}

/// Commands take this form too.
pub fn short_txid(txid: &str) -> String {
    format!("{txid:.12}…")
}

/// How a deadline stands when the chain is at `tip`.
pub fn blocks_left(deadline: u32, tip: u32) -> String {
    match i64::from(deadline) - i64::from(tip) {
        1 => "next block".to_owned(),
        left @ 2.. => format!("in {left} blocks"),
        left => format!("{} late", counted(1 - left, "block")),
    }
}

/// The id as the last word of a command that can be pasted into a shell.
pub fn shell_word(id: &str) -> String {
    let is_plain = id.chars().all(|c| c.is_ascii_alphanumeric() || "_-./:@+,".contains(c));
    let word = if is_plain { id.to_owned() } else { format!("'{}'", id.replace('\'', r"'\''")) };
    if id.starts_with('-') { format!("-- {word}") } else { word }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_and_spans_are_exact_and_short() {
        let amounts = [0, 1, 1_000_000_000, 123_456_700_000].map(|sat| btc(Sat(sat)));
        assert_eq!(amounts, ["0 BTC", "0.00000001 BTC", "10 BTC", "1,234.567 BTC"]);
        let spans = [59, 60, 3660, 90_000, 200_000].map(|s| span(Duration::from_secs(s)));
        assert_eq!(spans, ["59 s", "1 min", "1 h 1 min", "25 h", "2 days"]);
        assert_eq!(
            [9, 10, 11].map(|tip| blocks_left(10, tip)),
            ["next block", "1 block late", "2 blocks late"]
        );
        assert_eq!("1970-01-02T02:00:00+02:00".parse(), Ok(Time(Timestamp(86_400_000))));
    }

    #[test]
    fn a_shell_reads_an_id_back_as_it_was() {
        for id in ["w-1", "a b", "$(false)'; `x` \"", "~", "é*"] {
            let mut shell = std::process::Command::new("sh");
            let echoed = shell.args(["-c", &format!("printf %s {}", shell_word(id))]).output();
            assert_eq!(echoed.unwrap().stdout, id.as_bytes());
        }
    }
}
