//! Keys off the host: a PSBT goes out, and only signatures of the planned transaction may come back.

mod calls;
mod command;
mod count;
mod parts;
mod returned;
mod signatures_only;
mod signing;
mod verify;
mod version_2;
mod xpubs;

pub use command::{ask, trial};
pub use returned::parse_returned;
pub use signing::{Progress, Signing};
pub(super) use xpubs::xpubs;

use super::{NodeError, Refusal};

#[derive(Debug, thiserror::Error)]
pub enum SignerError {
    #[error("the signer cannot be run ({0}); check signer.command")]
    Unrunnable(#[from] std::io::Error),
    #[error("the signer timed out; check it, or raise signer.timeout")]
    TimedOut,
    #[error("the signer refused ({0}); see its own log")]
    Refused(std::process::ExitStatus),
    #[error("the signer reports an error: {0}")]
    Reported(String),
    #[error(
        "the signer's answer cannot be read; it must be a PSBT of version 0 or 2, or a signed transaction, in base64, hex or binary"
    )]
    Unreadable,
    #[error("the file holds too many inputs and signatures to be read at once; send it in parts")]
    TooMany,
    #[error(
        "the signed transaction is not the one that was planned, so it was discarded; examine the signer"
    )]
    Altered,
    #[error(
        "the PSBT holds no signature; sign it with this wallet's keys, after `keypoolrefill` if the signer is an offline node"
    )]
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
