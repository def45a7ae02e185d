//! Keys off the host: a PSBT goes out, and only the planned transaction may come back.

mod calls;
mod parts;
mod returned;
mod verify;

use std::process::Stdio;

use bitcoin::{Psbt, Transaction};
pub use returned::parse_returned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;

use super::{Fault, Node, NodeError, Refusal};
use crate::plan::transaction::is_signed_copy;
use crate::settings::Signer;

/// A PSBT carries each P2PKH input's whole parent, so it can be far larger than its transaction.
const MAX_PSBT_BYTES: u64 = 128 << 20;

#[derive(Debug, thiserror::Error)]
pub enum SignerError {
    #[error("the signer cannot be run ({0}); check signer.command")]
    Unrunnable(#[from] std::io::Error),
    #[error("the signer timed out; check it, or raise signer.timeout")]
    TimedOut,
    #[error("the signer refused ({0}); see its own log")]
    Refused(std::process::ExitStatus),
    #[error(
        "the signer's answer cannot be read; it must be a PSBT of version 0 or a signed transaction, in base64, hex or binary"
    )]
    Unreadable,
    #[error(
        "the signed transaction is not the one that was planned, so it was discarded; examine the signer"
    )]
    Altered,
    #[error("the PSBT holds no signature; sign it with this wallet's keys")]
    Unsigned,
    #[error(
        "the signature of input {0} is not valid; sign with this wallet's keys and SIGHASH_ALL"
    )]
    Invalid(usize),
    #[error("the signatures were discarded, as {0}; examine the signer")]
    Rejected(Refusal),
    #[error(transparent)]
    Node(#[from] NodeError),
}

/// Reads a PSBT in base64 or in binary.
pub fn parse_psbt(bytes: &[u8]) -> Result<Psbt, SignerError> {
    parse_returned(bytes)?.pop().ok_or(SignerError::Unreadable)
}

/// Runs the signer with the PSBT on its standard input, and reads its standard output.
pub async fn run(signer: &Signer, psbt: &Psbt) -> Result<Psbt, SignerError> {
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
        let mut stdout = stdout.take(MAX_PSBT_BYTES);
        // A signer that refuses need not read its input, so a failed write is no error in itself.
        let (_, read) = tokio::join!(write, stdout.read_to_end(&mut answer));
        read?;
        match child.wait().await? {
            status if status.success() => parse_psbt(&answer),
            status => Err(SignerError::Refused(status)),
        }
    };
    tokio::time::timeout(signer.timeout, exchange).await.map_err(|_| SignerError::TimedOut)?
}

/// The signed transaction, if it is `unsigned` with valid signatures and nothing else changed.
pub async fn accept(
    node: &impl Node,
    unsigned: &Transaction,
    psbt: &Psbt,
) -> Result<Transaction, SignerError> {
    if psbt.unsigned_tx != *unsigned {
        return Err(SignerError::Altered);
    }
    let signed = node.finalize(psbt).await?.ok_or(SignerError::Unsigned)?;
    if !is_signed_copy(&signed, unsigned) {
        return Err(SignerError::Altered);
    }
    match node.test(&signed).await? {
        Some(refusal) if refusal.fault == Fault::Signature => Err(SignerError::Unsigned),
        _ => Ok(signed),
    }
}
