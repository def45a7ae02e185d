//! `psbt`: signing by hand, for a watch-only wallet.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::json;

use super::output::Out;
use crate::files;
use crate::model::{BatchId, Moment};
use crate::node::{Bitcoind, Node, signer};
use crate::queue::Queue;
use crate::store::Unsigned;

#[derive(clap::Subcommand)]
pub enum PsbtCommand {
    /// Print the PSBT of each batch that awaits its signature, one to a line
    Export {
        /// Only this batch
        batch: Option<i64>,
    },
    /// Take back one signed PSBT; the next cycle broadcasts it
    Import {
        /// In base64 or binary; - reads standard input
        file: PathBuf,
    },
}

#[derive(Serialize)]
struct Exported {
    batch: BatchId,
    psbt: String,
}

pub async fn run(queue: &Queue, command: PsbtCommand, out: Out) -> Result<()> {
    let node = Bitcoind(queue.settings.node.clone());
    let unsigned = queue.store.unsigned().await?;
    match command {
        PsbtCommand::Export { batch: only } => {
            let mut exported = Vec::new();
            for Unsigned { batch, transaction, .. } in unsigned
                .into_iter()
                .filter(|one| one.is_wanted && only.is_none_or(|only| only == one.batch.0))
            {
                exported.push(Exported { batch, psbt: node.psbt(&transaction).await?.to_string() });
            }
            anyhow::ensure!(
                only.is_none() || !exported.is_empty(),
                "that batch awaits no signature; see `payoutd status`"
            );
            out.show(&exported, |all| {
                all.iter().map(|one| one.psbt.as_str()).collect::<Vec<_>>().join("\n")
            })
        }
        PsbtCommand::Import { file } => {
            let psbt = files::load(&file, |bytes| Ok(signer::parse_psbt(bytes)))??;
            let Unsigned { batch, version, transaction: planned, .. } = (unsigned.iter().rfind(|one| one.transaction == psbt.unsigned_tx))
                .context("this PSBT is not a planned transaction that awaits its signature; export it again, and change nothing")?;
            let signed = signer::accept(&node, planned, &psbt).await?;
            queue.store.add_signatures(*version, &signed, Moment::now()).await?;
            let txid = signed.compute_txid();
            out.show(&json!({"batch": batch, "txid": txid}), |_| {
                format!("Batch {batch} is signed as {txid}; the next cycle broadcasts it.")
            })
        }
    }
}
