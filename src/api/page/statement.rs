//! A period's totals, and its rows as files.

use axum::extract::State;
use axum::http::{HeaderValue, header};
use axum::response::Response;
use maud::html;
use serde::Deserialize;

use super::frame::{Asked, Frame, Shown};
use super::parts::{amount, link_to};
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
    zone: String,
}

pub async fn statement(State(api): State<Api>, Asked(days): Asked<Days>) -> Shown {
    let day = |text: &str| (!text.is_empty()).then(|| text.parse()).transpose();
    let (from, to) = (day(&days.from), day(&days.to));
    let zone = (!days.zone.is_empty()).then(|| days.zone.clone().try_into()).transpose();
    let (from, to) = (from.map_err(ApiError::invalid)?, to.map_err(ApiError::invalid)?);
    let period = Period::in_zone(from, to, zone.map_err(ApiError::invalid)?);
    let totals = read_statement(&api, period.map_err(ApiError::invalid)?).await?.totals;
    let given = [("&from", &days.from), ("&to", &days.to), ("&zone", &days.zone)]
        .into_iter()
        .filter(|it| !it.1.is_empty());
    let query: String = given.map(|(key, day)| link_to(key, day)).collect();
    let content = html! {
        h1 { "Statement" }
        form.period action="statement" {
            label { "From " input type="date" name="from" value=(days.from); }
            label { "To " input type="date" name="to" value=(days.to); }
            label { "Zone " input name="zone" value=(days.zone) placeholder="UTC, or Asia/Tokyo"; }
            button { "Show" }
        }
        h2 { (totals.heading()) }
        table #statement { tbody { @for (name, sat) in totals.lines() {
            tr { td.key { (name) } td.number { (amount(sat)) } }
        } } }
        p.dim { (totals.assurance()) }
        p.files {
            a href={ "statement.csv?format=csv" (query) } { "The statement's rows (CSV)" }
            a href={ "export.csv?format=csv" (query) } { "The export of payouts (CSV)" }
        }
    };
    Ok(Frame { title: "Statement", ..Frame::default() }.around(content))
}

/// Makes an answer of the API a file that a browser saves.
pub async fn as_download(mut file: Response) -> Response {
    if file.status().is_success() {
        file.headers_mut()
            .insert(header::CONTENT_DISPOSITION, HeaderValue::from_static("attachment"));
    }
    file.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    file
}
