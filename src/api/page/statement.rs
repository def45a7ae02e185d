//! A period's totals.

use axum::extract::State;
use maud::html;
use serde::Deserialize;

use super::frame::{Asked, Frame, Shown, Viewer};
use super::parts::amount;
use crate::api::books::read_statement;
use crate::api::error::ApiError;
use crate::api::state::Api;
use crate::books::Period;

/// A form sends an empty field for a day that was left out.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Days {
    from: String,
    to: String,
}

pub async fn statement(_: Viewer, State(api): State<Api>, Asked(days): Asked<Days>) -> Shown {
    let day = |text: &str| (!text.is_empty()).then(|| text.parse()).transpose();
    let (from, to) = (day(&days.from), day(&days.to));
    let period = Period::new(from.map_err(ApiError::invalid)?, to.map_err(ApiError::invalid)?);
    let totals = read_statement(&api, period.map_err(ApiError::invalid)?).await?.totals;
    let content = html! {
        h1 { "Statement" }
        form.period action="statement" {
            label { "From " input type="date" name="from" value=(days.from); }
            label { "To " input type="date" name="to" value=(days.to); }
            button { "Show" }
        }
        h2 { (totals.heading()) }
        table #statement { tbody { @for (name, sat) in totals.lines() {
            tr { td.key { (name) } td.number { (amount(sat)) } }
        } } }
        p.dim { (totals.assurance()) " " code { "payoutd statement --format csv" } " has every row." }
    };
    Ok(Frame { title: "Statement", ..Frame::default() }.around(content))
}
