//! Delivers events in order, signed by the Standard Webhooks scheme. It runs beside the cycle and
//! shares only the database with it, so a dead receiver delays no payment.

use std::io::Read;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bitcoin::base64::Engine;
use bitcoin::base64::prelude::BASE64_STANDARD;
use bitcoin::hashes::{Hash, HashEngine, Hmac, HmacEngine, sha256};
use serde::Serialize;
use tokio::time::{Instant, sleep};
use tracing::warn;
use ureq::tls::{RootCerts, TlsConfig};

use crate::model::{EventKind, Timestamp, quoted};
use crate::settings::{Live, Webhook, read_secret};
use crate::store::{Event, Store};

const TIMEOUT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(300);
/// The longest that a receiver may ask to be left alone.
const MAX_RETRY_AFTER: Duration = Duration::from_hours(1);
const MIN_KEY_BYTES: usize = 24;
const EVENTS_PER_READ: u32 = 200;
/// How much of a refusal's body is read, to show the operator.
const ANSWER_BYTES: u64 = 400;

/// Has no `Debug`: the key is secret, and the URL may be.
pub struct Webhooks {
    settings: Webhook,
    key: Vec<u8>,
    agent: ureq::Agent,
}

/// What a webhook's receiver is sent.
#[derive(Serialize, utoipa::ToSchema)]
pub struct WebhookBody {
    #[serde(rename = "type")]
    #[schema(value_type = EventKind)]
    kind: String,
    timestamp: Timestamp,
    data: Event,
}

/// An answer that is no 2xx.
#[derive(Debug, thiserror::Error)]
#[error("{answer}")]
struct Refused {
    answer: String,
    retry_after: Duration,
}

impl Webhooks {
    pub fn new(settings: &Webhook) -> Result<Self> {
        let secret = read_secret(&settings.secret_file)?;
        let key = BASE64_STANDARD.decode(secret.trim().trim_start_matches("whsec_")).ok();
        let key = key.filter(|key| key.len() >= MIN_KEY_BYTES).context(
            "webhook.secret_file must hold whsec_ and at least 24 bytes in base64; \
             make one with `echo whsec_$(openssl rand -base64 32)`",
        )?;
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, which this can do without"
        )]
        let system_store = TlsConfig::builder()
            .root_certs(RootCerts::PlatformVerifier)
            // The database's provider. With a second one compiled in, rustls has no default.
            .unversioned_rustls_crypto_provider(rustls::crypto::ring::default_provider().into())
            .build();
        let agent = ureq::Agent::config_builder()
            .tls_config(system_store)
            .timeout_global(Some(TIMEOUT))
            .max_redirects(0)
            .proxy(None);
        Ok(Self {
            settings: settings.clone(),
            key,
            agent: agent.http_status_as_error(false).build().into(),
        })
    }

    /// Delivers for ever, to whichever receiver the settings name. A reload ends a back-off.
    pub async fn run(store: Store, mut settings: Live) {
        loop {
            let named = settings.borrow_and_update().webhook.clone();
            match named.as_ref().map(Self::new).transpose() {
                Ok(Some(webhooks)) => webhooks.run_until_reload(&store, &settings).await,
                Ok(None) => {}
                Err(error) => warn!(reason = format!("{error:#}"), "cannot send webhooks"),
            }
            if settings.changed().await.is_err() {
                return;
            }
        }
    }

    async fn run_until_reload(&self, store: &Store, settings: &Live) {
        let mut backoff = POLL;
        while !settings.has_changed().unwrap_or(false) {
            match self.deliver_next(store).await {
                Ok(is_busy) => {
                    backoff = POLL;
                    sleep(if is_busy { Duration::ZERO } else { POLL }).await;
                }
                Err(error) => {
                    warn!(
                        reason = format!("{error:#}"),
                        "a webhook failed and will be tried again"
                    );
                    backoff = MAX_BACKOFF.min(backoff * 2);
                    let asked =
                        error.downcast_ref().map_or(Duration::ZERO, |it: &Refused| it.retry_after);
                    back_off(store, settings, backoff.max(asked)).await;
                }
            }
        }
    }

    /// Stops at the first event that is not taken, so that none overtakes it.
    pub async fn deliver_pending(&self, store: &Store) -> Result<()> {
        while self.deliver_next(store).await? {}
        Ok(())
    }

    /// Goes through some events. `false` if there were none.
    async fn deliver_next(&self, store: &Store) -> Result<bool> {
        let mut done = store.wallet().await?.webhook_seq;
        let events = store.events(done, EVENTS_PER_READ).await?;
        let Some(last) = events.last().map(|event| event.seq) else { return Ok(false) };
        for event in events.into_iter().filter(|event| self.settings.wants(&event.kind)) {
            let (seq, kind) = (event.seq, event.kind.clone());
            if let Err(refusal) = self.deliver(event).await {
                // Past those that were filtered out, so that a skip finds the right one.
                if done + 1 == seq || store.mark_delivered(done, seq - 1).await? {
                    store.mark_refused(seq - 1, &refusal.to_string(), Timestamp::now()).await?;
                }
                return Err(refusal.context(format!("event {seq}, {kind}")));
            }
            if !store.mark_delivered(done, seq).await? {
                return Ok(true);
            }
            done = seq;
        }
        if done < last {
            store.mark_delivered(done, last).await?;
        }
        Ok(true)
    }

    async fn deliver(&self, event: Event) -> Result<()> {
        // With the time in it, an id stays unique after a restored database reuses a number.
        let id = format!("evt_{}_{}", event.seq, event.at.0);
        let timestamp = (Timestamp::now().0 / 1000).to_string();
        let body = WebhookBody { kind: event.kind.clone(), timestamp: event.at, data: event };
        let body = serde_json::to_string(&body)?;
        let url = &self.settings.url;
        let request = (self.agent.post(url).content_type("application/json"))
            .header("webhook-signature", signature(&self.key, &id, &timestamp, &body))
            .header("webhook-id", id)
            .header("webhook-timestamp", timestamp);
        let exchange = move || {
            let (head, body) = request.send(body)?.into_parts();
            let mut start = Vec::new();
            if !head.status.is_success() {
                _ = body.into_reader().take(ANSWER_BYTES).read_to_end(&mut start);
            }
            Ok::<_, ureq::Error>((head, String::from_utf8_lossy(&start).into_owned()))
        };
        let answer = tokio::task::spawn_blocking(exchange).await?;
        let hidden = |text: &str| text.replace(url, "webhook.url");
        let (head, body) = answer.map_err(|error| match hidden(&error.to_string()) {
            cause if cause.contains("certificate") => anyhow!(
                "its certificate was refused ({cause}); renew it, or add its authority to the system's store"
            ),
            cause => anyhow!("no answer ({cause})"),
        })?;
        let answer = match body.trim() {
            _ if head.status.is_success() => return Ok(()),
            "" => head.status.to_string(),
            body => format!("{}, {}", head.status, quoted(&hidden(body))),
        };
        let asked = head.headers.get("retry-after").and_then(|value| value.to_str().ok());
        let retry_after =
            asked.and_then(|asked| retry_after(asked, Timestamp::now())).unwrap_or_default();
        Err(Refused { answer, retry_after }.into())
    }
}

/// The header holds seconds or a date.
fn retry_after(header: &str, now: Timestamp) -> Option<Duration> {
    let date = || chrono::DateTime::parse_from_rfc2822(header).ok();
    let seconds = header.trim().parse().ok().map(Duration::from_secs);
    let wait = seconds.or_else(|| Some(Timestamp(date()?.timestamp_millis()).since(now)))?;
    Some(wait.min(MAX_RETRY_AFTER))
}

/// A skip, a resend or a reload ends the wait.
async fn back_off(store: &Store, settings: &Live, span: Duration) {
    let end = Instant::now() + span;
    while Instant::now() < end && !settings.has_changed().unwrap_or(false) {
        sleep(POLL).await;
        if store.wallet().await.is_ok_and(|wallet| wallet.webhook_answer.is_none()) {
            return;
        }
    }
}

fn signature(key: &[u8], id: &str, timestamp: &str, body: &str) -> String {
    let mut engine = HmacEngine::<sha256::Hash>::new(key);
    engine.input(format!("{id}.{timestamp}.{body}").as_bytes());
    format!("v1,{}", BASE64_STANDARD.encode(Hmac::from_engine(engine).as_byte_array()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_receiver_may_ask_for_a_rest_in_seconds_or_by_date_of_up_to_an_hour() {
        let asked = ["7", "Thu, 01 Jan 1970 00:02:00 GMT", "999999", "soon", "-1"];
        let rest = |header| Some(super::retry_after(header, super::Timestamp(30_000))?.as_secs());
        assert_eq!(asked.map(rest), [Some(7), Some(90), Some(3600), None, None]);
    }

    #[test]
    fn the_signature_is_the_one_that_openssl_computes() {
        // printf 'evt_1.1700000000.{}' | openssl dgst -sha256 -hmac 0123456789abcdef01234567 -binary | base64
        let signature = super::signature(b"0123456789abcdef01234567", "evt_1", "1700000000", "{}");
        assert_eq!(signature, "v1,NNE7l8yBGUIZix+ZWhuw1i0d7yHV58dTPlowMVgdMTA=");
    }
}
