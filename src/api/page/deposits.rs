//! The wallet's own coins that a search names: deposits, and whatever is frozen.

use std::time::Duration;

use bitcoin::{Address, OutPoint, Script, Txid};
use maud::{Markup, html};

use super::parts::{age, amount, badge, batch_link, txid_link};
use crate::api::state::Api;
use crate::model::{Sat, Timestamp, address_or_hex};
use crate::node::{Bitcoind, Node, NodeError};
use crate::queue::phrases::counted;
use crate::queue::{Queue, QueueError};
use crate::store::{Spender, TxidPrefix};

/// The most transactions that are read for one address.
const TRANSACTIONS: usize = 100;
/// The records can answer a search without the node, so it is not waited for longer.
const NODE_TIMEOUT: Duration = Duration::from_secs(5);

pub enum Sought<'a> {
    Address(&'a Script),
    Txid(&'a TxidPrefix, Option<u32>),
}

#[derive(Default)]
pub struct Deposits {
    coins: Vec<Coin>,
    /// How many more transactions pay the address.
    unread: usize,
}

struct Coin {
    outpoint: OutPoint,
    address: String,
    value: Sat,
    is_change: bool,
    confirmations: i64,
    seen_at: Timestamp,
    frozen_since: Option<Timestamp>,
    spender: Option<Spender>,
}

pub async fn find(api: &Api, sought: Sought<'_>) -> Result<Deposits, QueueError> {
    let found = tokio::time::timeout(NODE_TIMEOUT, read(api, sought)).await;
    found.unwrap_or(Err(NodeError::TimedOut.into()))
}

async fn read(api: &Api, sought: Sought<'_>) -> Result<Deposits, QueueError> {
    let queue = api.queue();
    let (node, network) = (Bitcoind(queue.settings.node.clone()), queue.settings.node.network);
    let txids = match sought {
        Sought::Address(script) => match Address::from_script(script, network) {
            Ok(address) if node.owns(script).await? => node.payments_to(&address).await?,
            _ => Vec::new(),
        },
        Sought::Txid(prefix, _) => txids_like(api, &queue, prefix).await?,
    };
    let mut coins = Vec::new();
    for &txid in txids.iter().take(TRANSACTIONS) {
        let Some(found) = node.transaction(txid).await? else { continue };
        for (vout, output) in (0..).zip(&found.transaction.output) {
            let script = &output.script_pubkey;
            let is_sought = match (&sought, &found.own_vouts) {
                (Sought::Address(sought), _) => *sought == &**script,
                (Sought::Txid(_, Some(asked)), _) if *asked != vout => false,
                (Sought::Txid(..), Some(own)) => own.contains(&vout),
                (Sought::Txid(..), None) => node.owns(script).await?,
            };
            if !is_sought {
                continue;
            }
            let outpoint = OutPoint { txid, vout };
            coins.push(Coin {
                outpoint,
                address: address_or_hex(script, network),
                value: output.value.into(),
                is_change: found.own_vouts.is_some(),
                confirmations: found.confirmations,
                seen_at: found.seen_at,
                frozen_since: queue.store.frozen_since(outpoint).await?,
                spender: queue.store.spenders_of(outpoint.into()).await?.pop(),
            });
        }
    }
    // Someone who looks for a batch is not asking about its change.
    let is_whole_txid = matches!(sought, Sought::Txid(_, None));
    coins.retain(|coin| !(is_whole_txid && coin.is_change) || coin.frozen_since.is_some());
    coins.sort_by_key(|coin| std::cmp::Reverse(coin.seen_at));
    Ok(Deposits { coins, unread: txids.len().saturating_sub(TRANSACTIONS) })
}

/// The node takes only a whole txid. A short one is looked up in the records, and then in the coins.
async fn txids_like(
    api: &Api,
    queue: &Queue,
    prefix: &TxidPrefix,
) -> Result<Vec<Txid>, QueueError> {
    let (first, last) = prefix.bounds();
    if first == last {
        return Ok(first.parse().into_iter().collect());
    }
    let mut txids = queue.store.recorded_txids(prefix).await?;
    if txids.is_empty() {
        let listed = api.listing.coins(queue).await?.into_iter().map(|coin| coin.txid);
        txids.extend(listed.filter(|txid| (&first..=&last).contains(&&txid.to_string())).take(1));
    }
    Ok(txids)
}

impl Deposits {
    pub fn is_empty(&self) -> bool {
        self.coins.is_empty()
    }

    pub fn table(&self) -> Markup {
        html! {
            h2 { "Received by the wallet" }
            table #deposits {
                thead { tr { th { "Coin" } th { "Is" } th { "State" } th.number { "Amount" } th { "To" } th { "Came" } th { "Note" } } }
                tbody { @for coin in &self.coins { tr {
                    td.key { (txid_link(&coin.outpoint.txid.to_string())) code { ":" (coin.outpoint.vout) } }
                    td { (if coin.is_change { "change" } else { "deposit" }) }
                    td { (badge(coin.state())) }
                    td.number { (amount(coin.value)) }
                    td.address { code { (coin.address) } }
                    td data-label="came" { (age(coin.seen_at)) }
                    td.note { (coin.note()) }
                } } }
            }
            @if self.unread > 0 { p.dim { "This leaves out " (counted(self.unread as i64, "transaction")) " to that address; search for a txid to see one." } }
        }
    }
}

impl Coin {
    fn state(&self) -> &'static str {
        match &self.spender {
            _ if self.confirmations < 0 => "conflicted",
            Some(spender) if spender.height.is_some() => "spent",
            _ if self.frozen_since.is_some() => "frozen",
            _ if self.confirmations == 0 => "unconfirmed",
            _ => "confirmed",
        }
    }

    /// A freeze's own note is confidential, and any token can open this page.
    fn note(&self) -> Markup {
        html! {
            @if let Some(since) = self.frozen_since { "Frozen since " time datetime=(since) { (since) } ". " }
            @if self.confirmations < 0 { "Another transaction took its place. " }
            @if self.confirmations > 0 { (counted(self.confirmations, "confirmation")) ". " }
            @if let Some(spender) = &self.spender {
                (if spender.height.is_some() { "Spent " } else { "Being spent " })
                @if let Some(batch) = spender.batch { "by batch " (batch_link(batch)) } @else { "outside payoutd" } "."
            }
        }
    }
}
