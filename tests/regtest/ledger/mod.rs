//! What counts as paid, and what blocks a payout.
