//! The commands that only look.

use anyhow::Result;
use serde::Serialize;

use super::output::{Listed, Out, Range, fields, or_blank, table, while_waiting};
use super::run::daemon;
use crate::daemon::Preview;
use crate::model::{Moment, PayoutState, Sat};
use crate::queue::Queue;
use crate::store::{BatchView, Event, PayoutView};

fn short(txid: Option<&String>) -> String {
    or_blank(txid.map(|txid| format!("{txid:.12}…")))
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
            short(self.txid.as_ref()),
            or_blank(self.reason.as_ref()),
        ]
    }
}

impl Listed for BatchView {
    const HEADINGS: &[&str] =
        &[">BATCH", "METHOD", "STATE", ">PARENT", ">PAYOUTS", ">SAT", ">FEE", "TXID", "NOTE"];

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
            short(self.txid.as_ref()),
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
            short(self.txid.as_ref()),
            or_blank(self.detail.as_ref()),
        ]
    }
}

pub async fn list(queue: &Queue, state: Option<PayoutState>, range: Range, out: Out) -> Result<()> {
    out.list(range, async |page| queue.store.payouts(state, page).await).await
}

pub async fn batches(queue: &Queue, range: Range, out: Out) -> Result<()> {
    out.list(range, async |page| queue.store.batches(page).await).await
}

pub async fn events(queue: &Queue, range: Range, out: Out) -> Result<()> {
    out.list(range, async |page| queue.store.events(page.after, page.limit).await).await
}

pub async fn show(queue: &Queue, id: &str, out: Out) -> Result<()> {
    #[derive(Serialize)]
    struct Shown {
        #[serde(flatten)]
        payout: PayoutView,
        events: Vec<Event>,
    }
    let shown = Shown { payout: queue.payout(id).await?, events: queue.store.events_of(id).await? };
    out.show(&shown, |Shown { payout, events }| {
        let output =
            payout.txid.as_ref().zip(payout.vout).map(|(txid, vout)| format!("{txid}:{vout}"));
        let summary = fields([
            ("Payout", payout.id.clone()),
            ("State", payout.state.to_string()),
            ("Reason", or_blank(payout.reason.as_ref())),
            ("Amount", payout.amount_sat.to_string()),
            ("Address", payout.address.clone()),
            ("Priority", payout.priority.to_string()),
            ("Batch", or_blank(payout.batch)),
            ("Confirmations", or_blank(output.is_some().then_some(payout.confirmations))),
            ("Output", or_blank(output)),
            ("Fee share", or_blank(payout.fee_sat)),
        ]);
        format!("{summary}\n\n{}", table(Event::HEADINGS, events.iter().map(Event::cells)))
    })
}

pub async fn plan(queue: &Queue, flush: bool, out: Out) -> Result<()> {
    out.show(
        &while_waiting("planning", daemon(queue).preview(Moment::now(), flush)).await?,
        |Preview { trouble, batches, waiting, not_due }| {
            let rows = batches.iter().map(|batch| {
                let counts =
                    [batch.payouts.len(), batch.inputs_sat.len()].map(|count| count.to_string());
                let amounts =
                    [batch.amount_sat, batch.change_sat.iter().copied().sum(), batch.fee_sat]
                        .map(Sat::grouped);
                [&[batch.method.to_string()][..], &counts, &amounts, &[batch.fee_rate.decimal()]]
                    .concat()
            });
            let mut lines = vec![match trouble {
                Some(trouble) => format!("Nothing would be sent: {trouble}."),
                None if batches.is_empty() => "Nothing new would be sent.".to_owned(),
                None => table(
                    &["METHOD", ">PAYOUTS", ">INPUTS", ">SAT", ">CHANGE", ">FEE", ">SAT/VB"],
                    rows,
                ),
            }];
            lines.extend(
                waiting
                    .iter()
                    .map(|payout| format!("Payout {} would wait: {}.", payout.id, payout.reason)),
            );
            lines.extend(
                (*not_due > 0).then(|| {
                    format!("Not due yet: {not_due}. `payoutd plan --flush` includes them.")
                }),
            );
            lines.join("\n")
        },
    )
}
