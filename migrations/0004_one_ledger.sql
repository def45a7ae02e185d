-- Each reason to block a payout is its own record. payouts.blocked_for has the first that is in force.
CREATE TABLE blocks (
    payout INTEGER NOT NULL REFERENCES payouts,
    cause  TEXT NOT NULL,
    reason TEXT,                                                -- NULL for the usual words
    PRIMARY KEY (payout, cause)
) STRICT, WITHOUT ROWID;

ALTER TABLE wallet ADD read_until INTEGER;                      -- until when the last whole reading is recent
ALTER TABLE wallet ADD confirmations INTEGER;                   -- chain.confirmations at that reading
ALTER TABLE wallet ADD handed_out TEXT NOT NULL DEFAULT '{}';   -- JSON: how many addresses each descriptor gave out
ALTER TABLE wallet ADD last_payout INTEGER;                     -- the newest payout at that reading
ALTER TABLE transactions ADD after_payout INTEGER;              -- the same, of the last reading that lacked it
ALTER TABLE payouts ADD was_cancelled INTEGER NOT NULL DEFAULT 0;
ALTER TABLE payments ADD amount_sat INTEGER;                    -- what it gives the payout, where that may not be what is owed now
ALTER TABLE payments ADD adopted_in INTEGER REFERENCES batches; -- set if a person named this output

INSERT INTO blocks (payout, cause, reason)
SELECT seq, blocked_for, reason FROM payouts WHERE state = 'blocked' AND blocked_for IS NOT NULL;
-- One field held the reason, so another may have displaced a recall. The cycle finds the controls' anew.
INSERT INTO blocks (payout, cause)
SELECT seq, 'recalled' FROM payouts p
WHERE state = 'blocked' AND blocked_for != 'recalled' AND NOT is_signed
  AND EXISTS (SELECT 1 FROM batches WHERE id = p.last_batch AND is_recalled);

-- A dismissal of all before some time becomes one of the transactions that it covers now. Those that
-- paid a payout's very amount after it arrived are left out, unless that was signed for since.
UPDATE transactions SET is_dismissed = true
WHERE batch IS NULL AND mined_at < (SELECT dismissed_before FROM wallet) AND id NOT IN (
    SELECT o.tx FROM payouts p CROSS JOIN outside_outputs o
    WHERE p.state IN ('queued', 'blocked', 'held') AND o.script = p.script AND o.amount_sat = p.amount_sat
      AND (SELECT seen_at + 1000 FROM transactions t WHERE t.id = o.tx) > p.created_at);
ALTER TABLE wallet DROP dismissed_before;

-- Nothing tells how old the last reading is, since this may be a backup.
UPDATE wallet SET read_until = 0, needs_review = true;
UPDATE payouts SET was_cancelled = true WHERE state = 'cancelled';

UPDATE payments SET adopted_in = (
    SELECT max(b.id) FROM transactions t CROSS JOIN batches b CROSS JOIN batch_payouts m
    WHERE t.id = payments.tx AND b.txid = t.txid AND b.method = 'adopted' AND m.batch = b.id AND m.payout = payments.payout)
WHERE tx IN (SELECT id FROM transactions WHERE batch IS NULL);

-- A share of a fee ends with the last transaction that could charge it.
UPDATE payments SET amount_sat = (SELECT received_sat FROM payouts WHERE seq = payout)
WHERE payout IN (SELECT seq FROM payouts WHERE received_sat IS NOT NULL AND NOT is_signed);
UPDATE payouts SET received_sat = NULL WHERE received_sat IS NOT NULL AND NOT is_signed;

-- To recall a batch without payouts never did anything.
UPDATE batches SET is_recalled = false
WHERE is_recalled AND NOT EXISTS (SELECT 1 FROM batch_payouts WHERE batch = batches.id);
