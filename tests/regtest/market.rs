//! Bids, raises and top-ups against a live mempool.
