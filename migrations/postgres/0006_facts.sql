-- SQLite's migration of this name says what the columns hold.
ALTER TABLE wallet ADD revision BIGINT NOT NULL DEFAULT 0;
ALTER TABLE wallet RENAME decisions TO decided_at;
ALTER TABLE wallet ADD finality BIGINT;
ALTER TABLE wallet ADD undone TEXT NOT NULL DEFAULT '[{},[]]';
ALTER TABLE wallet ADD readings_asked BIGINT NOT NULL DEFAULT 0;
ALTER TABLE wallet ADD readings_made BIGINT NOT NULL DEFAULT 0;
UPDATE wallet SET decided_at = 0, needs_review = true, revision = (SELECT coalesce(max(id), 0) FROM transactions);

ALTER TABLE batches ADD revision BIGINT NOT NULL DEFAULT 0;
ALTER TABLE transactions ADD presence TEXT NOT NULL DEFAULT 'absent';
ALTER TABLE transactions ADD suspect_since BIGINT NOT NULL DEFAULT 0;
UPDATE transactions SET suspect_since = id WHERE id IN (SELECT tx FROM outside_outputs);

ALTER TABLE payouts ADD revision BIGINT NOT NULL DEFAULT 0;
ALTER TABLE payouts ADD reasons BIGINT NOT NULL DEFAULT 0;
ALTER TABLE payouts ADD hitch TEXT;
ALTER TABLE payouts ADD shown_at BIGINT NOT NULL DEFAULT 0;
ALTER TABLE payouts ADD cleared_at BIGINT NOT NULL DEFAULT 0;
ALTER TABLE payouts ADD passed_over_at BIGINT NOT NULL DEFAULT 0;
CREATE INDEX payouts_by_revision ON payouts (revision) WHERE last_batch IS NOT NULL AND NOT is_final;
CREATE INDEX payouts_with_signer ON payouts (seq) WHERE is_signed AND signed_at IS NULL;
CREATE TABLE dismissals (
    tx   BIGINT NOT NULL REFERENCES transactions ON DELETE CASCADE,
    vout BIGINT NOT NULL,
    PRIMARY KEY (tx, vout)
);
CREATE TABLE approvals (
    payout BIGINT NOT NULL REFERENCES payouts,
    actor  TEXT NOT NULL,
    PRIMARY KEY (payout, actor)
);
ALTER TABLE events ADD note TEXT;

UPDATE payouts SET signed_at = NULL WHERE signed_at >= 253402300799000;
UPDATE payouts SET
    shown_at = (SELECT max(tx) FROM suspicions WHERE payout = seq),
    cleared_at = (SELECT coalesce(max(tx), 0) FROM suspicions WHERE payout = seq AND is_cleared),
    passed_over_at = (SELECT coalesce(max(tx), 0) FROM suspicions WHERE payout = seq AND is_passed_over)
WHERE seq IN (SELECT payout FROM suspicions);
DROP TABLE suspicions;

INSERT INTO dismissals
SELECT o.tx, o.vout FROM transactions t JOIN outside_outputs o ON o.tx = t.id WHERE t.is_dismissed
UNION SELECT m.tx, coalesce(m.vout, 0) FROM transactions t JOIN payments m ON m.tx = t.id WHERE t.is_dismissed;
ALTER TABLE transactions DROP is_dismissed;

INSERT INTO approvals SELECT seq, approved_by FROM payouts WHERE approved_by IS NOT NULL AND NOT is_transfer;

-- A recall is on record for each payout from the moment that it is ordered.
INSERT INTO blocks (payout, cause)
SELECT p.seq, 'recalled' FROM batches b JOIN batch_payouts m ON m.batch = b.id JOIN payouts p ON p.seq = m.payout
WHERE b.is_recalled AND p.last_batch = b.id AND p.is_signed AND NOT p.is_final
ON CONFLICT DO NOTHING;
UPDATE payouts SET waits_for = blocked_for, reasons = (
    SELECT coalesce(sum(CASE cause WHEN 'duplicate' THEN 1 WHEN 'deposit' THEN 2 WHEN 'manual' THEN 4
        WHEN 'recalled' THEN CASE WHEN is_signed THEN 0 ELSE 8 END WHEN 'blocklist' THEN 16 ELSE 32 END), 0)
    FROM blocks WHERE payout = seq)
WHERE state = 'blocked';
UPDATE payouts SET waits_for = 'conflict' WHERE state = 'sent' AND reason IS NOT NULL;
DELETE FROM blocks WHERE cause = 'deposit';

-- Notes leave the reasons and the details, which every client reads.
UPDATE events SET note = detail, detail = 'it was blocked by hand; cancel it, or run `payoutd resolve --release`'
WHERE type IN ('payout.blocked', 'transfer.blocked') AND detail LIKE '% blocked it (%';
UPDATE events SET note = detail, detail = NULL
WHERE type IN ('coin.frozen', 'coin.unfrozen', 'audit.dismissed') AND actor != 'daemon';
UPDATE payouts SET reason = replace(reason, (SELECT b.reason FROM blocks b WHERE payout = seq AND cause = 'manual'),
    'it was blocked by hand; cancel it, or run `payoutd resolve --release`')
WHERE seq IN (SELECT payout FROM blocks WHERE cause = 'manual' AND reason IS NOT NULL);
ALTER TABLE blocks DROP reason;

ALTER TABLE batches DROP saving_sat;
ALTER TABLE method_totals DROP saving_sat;
ALTER TABLE method_totals DROP estimate_fee_sat;
