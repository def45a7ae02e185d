//! Who is calling. A handler names the role that it needs by the type of its first argument.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};

use super::{Api, ApiError};
use crate::model::Actor;
use crate::store::Role;

pub struct Caller<const ROLE: u8> {
    pub actor: Actor,
    pub secret: String,
}

pub type Reader = Caller<{ Role::Read as u8 }>;
pub type Submitter = Caller<{ Role::Submit as u8 }>;
pub type Admin = Caller<{ Role::Admin as u8 }>;

/// What follows the scheme in the `Authorization` header.
pub fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given, rest) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then_some(rest.trim())
}

impl<const ROLE: u8> Caller<ROLE> {
    pub(super) async fn with_secret(api: &Api, secret: &str) -> Result<Self, ApiError> {
        let token = api.store.live_token(secret).await?.ok_or_else(|| {
            let message = "send a live token as `Authorization: Bearer TOKEN`; `payoutd token create` makes one";
            ApiError::new(StatusCode::UNAUTHORIZED, "unauthorized", message)
        })?;
        if (token.role as u8) < ROLE {
            let message =
                format!("a {} token may not do this; use one with a higher role", token.role);
            return Err(ApiError::new(StatusCode::FORBIDDEN, "forbidden", message));
        }
        Ok(Self { actor: Actor(format!("token:{}", token.name)), secret: secret.to_owned() })
    }
}

impl<const ROLE: u8> FromRequestParts<Api> for Caller<ROLE> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, ApiError> {
        Self::with_secret(api, credentials(&parts.headers, "Bearer").unwrap_or("")).await
    }
}
