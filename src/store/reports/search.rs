//! Finds payouts. The most telling filter picks the index, and the others only sift what it gives.

use std::str::FromStr;

use bitcoin::ScriptBuf;

use super::page::Page;
use super::payouts::{COLUMNS, PayoutView, TABLES};
use crate::model::{BatchId, MetadataField, PayoutState, Timestamp, quoted};
use crate::store::sql::{Kind, Query, Stored, Value, sql};
use crate::store::{Result, Store};

/// A txid, or at least its first eight digits.
#[derive(Clone, Debug)]
pub struct TxidPrefix(String);

#[derive(Clone, Debug, Default)]
pub struct PayoutFilter {
    pub whose: Whose,
    pub metadata: Option<MetadataField>,
    pub state: Option<PayoutState>,
    pub script: Option<ScriptBuf>,
    /// Of any version that pays it, also one that was replaced.
    pub txid: Option<TxidPrefix>,
    /// Of that version.
    pub vout: Option<u32>,
    /// That ever had it.
    pub batch: Option<BatchId>,
    /// By its arrival, from `since` up to but not including `until`.
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Whose {
    #[default]
    Customers,
    /// The transfers to cold storage.
    Treasury,
    Any,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Index {
    /// The payouts of a transaction, a batch or a metadata field, or the transfers, which are few.
    Members,
    Script,
    State,
    Arrival,
}

/// The conditions of a query, with their parameters.
#[derive(Clone, Default)]
struct Conditions {
    text: String,
    parameters: Vec<(Kind, Value)>,
}

impl FromStr for TxidPrefix {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let digits = text.strip_suffix('…').or(text.strip_suffix("...")).unwrap_or(text);
        match (8..=64).contains(&digits.len()) && digits.chars().all(|c| c.is_ascii_hexdigit()) {
            true => Ok(Self(digits.to_ascii_lowercase())),
            false => Err(format!("{} is no txid; give 8 to 64 of its hex digits", quoted(text))),
        }
    }
}

impl TxidPrefix {
    /// The first and the last txid that begin with it.
    pub fn bounds(&self) -> (String, String) {
        (format!("{:0<64}", self.0), format!("{:f<64}", self.0))
    }
}

impl Conditions {
    /// Returns the parameter's name.
    fn bind<T: Stored>(&mut self, value: T) -> String {
        self.parameters.push((T::KIND, value.to_value()));
        format!("${}", self.parameters.len())
    }

    /// `test` is a column and a comparison.
    fn require<T: Stored>(&mut self, test: &str, value: Option<T>) {
        if let Some(value) = value {
            let parameter = self.bind(value);
            self.text += &format!("{test} {parameter} AND ");
        }
    }

    fn query(self, end: &str) -> Query {
        let text = sql(format!("{COLUMNS} FROM {TABLES} WHERE {}{end}", self.text));
        self.parameters.into_iter().fold(text, |query, (kind, value)| query.bind_value(kind, value))
    }
}

impl PayoutFilter {
    fn index(&self) -> Index {
        let has_times = self.since.is_some() || self.until.is_some();
        match self.state {
            _ if self.txid.is_some() || self.batch.is_some() => Index::Members,
            _ if self.metadata.is_some() || self.whose == Whose::Treasury => Index::Members,
            _ if self.script.is_some() => Index::Script,
            // Nearly all of a long history is confirmed.
            None | Some(PayoutState::Confirmed) if has_times => Index::Arrival,
            _ => Index::State,
        }
    }

    /// All but the times. An expression around a column keeps the database off its index.
    fn conditions(&self, index: Index) -> Conditions {
        let mut all = Conditions::default();
        all.require(
            if index == Index::State { "p.state =" } else { "p.state || '' =" },
            self.state,
        );
        let script = if index == Index::Script { "p.script =" } else { "substr(p.script, 1) =" };
        all.require(script, self.script.as_ref());
        all.text += match self.whose {
            Whose::Customers => "NOT p.is_transfer AND ",
            Whose::Treasury => "p.is_transfer AND ",
            Whose::Any => "",
        };
        if let Some(MetadataField { name, value }) = &self.metadata {
            let (name, value) = (all.bind(name), all.bind(value));
            all.text += &format!(
                "p.seq IN (SELECT payout FROM metadata_fields WHERE field = {name} AND value = {value}) AND "
            );
        }
        if let Some(batch) = self.batch {
            let batch = all.bind(batch);
            all.text +=
                &format!("p.seq IN (SELECT payout FROM batch_payouts WHERE batch = {batch}) AND ");
        }
        if let Some((first, last)) = self.txid.as_ref().map(TxidPrefix::bounds) {
            let (first, last) = (all.bind(first), all.bind(last));
            let vout = self.vout.map(|vout| format!("AND m.vout = {vout}")).unwrap_or_default();
            all.text += &format!(
                "p.seq IN (SELECT m.payout FROM transactions t CROSS JOIN payments m
                           WHERE t.txid BETWEEN {first} AND {last} AND m.tx = t.id {vout}) AND "
            );
        }
        all
    }
}

impl Store {
    pub async fn payouts(&self, state: Option<PayoutState>, page: Page) -> Result<Vec<PayoutView>> {
        self.find_payouts(&PayoutFilter { state, ..PayoutFilter::default() }, page).await
    }

    pub async fn find_payouts(&self, filter: &PayoutFilter, page: Page) -> Result<Vec<PayoutView>> {
        self.naming_suspects(self.search(filter, page).await?).await
    }

    async fn search(&self, filter: &PayoutFilter, page: Page) -> Result<Vec<PayoutView>> {
        let index = filter.index();
        if index == Index::Arrival {
            return self.payouts_by_arrival(filter, page).await;
        }
        let mut all = filter.conditions(index);
        all.require("p.created_at + 0 >=", filter.since);
        all.require("p.created_at + 0 <", filter.until);
        Ok(self.readers.all(all.query(&page.by("p.seq"))).await?)
    }

    /// In order of time, which a stepped clock can part from that of `seq`. A whole import has one
    /// time, so the rest of the last row's instant is read apart from the instants beyond it.
    async fn payouts_by_arrival(
        &self,
        filter: &PayoutFilter,
        page: Page,
    ) -> Result<Vec<PayoutView>> {
        let mut first = filter.since.unwrap_or(Timestamp(i64::MIN));
        let mut last = filter.until.map_or(Timestamp::LAST, |until| Timestamp(until.0 - 1));
        let mut found = Vec::new();
        let instant = sql("SELECT created_at FROM payouts WHERE seq = $1").bind(page.after);
        match self.readers.maybe::<Timestamp>(instant).await? {
            Some(instant) => {
                if (first..=last).contains(&instant) {
                    let mut all = filter.conditions(Index::Arrival);
                    all.require("p.created_at =", Some(instant));
                    found = self.readers.all(all.query(&page.by("p.seq"))).await?;
                }
                match page.newest_first {
                    true => last = last.min(Timestamp(instant.0 - 1)),
                    false => first = first.max(Timestamp(instant.0 + 1)),
                }
            }
            None if page.after > 0 && !page.newest_first => return Ok(found),
            None => {}
        }
        let mut all = filter.conditions(Index::Arrival);
        let (first, last) = (all.bind(first), all.bind(last));
        let (direction, left) = (page.way().1, page.limit as usize - found.len());
        let end = format!(
            "p.created_at BETWEEN {first} AND {last} ORDER BY p.created_at {direction}, p.seq {direction} LIMIT {left}"
        );
        found.extend(self.readers.all(all.query(&end)).await?);
        Ok(found)
    }
}
