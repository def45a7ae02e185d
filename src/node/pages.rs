//! Reads the wallet's whole history in pages, keeping only what it sent.

use std::collections::HashSet;
use std::fmt;
use std::ops::RangeInclusive;

use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::json;

use super::rpc::call_streamed;
use super::wallet::{Category, ListedOutput, checkpoints, paid, timestamp};
use super::{Checkpoints, HistoryPage, Result, SentOutput, Sighting};
use crate::model::Sat;
use crate::settings::NodeSettings;

/// To find a page the node builds every newer entry too, at over 4 kB each, and each of its threads
/// keeps the memory that it used. So there must be few pages, and they grow fast with their depth.
const PAGE_ENTRIES: RangeInclusive<usize> = 10_000..=1_000_000;
const GROWTH: usize = 10;
/// A deposit that loses to a mined rival drops out of the listing, and older entries move up. So each
/// page starts this far back in the one before.
const OVERLAP: usize = 5_000;

pub async fn history_page(node: &NodeSettings, start: usize) -> Result<HistoryPage> {
    let size = (start * GROWTH).clamp(*PAGE_ENTRIES.start(), *PAGE_ENTRIES.end());
    let Listing { mut sends, to_change, entries, oldest, checkpoints } =
        call_streamed(node, "listtransactions", json!(["*", size, start])).await?;
    let is_last = entries < size;
    // The oldest transaction may be cut short, so it is left for the next page.
    let cut = oldest.filter(|oldest| !is_last && oldest.entries < entries).unwrap_or_default();
    sends.drain(..cut.sends);
    let whole = entries - cut.entries;
    let next = (!is_last).then_some(start + whole - OVERLAP.min(whole / 2));
    Ok(HistoryPage { sends, to_change, checkpoints, next })
}

/// What is kept of the node's answer, oldest first.
#[derive(Default)]
struct Listing {
    sends: Vec<SentOutput>,
    to_change: Vec<Sighting>,
    entries: usize,
    oldest: Option<Share>,
    checkpoints: Checkpoints,
}

/// How much of a listing is one transaction's.
#[derive(Clone, Copy, Default)]
struct Share {
    entries: usize,
    sends: usize,
}

impl Listing {
    fn add_transaction(&mut self, entries: &[ListedOutput]) {
        let of = |category| entries.iter().filter(move |entry| entry.category == category);
        let received: HashSet<u32> = of(Category::Receive).map(|entry| entry.vout).collect();
        // With other people's coins the wallet lists their outputs too, and offsets them in `fee`.
        let fee = of(Category::Send).next().map_or(0, |entry| entry.fee.to_sat());
        let is_gain =
            fee > 0 && entries.iter().map(|it| it.amount.to_sat()).sum::<i64>() + fee >= 0;
        let sends =
            of(Category::Send).map(|entry| sent(entry, is_gain || received.contains(&entry.vout)));
        self.sends.extend(sends);
        let to_change =
            entries.iter().find(|it| it.may_be_change() && of(Category::Send).next().is_none());
        self.to_change.extend(to_change.map(|it| Sighting {
            txid: it.txid,
            fee: Sat::ZERO,
            mined: it.mined(),
        }));
        self.entries += entries.len();
        self.oldest.get_or_insert(Share { entries: self.entries, sends: self.sends.len() });
        self.checkpoints = self.checkpoints.followed_by(&checkpoints(entries));
    }
}

fn sent(entry: &ListedOutput, is_own: bool) -> SentOutput {
    SentOutput {
        txid: entry.txid,
        vout: entry.vout,
        script: entry.output().script_pubkey,
        amount: paid(entry.amount),
        is_own,
        fee: paid(entry.fee),
        confirmations: entry.confirmations,
        mined: entry.mined(),
        seen_at: timestamp(entry.time),
    }
}

impl<'de> Deserialize<'de> for Listing {
    fn deserialize<D: Deserializer<'de>>(entries: D) -> std::result::Result<Self, D::Error> {
        entries.deserialize_seq(Self::default())
    }
}

impl<'de> Visitor<'de> for Listing {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a list of wallet entries")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut all: A) -> std::result::Result<Self, A::Error> {
        let mut transaction: Vec<ListedOutput> = Vec::new();
        while let Some(entry) = all.next_element::<ListedOutput>()? {
            if transaction.first().is_some_and(|first| first.txid != entry.txid) {
                self.add_transaction(&std::mem::take(&mut transaction));
            }
            transaction.push(entry);
        }
        self.add_transaction(&transaction);
        Ok(self)
    }
}
