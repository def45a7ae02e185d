//! The signer that `signer.command` names.

use std::process::Stdio;

use bitcoin::absolute::LockTime;
use bitcoin::hashes::Hash;
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, Psbt, Sequence, Transaction, TxIn, TxOut, Txid};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;

use super::returned::reported_error;
use super::{SignerError, Signing, parse_returned};
use crate::model::SignatureCount;
use crate::node::Bitcoind;
use crate::settings::Signer;

/// A signer may put back each input's whole parent, so its answer can be far larger than the request.
const MAX_ANSWER_BYTES: u64 = 128 << 20;

/// Adds the signer's signatures to those that there are.
pub async fn ask(signer: &Signer, signing: &mut Signing) -> Result<(), SignerError> {
    for request in signing.requests(signer) {
        for returned in parse_returned(run(signer, &request).await?)? {
            signing.add(&returned)?;
        }
    }
    Ok(())
}

/// Has the signer sign for a coin that cannot exist, and counts its valid signatures.
pub async fn trial(node: &Bitcoind, signer: &Signer) -> Result<SignatureCount, SignerError> {
    let script_pubkey = node.sample_script().await?;
    let paying = |sat, previous_output| Transaction {
        version: Version::TWO,
        lock_time: LockTime::ZERO,
        input: vec![TxIn {
            previous_output,
            sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
            ..TxIn::default()
        }],
        output: vec![TxOut { value: Amount::from_sat(sat), script_pubkey: script_pubkey.clone() }],
    };
    let parent = paying(100_000, OutPoint::new(Txid::from_byte_array([1; 32]), 0));
    let mut spend = paying(99_000, OutPoint::new(parent.compute_txid(), 0));
    spend.lock_time = LockTime::from_consensus(node.block_count().await?);
    let mut psbt = Psbt::from_unsigned_tx(spend).map_err(|_| SignerError::Altered)?;
    psbt.inputs[0].non_witness_utxo = Some(parent);
    let mut signing = Signing::of(node, node.describe(&psbt).await?).await?;
    ask(signer, &mut signing).await?;
    Ok(signing.count())
}

/// Runs the signer with the PSBT on its standard input, and reads its standard output.
async fn run(signer: &Signer, psbt: &Psbt) -> Result<Vec<u8>, SignerError> {
    let (program, arguments) = signer.command.split_first().ok_or(SignerError::Unsigned)?;
    // Its standard error is dropped: it may hold secrets, and must not reach our log.
    let mut child = (Command::new(program).args(arguments).kill_on_drop(true))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    let (Some(mut stdin), Some(stdout)) = (child.stdin.take(), child.stdout.take()) else {
        return Err(SignerError::Unreadable);
    };
    let exchange = async {
        let mut answer = Vec::new();
        let write = async move { stdin.write_all(format!("{psbt}\n").as_bytes()).await };
        let mut stdout = stdout.take(MAX_ANSWER_BYTES);
        // A signer that refuses need not read its input, so a failed write is no error in itself.
        let (_, read) = tokio::join!(write, stdout.read_to_end(&mut answer));
        read?;
        match child.wait().await? {
            status if status.success() => Ok(answer),
            status => reported_error(&answer).and(Err(SignerError::Refused(status))),
        }
    };
    tokio::time::timeout(signer.timeout, exchange).await.map_err(|_| SignerError::TimedOut)?
}
