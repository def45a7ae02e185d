//! The query parameters that every list takes.

use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::error::ApiError;
use super::limits::MAX_ITEMS;
use crate::store::Page;

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Order {
    Oldest,
    Newest,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct PageQuery {
    /// The number of the last row of the page before, in either order.
    #[param(minimum = 0)]
    pub after: Option<i64>,
    #[param(minimum = 1, maximum = 1000, default = 1000)]
    pub limit: Option<u32>,
    /// Which come first. The default is `oldest`.
    pub order: Option<Order>,
}

impl PageQuery {
    pub fn page(&self) -> Result<Page, ApiError> {
        let newest_first = self.order == Some(Order::Newest);
        match (self.after.unwrap_or(0), self.limit.unwrap_or(MAX_ITEMS)) {
            (after @ 0.., limit @ 1..=MAX_ITEMS) => Ok(Page { after, limit, newest_first }),
            (0.., _) => Err(ApiError::invalid(format!("limit must be from 1 to {MAX_ITEMS}"))),
            _ => Err(ApiError::invalid("after must not be negative")),
        }
    }
}
