//! Bids among full mempools, spikes, and miners with another policy.
