//! `list`, `batches` and `events`.

use anyhow::Result;

use super::output::{Listed, Out, Range, note, or_blank};
use crate::model::{BatchId, BatchState, FeeRate, MetadataField, PayoutState, Sat};
use crate::queue::Queue;
use crate::queue::phrases::{Time, short_txid};
use crate::store::{BatchView, Event, PayoutFilter, PayoutView, TxidPrefix, Whose};

#[derive(clap::Args)]
pub struct ListArgs {
    /// Only those in this state
    #[arg(long)]
    state: Option<PayoutState>,
    /// Only those to this address
    #[arg(long)]
    address: Option<String>,
    /// Only those in this transaction, also one that was replaced; eight digits are enough
    #[arg(long)]
    txid: Option<TxidPrefix>,
    /// Only those that this batch has or once had
    #[arg(long, value_name = "N")]
    batch: Option<i64>,
    /// Only those with this in their metadata: customer=42
    #[arg(long, value_name = "FIELD=VALUE")]
    metadata: Option<MetadataField>,
    /// The transfers to cold storage instead
    #[arg(long)]
    transfers: bool,
    /// Only those that came at this time or later: 2026-01-31, or 2026-01-31T12:00:00Z
    #[arg(long, value_name = "TIME")]
    since: Option<Time>,
    /// Only those that came before this time
    #[arg(long, value_name = "TIME")]
    until: Option<Time>,
    #[command(flatten)]
    range: Range,
}

#[derive(clap::Args)]
pub struct BatchesArgs {
    /// Only those that are held, sent, confirmed, dissolved or conflicted
    #[arg(long, value_parser = batch_state)]
    state: Option<BatchState>,
    #[command(flatten)]
    range: Range,
}

fn batch_state(word: &str) -> Result<BatchState, &'static str> {
    word.parse().map_err(|_| "use held, sent, confirmed, dissolved or conflicted")
}

fn short(txid: Option<&str>) -> String {
    or_blank(txid.map(short_txid))
}

impl Listed for PayoutView {
    const HEADINGS: &[&str] =
        &[">SEQ", "ID", "STATE", "PRIORITY", ">SAT", "ADDRESS", ">FEE", "TXID", "REASON"];

    fn number(&self) -> i64 {
        self.seq.0
    }

    fn cells(&self) -> Vec<String> {
        vec![
            self.seq.0.to_string(),
            self.id.clone(),
            self.state.to_string(),
            self.priority.to_string(),
            self.amount_sat.grouped(),
            self.address.clone(),
            or_blank(self.fee_sat.map(Sat::grouped)),
            short(self.txid.as_deref()),
            or_blank(self.reason.as_ref()),
        ]
    }
}

impl Listed for BatchView {
    const HEADINGS: &[&str] = &[
        ">BATCH", "METHOD", "STATE", ">PARENT", ">PAYOUTS", ">SAT", ">FEE", ">SAT/VB", "TXID",
        "NOTE",
    ];

    fn number(&self) -> i64 {
        self.id.0
    }

    fn cells(&self) -> Vec<String> {
        vec![
            self.id.to_string(),
            self.method.to_string(),
            self.state.to_string(),
            or_blank(self.parent),
            self.payouts.len().to_string(),
            self.amount_sat.grouped(),
            self.fee_sat.grouped(),
            or_blank(self.fee_rate.map(FeeRate::decimal)),
            short(self.txid.as_deref()),
            self.note(),
        ]
    }
}

impl Listed for Event {
    const HEADINGS: &[&str] =
        &[">SEQ", "TIME", "BY", "EVENT", "PAYOUT", ">BATCH", "TXID", "DETAIL"];

    fn number(&self) -> i64 {
        self.seq
    }

    fn cells(&self) -> Vec<String> {
        vec![
            self.seq.to_string(),
            self.at.to_string(),
            self.actor.clone(),
            self.kind.clone(),
            or_blank(self.payout_id.as_ref()),
            or_blank(self.batch),
            short(self.txid.as_deref()),
            Vec::from_iter([&self.detail, &self.note].into_iter().flatten().cloned())
                .join(". Note: "),
        ]
    }
}

pub async fn payouts(queue: &Queue, args: ListArgs, out: Out) -> Result<()> {
    if let Some(txid) = &args.txid {
        queue.caveat(txid).await?.iter().for_each(|caveat| note(caveat));
    }
    let filter = PayoutFilter {
        whose: if args.transfers { Whose::Treasury } else { Whose::Customers },
        metadata: args.metadata,
        state: args.state,
        script: args.address.map(|address| queue.script_of(&address)).transpose()?,
        txid: args.txid,
        vout: None,
        batch: args.batch.map(BatchId),
        since: args.since.map(|time| time.0),
        until: args.until.map(|time| time.0),
    };
    out.list(args.range, async |page| Ok(queue.payouts(&filter, page).await?)).await
}

pub async fn batches(queue: &Queue, args: BatchesArgs, out: Out) -> Result<()> {
    let fetch = async |page| match args.state {
        Some(state) => Ok(queue.store.batches_in(state, page).await?),
        None => Ok(queue.store.batches(page).await?),
    };
    out.list(args.range, fetch).await
}

pub async fn events(queue: &Queue, range: Range, out: Out) -> Result<()> {
    out.list(range, async |page| Ok(queue.store.event_page(page).await?)).await
}
