//! What all pages share: the login, the head, the search box, and how a failure looks.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use bitcoin::base64::Engine;
use bitcoin::base64::prelude::BASE64_STANDARD;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::parts::prose;
use crate::api::auth::{Reader, credentials};
use crate::api::error::ApiError;
use crate::api::state::Api;
use crate::queue::Queue;

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

/// A browser sends the token as the password of HTTP Basic. Only these pages take that scheme, so
/// no other site can make a browser act with it.
pub struct Viewer(pub Queue);

pub struct Failure(ApiError);

#[derive(Default)]
pub struct Frame<'a> {
    pub title: &'a str,
    /// What the search box holds.
    pub query: &'a str,
    pub refreshes: bool,
}

pub type Shown = Result<Response, Failure>;

impl FromRequestParts<Api> for Viewer {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, Failure> {
        let basic = || {
            let pair = BASE64_STANDARD.decode(credentials(&parts.headers, "Basic")?).ok()?;
            Some(String::from_utf8(pair).ok()?.split_once(':')?.1.to_owned())
        };
        let secret = credentials(&parts.headers, "Bearer").map(str::to_owned).or_else(basic);
        Reader::with_secret(api, &secret.unwrap_or_default()).await?;
        Ok(Self(api.queue()))
    }
}

impl<E: Into<ApiError>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let ApiError { status, error } = self.0;
        if status == StatusCode::UNAUTHORIZED {
            let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"payoutd\"")];
            let text = "Log in with any name, and a token as the password.";
            return (status, challenge, text).into_response();
        }
        let title = status.canonical_reason().unwrap_or_default();
        let content = html! { h1 { (title) } p { (prose(&error.message)) } };
        (status, Frame { title, ..Frame::default() }.around(content)).into_response()
    }
}

impl Frame<'_> {
    pub fn around(&self, content: Markup) -> Response {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    @if self.refreshes { meta http-equiv="refresh" content="60"; }
                    link rel="icon" href="data:,";
                    title { (self.title) " · payoutd" }
                    style { (PreEscaped(include_str!("style.css"))) }
                }
                body {
                    header {
                        a.home href="./" { "payoutd" }
                        form action="search" role="search" {
                            input type="search" name="q" value=(self.query) required
                                placeholder="Id, address or txid" aria-label="Id, address or txid";
                            button { "Search" }
                        }
                    }
                    main { (content) }
                }
            }
        };
        let headers =
            [(header::CONTENT_SECURITY_POLICY, POLICY), (header::CACHE_CONTROL, "no-store")];
        (headers, Html(page.into_string())).into_response()
    }
}
