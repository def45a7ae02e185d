ALTER TABLE wallet ADD mark_number INTEGER NOT NULL DEFAULT 0;      -- of the last mark that was made for the node's wallet
ALTER TABLE wallet ADD mark_nonce INTEGER NOT NULL DEFAULT 0;
ALTER TABLE wallet ADD marked_event INTEGER NOT NULL DEFAULT 0;     -- the last event at that time
ALTER TABLE wallet ADD is_copy INTEGER NOT NULL DEFAULT 0;           -- `backup` or `restore` has said so, and nobody has acted on it yet
ALTER TABLE wallet ADD restore TEXT;                                -- JSON, from then or from a foreign mark until `resume`
ALTER TABLE payouts ADD asked_at INTEGER;                           -- when it was last submitted again
ALTER TABLE transactions ADD is_forgotten INTEGER NOT NULL DEFAULT 0; -- it came to light in a restore
CREATE INDEX forgotten ON transactions (id) WHERE is_forgotten;

-- The digests of payouts that a lost database had stopped, and that have yet to be submitted again.
CREATE TABLE kept_blocks (digest TEXT PRIMARY KEY) STRICT, WITHOUT ROWID;

-- So `backup` marked its copies before.
UPDATE wallet SET is_copy = 1 WHERE is_unread AND last_payout = 9223372036854775807;

-- Each forgotten output is held against the payouts that are booked to it.
CREATE INDEX payments_by_output ON payments (tx, vout, amount_sat);
