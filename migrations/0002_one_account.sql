-- Every output that leaves the wallet is one payout's, or is unexplained.

-- Events and totals are written by the store, which is the same for every kind of database.
DROP TRIGGER payout_added;
DROP TRIGGER payout_changed;
DROP TRIGGER batch_added;
DROP TRIGGER batch_changed;
DROP TRIGGER batch_counted;

ALTER TABLE wallet ADD paused_at INTEGER;
ALTER TABLE wallet ADD decisions INTEGER NOT NULL DEFAULT 0;    -- raised when a person decides on something signed
ALTER TABLE wallet ADD warnings TEXT NOT NULL DEFAULT '[]';     -- JSON: what needs a look, but stops nothing
ALTER TABLE wallet ADD left_alone TEXT NOT NULL DEFAULT '[]';   -- JSON: coins that are not spent, and why
ALTER TABLE wallet ADD next_block_rate INTEGER;
ALTER TABLE wallet ADD is_unread INTEGER NOT NULL DEFAULT 0;    -- the wallet may hold payments that are not on record
ALTER TABLE wallet ADD settled_count INTEGER;                   -- the wallet's transactions up to the tip; a rescan changes it
ALTER TABLE wallet ADD witnesses TEXT NOT NULL DEFAULT '[]';    -- JSON: its newest mined ones; a wallet that lacks them has forgotten
ALTER TABLE wallet ADD dismissed_before INTEGER NOT NULL DEFAULT 0;
ALTER TABLE wallet ADD needs_review INTEGER NOT NULL DEFAULT 1; -- the findings may be out of date
ALTER TABLE wallet ADD unexplained_count INTEGER NOT NULL DEFAULT 0;
ALTER TABLE wallet ADD unexplained_sat INTEGER NOT NULL DEFAULT 0;
ALTER TABLE wallet ADD sweep_order INTEGER;                     -- asked for by hand: a rate, or 0 for the going one
ALTER TABLE wallet ADD sweep_answer TEXT;                       -- why it was not made
ALTER TABLE wallet ADD webhook_answer TEXT;                     -- the receiver's last refusal
ALTER TABLE wallet ADD webhook_failed_at INTEGER;
ALTER TABLE wallet ADD leader_epoch INTEGER NOT NULL DEFAULT 0; -- only the daemon with this number may write
ALTER TABLE wallet ADD leader_name TEXT;
ALTER TABLE wallet ADD moved_to TEXT;                           -- once set, nothing is written here
UPDATE wallet SET paused_at = (SELECT max(at) FROM events WHERE type = 'queue.paused') WHERE paused;

ALTER TABLE batches ADD waits_for TEXT;                         -- the kind of its reason
ALTER TABLE batches ADD is_recalled INTEGER NOT NULL DEFAULT 0;
ALTER TABLE batches ADD bump_answer TEXT;                       -- why the last bump was not made
ALTER TABLE batches ADD to_sign INTEGER;                        -- the version that awaits an outside signer
ALTER TABLE batches ADD vsize INTEGER;
ALTER TABLE batches ADD estimate_rate INTEGER;                  -- the node's, when it was first signed
UPDATE batches SET to_sign = (SELECT max(id) FROM transactions WHERE batch = batches.id AND txid IS NULL)
WHERE state = 'sent' AND height IS NULL;

ALTER TABLE batch_inputs ADD weight INTEGER;                    -- NULL for the usual one of its kind

ALTER TABLE payouts ADD waits_for TEXT;                         -- the kind of a queued one's reason
ALTER TABLE payouts ADD submitted_priority TEXT;                -- set once the priority is changed
ALTER TABLE payouts ADD metadata TEXT;
ALTER TABLE payouts ADD subtract_fee INTEGER NOT NULL DEFAULT 0;
ALTER TABLE payouts ADD received_sat INTEGER;                   -- with subtract_fee, fixed when first signed
ALTER TABLE payouts ADD deadline INTEGER;                       -- the last block in which it is on time
ALTER TABLE payouts ADD signed_at INTEGER;
ALTER TABLE payouts ADD last_batch INTEGER;                     -- the batch that answers for it, also while it is blocked
ALTER TABLE payouts ADD is_signed INTEGER NOT NULL DEFAULT 0;   -- some transaction pays it, or still could
ALTER TABLE payouts ADD is_final INTEGER NOT NULL DEFAULT 0;

-- 'open' until it is mined for good ('final') or can never be ('dead'). A person may give up one
-- that rests on a vanished deposit ('written-off').
ALTER TABLE transactions ADD fate TEXT NOT NULL DEFAULT 'open';
ALTER TABLE transactions ADD seen_at INTEGER NOT NULL DEFAULT 0;
ALTER TABLE transactions ADD sweep_fee_sat INTEGER NOT NULL DEFAULT 0;
ALTER TABLE transactions ADD is_dismissed INTEGER NOT NULL DEFAULT 0;
ALTER TABLE transactions ADD psbt BLOB;                         -- the signatures gathered so far
ALTER TABLE transactions ADD signatures_had INTEGER;
ALTER TABLE transactions ADD signatures_needed INTEGER;

ALTER TABLE outside_outputs ADD is_own INTEGER;                 -- NULL until the wallet is asked
CREATE INDEX outside_outputs_by_tx ON outside_outputs (tx);

ALTER TABLE events ADD vout INTEGER;
ALTER TABLE events ADD fee_sat INTEGER;
ALTER TABLE events ADD is_final INTEGER NOT NULL DEFAULT 0;

ALTER TABLE payout_totals ADD on_time INTEGER NOT NULL DEFAULT 0;
ALTER TABLE payout_totals ADD late INTEGER NOT NULL DEFAULT 0;
ALTER TABLE method_totals ADD estimate_fee_sat INTEGER NOT NULL DEFAULT 0;
INSERT INTO method_totals (method, count, fee_sat)
SELECT method, 0, sum(fee_sat) FROM batches WHERE state = 'conflicted' GROUP BY method
ON CONFLICT DO UPDATE SET fee_sat = fee_sat + excluded.fee_sat;
UPDATE method_totals SET estimate_fee_sat = fee_sat;

-- Each output that pays a payout, or would if its transaction were mined.
CREATE TABLE payments (
    payout  INTEGER NOT NULL REFERENCES payouts,
    tx      INTEGER NOT NULL REFERENCES transactions ON DELETE CASCADE,
    vout    INTEGER,                                            -- NULL where it has to be read from the transaction
    fee_sat INTEGER,
    PRIMARY KEY (tx, payout)
) STRICT, WITHOUT ROWID;
CREATE INDEX payments_by_payout ON payments (payout);

-- The unexplained outputs that a person was shown for a payout, and whether they ruled them out.
CREATE TABLE suspicions (
    payout     INTEGER NOT NULL REFERENCES payouts,
    tx         INTEGER NOT NULL REFERENCES transactions ON DELETE CASCADE,
    vout       INTEGER NOT NULL,
    is_cleared INTEGER NOT NULL,
    -- They named another output as its payment.
    is_passed_over INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (payout, tx, vout)
) STRICT, WITHOUT ROWID;

-- Outputs that may have paid a confirmed payout a second time.
CREATE TABLE findings (
    txid   TEXT NOT NULL,
    vout   INTEGER NOT NULL,
    payout INTEGER NOT NULL REFERENCES payouts,
    PRIMARY KEY (txid, vout)
) STRICT, WITHOUT ROWID;

-- The tenth percentile of each block's rates, or NULL if it took nothing.
CREATE TABLE block_rates (height INTEGER PRIMARY KEY, rate INTEGER) STRICT;

-- Two nodes with one set of descriptors give out the same addresses. A spare one was taken for a
-- transaction that never left.
CREATE TABLE change_scripts (script BLOB PRIMARY KEY, is_spare INTEGER NOT NULL) STRICT, WITHOUT ROWID;
CREATE INDEX spare_change ON change_scripts (script) WHERE is_spare;

-- What is not surely settled is left open, for the next cycle to judge.
UPDATE transactions SET fate = 'final' WHERE height <= (SELECT tip_height - 100 FROM wallet);
UPDATE transactions SET fate = 'dead' WHERE height IS NULL AND (
    (SELECT state FROM batches WHERE id = batch) = 'conflicted' OR EXISTS (
        SELECT 1 FROM spends mine CROSS JOIN spends theirs CROSS JOIN transactions winner
        WHERE mine.tx = transactions.id AND theirs.outpoint = mine.outpoint AND winner.id = theirs.tx
          AND winner.fate = 'final' AND NOT EXISTS (
              SELECT 1 FROM batch_payouts m CROSS JOIN payouts p
              WHERE m.batch = transactions.batch AND p.seq = m.payout AND p.state = 'sent')));
UPDATE transactions SET
    seen_at = coalesce(mined_at, (SELECT signed_at FROM batches WHERE id = batch), 0),
    sweep_fee_sat = coalesce((
        SELECT CAST(b.sweep_fee_sat * 1.0 * transactions.fee_sat / max(first.fee_sat, 1) AS INTEGER)
        FROM batches b CROSS JOIN transactions first
        WHERE b.id = transactions.batch AND first.id = (SELECT min(id) FROM transactions t WHERE t.batch = b.id)), 0);
UPDATE transactions SET sweep_fee_sat = max(fee_sat - shared, 0)
FROM (SELECT txid AS paying, sum(fee_sat) AS shared FROM payouts WHERE fee_sat IS NOT NULL GROUP BY txid)
WHERE txid = paying;

INSERT INTO payments SELECT p.seq, t.id, p.vout, p.fee_sat FROM payouts p CROSS JOIN transactions t WHERE t.txid = p.txid;
INSERT OR IGNORE INTO payments SELECT m.payout, t.id, NULL, NULL
FROM transactions t CROSS JOIN batch_payouts m WHERE t.fate = 'open' AND m.batch = t.batch;
-- An adopted payment that is contested is not named by its payout.
INSERT OR IGNORE INTO payments SELECT p.seq, o.tx, o.vout, 0
FROM batches b CROSS JOIN batch_payouts m CROSS JOIN payouts p CROSS JOIN clearances c CROSS JOIN outside_outputs o
WHERE b.method = 'adopted' AND b.state = 'sent' AND m.batch = b.id AND p.seq = m.payout AND p.batch = b.id AND p.txid IS NULL
  AND c.payout = p.seq AND o.tx = c.tx AND o.script = p.script
  AND NOT EXISTS (SELECT 1 FROM spends s WHERE s.tx = o.tx AND s.outpoint NOT IN (SELECT outpoint FROM batch_inputs WHERE batch = b.id));

UPDATE payouts SET last_batch = b.id, is_signed = true, signed_at = coalesce(b.signed_at, b.created_at),
    deadline = iif(payouts.state = 'sent', b.due_height, NULL),
    is_final = payouts.state = 'confirmed' AND EXISTS (SELECT 1 FROM transactions WHERE txid = payouts.txid AND fate = 'final')
FROM batches b WHERE b.id = payouts.batch AND payouts.state != 'held';
UPDATE batches SET watched = true WHERE id IN (
    SELECT batch FROM transactions WHERE fate = 'open' UNION SELECT batch FROM payouts WHERE is_signed AND NOT is_final);
UPDATE batch_inputs SET reserved = false WHERE reserved AND NOT (SELECT watched FROM batches WHERE id = batch);

-- What was released stays released, and what was signed is not doubted over an older payment of another amount.
INSERT INTO suspicions (payout, tx, vout, is_cleared) SELECT c.payout, c.tx, o.vout, true
FROM clearances c CROSS JOIN payouts p CROSS JOIN outside_outputs o WHERE p.seq = c.payout AND o.tx = c.tx AND o.script = p.script;
INSERT OR IGNORE INTO suspicions (payout, tx, vout, is_cleared) SELECT p.seq, o.tx, o.vout, true
FROM payouts p CROSS JOIN outside_outputs o CROSS JOIN transactions t
WHERE p.state = 'sent' AND o.script = p.script AND o.amount_sat != p.amount_sat AND t.id = o.tx AND t.mined_at < p.created_at;
INSERT OR IGNORE INTO suspicions (payout, tx, vout, is_cleared) SELECT p.seq, o.tx, o.vout, false
FROM payouts p CROSS JOIN transactions t CROSS JOIN outside_outputs o
WHERE p.state = 'blocked' AND t.txid = p.suspect_txid AND o.tx = t.id AND o.script = p.script;
DROP TABLE clearances;
ALTER TABLE payouts DROP suspect_txid;
ALTER TABLE transactions DROP change_vout;
ALTER TABLE transactions DROP change_sat;
ALTER TABLE transactions DROP change_kind;

CREATE INDEX events_by_batch ON events (batch) WHERE batch IS NOT NULL AND payout_id IS NULL;
CREATE INDEX payouts_by_script ON payouts (script);
CREATE INDEX payouts_by_arrival ON payouts (created_at);
CREATE INDEX payouts_by_signing ON payouts (signed_at) WHERE signed_at IS NOT NULL;
CREATE INDEX transactions_unsettled ON transactions (id) WHERE fate IN ('open', 'written-off');
CREATE INDEX outside_by_time ON transactions (seen_at) WHERE batch IS NULL;
