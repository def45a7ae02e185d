//! One payout.

use maud::{Markup, html};
use serde::Deserialize;

use super::frame::{Asked, Frame, Shown, Viewer};
use super::parts::{age, amount, badge, batch_link, fact, link_to, problems, text};
use super::tables;
use crate::model::printable;
use crate::queue::phrases::{candidate_note, counted, grouped};
use crate::queue::{PayoutDetail, Problem};
use crate::store::{Candidate, PayoutView};

#[derive(Deserialize)]
pub struct Named {
    id: String,
}

pub async fn payout(Viewer(queue): Viewer, Asked(Named { id }): Asked<Named>) -> Shown {
    let PayoutDetail { payout, candidates, events, .. } = queue.payout_detail(&id).await?;
    let content = html! {
        h1 { (if payout.is_transfer { "Transfer " } else { "Payout " }) span.id { (payout.id) } " " (badge(payout.state)) }
        @if let Some(problem) = Problem::of_payout(&payout) {
            section.verdict.bad[problem.needs_person] { (problems("problems", [&problem])) }
        }
        (facts(&payout))
        @if !candidates.is_empty() { (candidate_table(&candidates)) }
        (tables::history(&events))
    };
    Ok(Frame { title: &payout.id, ..Frame::default() }.around(content))
}

fn facts(payout: &PayoutView) -> Markup {
    let output = payout.txid.as_ref().zip(payout.vout).map(|(txid, vout)| {
        let depth = counted(payout.confirmations.into(), "confirmation");
        let finality = if payout.is_final { "final" } else { "the txid may still change" };
        html! { code { (txid) ":" (vout) } " " small { (depth) "; " (finality) } }
    });
    html! {
        dl.facts {
            (fact("Amount", Some(amount(payout.amount_sat))))
            (fact("Arrives", payout.subtract_fee.then(|| payout.received_sat.map_or(text("less its share of the fee"), amount))))
            (fact("Address", Some(html! { a href=(link_to("search?q", &payout.address)) { code { (payout.address) } } })))
            (fact("Priority", Some(text(payout.priority))))
            (fact("Came", Some(html! { (age(payout.created_at)) ", from " (payout.submitted_by) })))
            (fact("Approved by", payout.approved_by.as_ref().map(text)))
            (fact("Due", payout.due_at.map(age)))
            (fact("Expected", payout.expected_at.map(age)))
            (fact("Deadline", payout.deadline_height.map(|height| html! { "block " (grouped(height)) })))
            (fact("Confirmed", payout.confirmed_at.map(age)))
            (fact("Batch", payout.batch.map(batch_link)))
            (fact("Output", output))
            (fact("Fee share", payout.fee_sat.map(amount)))
            (fact("Metadata", payout.metadata.as_ref().map(|data| html! { code { (printable(&data.to_string())) } })))
        }
    }
}

fn candidate_table(candidates: &[Candidate]) -> Markup {
    html! {
        h2 { "Other payments to its address" }
        table #candidates {
            thead { tr { th { "Output" } th.number { "Amount" } th { "Seen" } th { "Note" } } }
            tbody { @for one in candidates { tr {
                td.key { code { (one.txid) ":" (one.vout) } }
                td.number { (amount(one.amount_sat)) }
                td { (age(one.seen_at)) }
                td.note { (candidate_note(one)) }
            } } }
        }
    }
}
