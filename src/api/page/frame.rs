//! What all pages share: the login, the head, the search box, and how a failure looks.

use std::sync::LazyLock;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use bitcoin::base64::Engine;
use bitcoin::base64::prelude::BASE64_STANDARD;
use bitcoin::hashes::{Hash, sha256};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde::de::DeserializeOwned;

use super::parts::prose;
use crate::api::auth::{Caller, credentials};
use crate::api::error::ApiError;
use crate::api::extract::Query;
use crate::api::state::Api;
use crate::queue::Queue;

/// Renews the page's body and leaves the search box alone, which a reload would empty. The policy
/// allows this one script, by its hash.
const REFRESH: &str = "setInterval(async()=>{const old=document.querySelector('main');try{\
    const answer=await fetch(location.origin+location.pathname+location.search);\
    const page=new DOMParser().parseFromString(await answer.text(),'text/html');\
    old.innerHTML=page.querySelector('main').innerHTML;document.title=page.title;old.className=''\
    }catch{old.className='unreachable';document.title='payoutd does not answer'}},30000)";

static POLICY: LazyLock<String> = LazyLock::new(|| {
    let hash = BASE64_STANDARD.encode(sha256::Hash::hash(REFRESH.as_bytes()));
    format!(
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'unsafe-hashes' 'sha256-{hash}'; \
         connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    )
});

/// A browser sends the token as the password of HTTP Basic. Only these pages take that scheme, so
/// no other site can make a browser act with it.
pub struct Viewer(pub Queue);

/// A query string, whose refusal is a page.
pub struct Asked<T>(pub T);

pub struct Failure(pub ApiError);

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
        let refused = |text| Failure(ApiError::new(StatusCode::UNAUTHORIZED, "unauthorized", text));
        let Some(secret) = secret else {
            return Err(refused(
                "Log in with any name, and a token as the password. `payoutd token create NAME --role read` makes one.",
            ));
        };
        match Caller::with_secret(api, &secret).await {
            Ok(caller) => {
                parts.extensions.insert(caller);
                Ok(Self(api.queue()))
            }
            Err(error) if error.status == StatusCode::UNAUTHORIZED => Err(refused(
                "That token was refused: it is mistyped, or has been revoked. Load this page again, and log in with any name and a live token as the password.",
            )),
            Err(error) => Err(error.into()),
        }
    }
}

impl<T: DeserializeOwned> FromRequestParts<Api> for Asked<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, Failure> {
        Ok(Self(Query::from_request_parts(parts, api).await?.0))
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
        let challenge = (status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, "Basic realm=\"payoutd\"")]);
        let title = status.canonical_reason().unwrap_or_default();
        let content =
            html! { section.verdict.bad { h1 { (title) } p { (prose(&error.message)) } } };
        (status, challenge, Frame { title, ..Frame::default() }.around(content)).into_response()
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
                    @if self.refreshes { noscript { meta http-equiv="refresh" content="60"; } }
                    link rel="icon" href="data:,";
                    title { (self.title) " · payoutd" }
                    style { (PreEscaped(include_str!("style.css"))) }
                }
                body onload=[self.refreshes.then_some(REFRESH)] {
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
        let headers = [
            (header::CONTENT_SECURITY_POLICY, POLICY.as_str()),
            (header::CACHE_CONTROL, "no-store"),
        ];
        (headers, Html(page.into_string())).into_response()
    }
}
