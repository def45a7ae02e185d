//! The accounts, and the audit.

use std::fs::File;
use std::io::Seek;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use serde::Deserialize;
use tokio::io::AsyncReadExt;
use utoipa::IntoParams;

use super::error::{ApiError, ApiResult};
use super::extract::Query;
use super::state::Api;
use crate::audit::{self, Report};
use crate::books::{self, Bound, Format, Period, Statement, Totals, Zone};
use crate::node::Bitcoind;
use crate::store::{ExportRow, StoreError};

const CHUNK_BYTES: usize = 32 << 10;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct BooksQuery {
    /// The first day, or a time with its offset.
    #[param(value_type = Option<String>)]
    from: Option<Bound>,
    /// The last day, or the time at which the next period begins.
    #[param(value_type = Option<String>)]
    to: Option<Bound>,
    /// Where days begin and end, such as `Asia/Tokyo`. The default is UTC.
    #[param(value_type = Option<String>)]
    zone: Option<Zone>,
    /// The default is `json`.
    format: Option<Format>,
}

fn unavailable(error: impl Into<anyhow::Error>) -> ApiError {
    match error.into().downcast::<StoreError>() {
        Ok(error) => error.into(),
        Err(error) => {
            ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "node_failed", format!("{error:#}"))
        }
    }
}

pub(super) async fn read_statement(api: &Api, period: Period) -> Result<Statement, ApiError> {
    books::statement(&api.queue().settings, &api.store, period).await.map_err(unavailable)
}

/// Lead from a period's opening balance to its closing balance.
///
/// It reads the wallet's whole history from the node. JSON has the totals, and CSV every row.
#[utoipa::path(get, path = "/v1/statement", tag = "books", params(BooksQuery), responses(
    (status = 200, description = "The statement", content((Totals = "application/json"), (String = "text/csv"))),
))]
pub async fn get_statement(
    State(api): State<Api>,
    Query(query): Query<BooksQuery>,
) -> Result<Response, ApiError> {
    let period = Period::in_zone(query.from, query.to, query.zone).map_err(ApiError::invalid)?;
    let statement = read_statement(&api, period).await?;
    if query.format != Some(Format::Csv) {
        return Ok(Json(statement.totals).into_response());
    }
    let file = tempfile::tempfile().map_err(unavailable)?;
    statement.write_csv(&file).map_err(unavailable)?;
    send(file, Format::Csv)
}

/// List a period's confirmed payouts and their fees.
#[utoipa::path(get, path = "/v1/export", tag = "books", params(BooksQuery), responses(
    (status = 200, description = "The rows", content((Vec<ExportRow> = "application/json"), (String = "text/csv"))),
))]
pub async fn get_export(
    State(api): State<Api>,
    Query(query): Query<BooksQuery>,
) -> Result<Response, ApiError> {
    let period = Period::in_zone(query.from, query.to, query.zone).map_err(ApiError::invalid)?;
    let (file, format) =
        (tempfile::tempfile().map_err(unavailable)?, query.format.unwrap_or(Format::Json));
    books::export(&api.store, period, format, &file).await.map_err(unavailable)?;
    send(file, format)
}

/// Hold the records against the wallet's own history.
///
/// It reads that whole history from the node. `ok` is false if they disagree.
#[utoipa::path(get, path = "/v1/audit", tag = "books", responses(
    (status = 200, description = "The result", body = Report),
))]
pub async fn get_audit(State(api): State<Api>) -> ApiResult<Report> {
    let (node, store) = (Bitcoind(api.queue().settings.node.clone()), api.store.clone());
    Ok(Json(audit::audit(&node, &store, node.0.network, |_| ()).await.map_err(unavailable)?))
}

/// Rows wait in a file, so that a slow client holds neither memory nor a connection to the database.
fn send(mut file: File, format: Format) -> Result<Response, ApiError> {
    file.rewind().map_err(unavailable)?;
    let chunks = stream::try_unfold(tokio::fs::File::from_std(file), async |mut file| {
        let mut chunk = Vec::with_capacity(CHUNK_BYTES);
        let length = file.read_buf(&mut chunk).await?;
        std::io::Result::Ok((length > 0).then_some((chunk, file)))
    });
    let kind = match format {
        Format::Csv => "text/csv; charset=utf-8",
        Format::Json => "application/json",
    };
    Ok(([(header::CONTENT_TYPE, kind)], Body::from_stream(chunks)).into_response())
}
