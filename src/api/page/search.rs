//! Finds payouts, transfers, batches and deposits by whatever was pasted.

use axum::extract::State;
use axum::response::{IntoResponse, Redirect};
use bitcoin::{Network, ScriptBuf};
use maud::{Markup, html};
use serde::Deserialize;

use super::deposits::{self, Deposits, Sought};
use super::frame::{Asked, Frame, Shown};
use super::parts::{amount, badge, batch_link, fact, link_to, prose, text};
use super::tables;
use crate::api::state::Api;
use crate::model::{MetadataField, address_or_hex, redacted};
use crate::queue::phrases::grouped;
use crate::queue::{Queue, QueueError};
use crate::store::{
    BatchView, KnownTransaction, Page, PayoutFilter, TRANSFER_PREFIX, TxidPrefix, VersionState,
    Whose,
};

const ROWS: u32 = 100;
/// Shorter words were not meant as an address, so they are not told why they are none.
const SHORTEST_ADDRESS: usize = 20;

#[derive(Deserialize)]
pub struct Search {
    #[serde(default)]
    q: String,
    #[serde(default)]
    after: i64,
}

/// What the words were taken for, beside a payout's id and a batch's number.
enum Meant {
    Address(ScriptBuf),
    /// With the output, if one was named.
    Txid(TxidPrefix, Option<u32>),
    Metadata(MetadataField),
    /// Why it is no address.
    Neither(String),
}

pub async fn search(State(api): State<Api>, Asked(Search { q, after }): Asked<Search>) -> Shown {
    let (queue, query) = (api.queue(), q.trim());
    let meant = meant(&queue, query);
    // A transfer also goes by the name that it was given, which a payout may have too.
    let mut named = Vec::new();
    for id in [query.to_owned(), format!("{TRANSFER_PREFIX}{query}")] {
        named.extend(queue.payout_if_any(&id).await?.filter(|_| after == 0));
    }
    let any = PayoutFilter { whose: Whose::Any, ..PayoutFilter::default() };
    let (filter, sought) = match &meant {
        Meant::Address(script) => (
            Some(PayoutFilter { script: Some(script.clone()), ..any }),
            Some(Sought::Address(script)),
        ),
        Meant::Txid(txid, vout) => (
            Some(PayoutFilter { txid: Some(txid.clone()), vout: *vout, ..any }),
            Some(Sought::Txid(txid, *vout)),
        ),
        Meant::Metadata(field) => {
            (Some(PayoutFilter { metadata: Some(field.clone()), ..any }), None)
        }
        Meant::Neither(_) => (None, None),
    };
    let mut listed = match filter {
        Some(filter) => queue.payouts(&filter, Page { after, ..Page::newest(ROWS + 1) }).await?,
        None => Vec::new(),
    };
    let transactions = match &meant {
        Meant::Txid(txid, _) => queue.store.transactions_like(txid).await?,
        _ => Vec::new(),
    };
    // An id can look like a txid, and is then no reason to ask the node.
    let found = match sought.filter(|_| named.is_empty() && after == 0) {
        Some(sought) => deposits::find(&api, sought).await,
        None => Ok(Deposits::default()),
    };
    let (deposits, node_error) = match found {
        Err(QueueError::Node(error)) => (Deposits::default(), Some(error)),
        found => (found?, None),
    };
    // The batch's own txid may pay none of a replaced one's payouts, so it is not offered.
    let is_current = |known: &KnownTransaction| known.caveat().is_none();
    let batch = batch(&queue, query).await?.filter(|_| transactions.iter().all(is_current));
    let is_all =
        listed.is_empty() && batch.is_none() && transactions.is_empty() && deposits.is_empty();
    if let ([only], true) = (&named[..], is_all) {
        return Ok(Redirect::to(&link_to("payout?id", &only.id)).into_response());
    }
    let is_cut = listed.len() > ROWS as usize;
    listed.truncate(ROWS as usize);
    let older = listed.last().filter(|_| is_cut).map(|last| last.seq.0);
    let payouts: Vec<_> = named.into_iter().chain(listed).collect();
    let vout = if let Meant::Txid(_, vout) = meant { vout } else { None };
    let content = html! {
        @if is_all && payouts.is_empty() { (nothing(query, &meant)) }
        @if let Some(error) = node_error { section.verdict.bad { p { "Deposits were not searched: " (prose(&error.to_string())) "." } } }
        @if !deposits.is_empty() { (deposits.table()) }
        @for known in &transactions { (transaction(known, vout, queue.settings.node.network)) }
        @if let Some(batch) = batch { h2 { "Batch" } (tables::batches(&[batch])) }
        @if !payouts.is_empty() { h2 { "Payouts, newest first" } (tables::payouts("payouts", &payouts)) }
        @if let Some(seq) = older {
            p.dim { "There are more · " a href={ (link_to("search?q", query)) "&after=" (seq) } { "Older" } }
        }
    };
    Ok(Frame { title: "Search", query: &redacted(query), ..Frame::default() }.around(content))
}

fn meant(queue: &Queue, query: &str) -> Meant {
    let output =
        query.rsplit_once(':').and_then(|(txid, vout)| Some((txid, Some(vout.parse().ok()?))));
    let (txid, vout) = output.unwrap_or((query, None));
    match (queue.script_of(query), txid.parse()) {
        (Ok(script), _) => Meant::Address(script),
        (_, Ok(txid)) => Meant::Txid(txid, vout),
        (Err(why), _) => match query.parse() {
            Ok(field) if !query.contains('?') => Meant::Metadata(field),
            _ => Meant::Neither(why.to_string()),
        },
    }
}

fn nothing(query: &str, meant: &Meant) -> Markup {
    html! {
        h1 { "Nothing was found" }
        @match meant {
            Meant::Address(_) => p { "That is a valid address, but no payout or deposit to it was found." },
            Meant::Txid(..) => p { "No payment or deposit of this wallet was found with that txid. An unconfirmed deposit needs its whole txid." },
            Meant::Metadata(_) => p { "No payout has that id, or that in its metadata." },
            Meant::Neither(why) if query.len() >= SHORTEST_ADDRESS => p { "No payout has that id, and " (prose(why)) "." },
            Meant::Neither(_) => {},
        }
        p.dim { "Give a payout's whole id, a transfer's name, an address, FIELD=VALUE of its metadata, a batch's number, or at least eight digits of a txid, with or without " code { ":vout" } "." }
    }
}

/// An outside transaction has no payouts to show, so its outputs are listed.
fn transaction(known: &KnownTransaction, vout: Option<u32>, network: Network) -> Markup {
    let is_asked = |place: u32| vout.map_or(known.batch.is_none(), |vout| vout == place);
    let outputs: Vec<_> =
        (0..).zip(&known.raw.output).filter(|(place, _)| is_asked(*place)).collect();
    let state = if known.state == VersionState::Current {
        "unconfirmed".to_owned()
    } else {
        known.state.to_string()
    };
    html! {
        h2 { "Transaction " (badge(state)) }
        @if let Some(caveat) = known.caveat() { section.verdict.bad { p { (caveat) } } }
        dl.facts {
            (fact("Txid", Some(html! { code { (known.txid) } })))
            (fact("Made", Some(known.batch.map_or(text("outside payoutd"), |id| html! { "for batch " (batch_link(id)) }))))
            (fact("Block", known.height.map(|height| text(grouped(height)))))
        }
        @if let Some(vout) = vout.filter(|_| outputs.is_empty()) { p { "It has no output " (vout) "." } }
        @if !outputs.is_empty() {
            table #outputs {
                thead { tr { th { "Output" } th { "To" } th.number { "Amount" } } }
                tbody { @for (place, output) in outputs.iter().take(ROWS as usize) { tr {
                    td data-label="output" { (place) }
                    td.key { code { (address_or_hex(&output.script_pubkey, network)) } }
                    td.number { (amount(output.value.into())) }
                } } }
            }
        }
        @if outputs.len() > ROWS as usize {
            p.dim { "These are the first " (ROWS) " of " (outputs.len()) "; search for " code { "txid:vout" } " to see another." }
        }
    }
}

async fn batch(queue: &Queue, query: &str) -> Result<Option<BatchView>, QueueError> {
    match queue.batch_named(query).await {
        Ok((id, _)) => queue.batch(id).await.map(Some),
        Err(failure @ QueueError::Store(_)) => Err(failure),
        Err(_) => Ok(None),
    }
}
