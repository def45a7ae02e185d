//! How far signers have come with a transaction.

use std::fmt;

/// Of the input that lacks the most. One signer adds one, however many inputs there are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SignatureCount {
    pub had: u32,
    pub needed: u32,
}

impl SignatureCount {
    pub fn missing(self) -> u32 {
        self.needed.saturating_sub(self.had)
    }
}

impl fmt::Display for SignatureCount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} signatures", self.had, self.needed)
    }
}
