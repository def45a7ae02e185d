//! Who is calling, and whether their role allows it. `routes` says which role each route needs.

use axum::extract::{FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;

use super::error::ApiError;
use super::limits::ORDER_TIMEOUT;
use super::state::Api;
use crate::model::Actor;
use crate::queue::wait_for;
use crate::store::Role;

#[derive(Clone)]
pub struct Caller {
    pub actor: Actor,
    pub role: Role,
    pub secret: String,
}

/// What follows the scheme in the `Authorization` header.
pub fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given, rest) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then_some(rest.trim())
}

fn unauthorized() -> ApiError {
    let message =
        "send a live token as `Authorization: Bearer TOKEN`; `payoutd token create` makes one";
    ApiError::new(StatusCode::UNAUTHORIZED, "unauthorized", message)
}

fn in_doubt() -> ApiError {
    let message = "the database was restored, and only the node's wallet can say whether this token was revoked since; \
        try again once the node answers, or use a new token";
    ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "node_failed", message)
}

impl Caller {
    pub(super) async fn with_secret(api: &Api, secret: &str) -> Result<Self, ApiError> {
        let find = || api.store.live_token(secret);
        let mut token = find().await?.ok_or_else(unauthorized)?;
        if token.is_in_doubt() {
            let is_settled = || async { Ok(find().await?.is_none_or(|it| !it.is_in_doubt())) };
            if !wait_for(ORDER_TIMEOUT, is_settled).await? {
                return Err(in_doubt());
            }
            token = find().await?.ok_or_else(unauthorized)?;
        }
        let actor = Actor(format!("token:{}", token.name));
        Ok(Self { actor, role: token.role, secret: secret.to_owned() })
    }
}

/// Lets a request through if its token has the role, before any of its body is read.
pub async fn authorize(
    State((api, needed)): State<(Api, Role)>,
    mut request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let secret = credentials(request.headers(), "Bearer").ok_or_else(unauthorized)?.to_owned();
    let caller = Caller::with_secret(&api, &secret).await?;
    if !caller.role.includes(needed) {
        let message = format!("this needs the {needed} role, and the token has {}", caller.role);
        return Err(ApiError::new(StatusCode::FORBIDDEN, "forbidden", message));
    }
    request.extensions_mut().insert(caller);
    Ok(next.run(request).await)
}

impl FromRequestParts<Api> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &Api) -> Result<Self, ApiError> {
        parts.extensions.remove().ok_or_else(unauthorized)
    }
}
