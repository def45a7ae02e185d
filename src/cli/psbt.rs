//! `psbt`: signing by hand, for a wallet whose keys are elsewhere.

use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;

use super::output::Out;
use crate::files;
use crate::model::BatchId;
use crate::queue::{Queue, SignedBatch};

#[derive(clap::Subcommand)]
pub enum PsbtCommand {
    /// Print the PSBT of each batch that awaits signatures, one to a line
    Export {
        /// Only this batch
        batch: Option<i64>,
    },
    /// Take back signatures; once a batch has enough, the next cycle broadcasts it
    Import {
        /// PSBTs or signed transactions, in base64, hex or binary; - reads standard input
        file: PathBuf,
    },
}

#[derive(Serialize)]
struct Imported<'a> {
    /// Most files are for one batch.
    #[serde(flatten)]
    first: Option<&'a SignedBatch>,
    batches: &'a [SignedBatch],
}

pub async fn run(queue: &Queue, command: PsbtCommand, out: Out) -> Result<()> {
    match command {
        PsbtCommand::Export { batch } => {
            let waiting = queue.waiting_psbts(batch.map(BatchId)).await?;
            out.show(&waiting, |all| {
                all.iter().map(|one| one.psbt.as_str()).collect::<Vec<_>>().join("\n")
            })
        }
        PsbtCommand::Import { file } => {
            let batches = &queue.import_signed(files::read(&file)?).await?;
            out.show(&Imported { first: batches.first(), batches }, |_| {
                batches.iter().map(describe).collect::<Vec<_>>().join("\n")
            })
        }
    }
}

fn describe(signed: &SignedBatch) -> String {
    let SignedBatch { batch, txid, signatures_had, signatures_needed } = signed;
    match txid {
        Some(txid) => format!("Batch {batch} is signed as {txid}; the next cycle broadcasts it."),
        None => format!("Batch {batch} has {signatures_had} of {signatures_needed} signatures."),
    }
}
