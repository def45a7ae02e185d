//! The wallets that custodians have, and their signers.
