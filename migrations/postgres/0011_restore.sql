-- SQLite's migration of this name says what the columns hold.
ALTER TABLE wallet ADD mark_number BIGINT NOT NULL DEFAULT 0;
ALTER TABLE wallet ADD mark_nonce BIGINT NOT NULL DEFAULT 0;
ALTER TABLE wallet ADD marked_event BIGINT NOT NULL DEFAULT 0;
ALTER TABLE wallet ADD is_copy BOOLEAN NOT NULL DEFAULT false;
ALTER TABLE wallet ADD restore TEXT;
ALTER TABLE payouts ADD asked_at BIGINT;
ALTER TABLE transactions ADD is_forgotten BOOLEAN NOT NULL DEFAULT false;
CREATE INDEX forgotten ON transactions (id) WHERE is_forgotten;

-- The digests of payouts that a lost database had stopped, and that have yet to be submitted again.
CREATE TABLE kept_blocks (digest TEXT PRIMARY KEY);

-- Each forgotten output is held against the payouts that are booked to it.
CREATE INDEX payments_by_output ON payments (tx, vout, amount_sat);
