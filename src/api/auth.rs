//! Who is calling. A handler names the role that it needs by the type of its first argument.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};

use super::error::ApiError;
use super::state::Api;
use crate::model::Actor;
use crate::store::Role;

pub struct Caller<const ROLE: u8> {
    pub actor: Actor,
    pub secret: String,
}

pub type Reader = Caller<{ Role::Read as u8 }>;
pub type Submitter = Caller<{ Role::Submit as u8 }>;
pub type Signer = Caller<{ Role::Sign as u8 }>;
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
        let needed =
            [Role::Read, Role::Submit, Role::Sign].into_iter().find(|&it| it as u8 == ROLE);
        let needed = needed.unwrap_or(Role::Admin);
        if !token.role.includes(needed) {
            let message = format!("this needs the {needed} role, and the token has {}", token.role);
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
