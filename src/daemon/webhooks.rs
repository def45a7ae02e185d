//! Delivers events in order, signed by the Standard Webhooks scheme. It runs beside the cycle and
//! shares only the database with it, so a dead receiver delays no payment.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bitcoin::base64::Engine;
use bitcoin::base64::prelude::BASE64_STANDARD;
use bitcoin::hashes::{Hash, HashEngine, Hmac, HmacEngine, sha256};
use tracing::warn;
use ureq::tls::{RootCerts, TlsConfig};

use crate::model::Moment;
use crate::settings::{Live, Webhook, read_secret};
use crate::store::{Event, Store};

const TIMEOUT: Duration = Duration::from_secs(10);
const IDLE_POLL: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(300);
const MIN_KEY_BYTES: usize = 24;

/// Has no `Debug`: the key is secret, and the URL may be.
pub struct Webhooks {
    url: String,
    key: Vec<u8>,
    agent: ureq::Agent,
}

impl Webhooks {
    pub fn new(settings: &Webhook) -> Result<Self> {
        let secret = read_secret(&settings.secret_file)?;
        let key = BASE64_STANDARD.decode(secret.trim().trim_start_matches("whsec_")).ok();
        let key = key.filter(|key| key.len() >= MIN_KEY_BYTES).context(
            "webhook.secret_file must hold whsec_ and at least 24 bytes in base64; \
             make one with `echo whsec_$(openssl rand -base64 32)`",
        )?;
        let system_store = TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build();
        let agent = ureq::Agent::config_builder()
            .tls_config(system_store)
            .timeout_global(Some(TIMEOUT))
            .max_redirects(0)
            .proxy(None);
        Ok(Self {
            url: settings.url.clone(),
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
        let (mut pause, mut settings) = (IDLE_POLL, settings.clone());
        loop {
            pause = match self.deliver_pending(store).await {
                Ok(()) => IDLE_POLL,
                Err(error) => {
                    warn!(
                        reason = format!("{error:#}"),
                        "a webhook failed and will be tried again"
                    );
                    MAX_BACKOFF.min(pause * 2)
                }
            };
            if tokio::time::timeout(pause, settings.changed()).await.is_ok() {
                return;
            }
        }
    }

    /// Stops at the first event that is not taken, so that none overtakes it.
    pub async fn deliver_pending(&self, store: &Store) -> Result<()> {
        loop {
            let events = store.events(store.wallet().await?.webhook_seq, 100).await?;
            if events.is_empty() {
                return Ok(());
            }
            for event in events {
                self.deliver(&event).await?;
                store.mark_delivered(event.seq).await?;
            }
        }
    }

    async fn deliver(&self, event: &Event) -> Result<()> {
        // With the time in it, an id stays unique after a restored database reuses a number.
        let id = format!("evt_{}_{}", event.seq, event.at.0);
        let timestamp = (Moment::now().0 / 1000).to_string();
        let body = serde_json::json!({"type": event.kind, "timestamp": event.at, "data": event})
            .to_string();
        let request = (self.agent.post(&self.url).content_type("application/json"))
            .header("webhook-signature", signature(&self.key, &id, &timestamp, &body))
            .header("webhook-id", id)
            .header("webhook-timestamp", timestamp);
        let response = tokio::task::spawn_blocking(move || request.send(body)).await?;
        let status = response
            .map_err(|error| anyhow::anyhow!(error.to_string().replace(&self.url, "webhook.url")))?
            .status();
        ensure!(status.is_success(), "the receiver answered {status}");
        Ok(())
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
    fn the_signature_is_the_one_that_openssl_computes() {
        // printf 'evt_1.1700000000.{}' | openssl dgst -sha256 -hmac 0123456789abcdef01234567 -binary | base64
        let signature = super::signature(b"0123456789abcdef01234567", "evt_1", "1700000000", "{}");
        assert_eq!(signature, "v1,NNE7l8yBGUIZix+ZWhuw1i0d7yHV58dTPlowMVgdMTA=");
    }
}
