-- A transfer to cold storage is paid as a payout is, but is no customer's, and is not in payout_totals.
ALTER TABLE payouts ADD is_transfer INTEGER NOT NULL DEFAULT 0;
CREATE INDEX transfers ON payouts (seq) WHERE is_transfer;

ALTER TABLE wallet ADD refill_sat INTEGER;                      -- set while the funds are below treasury.low
ALTER TABLE wallet ADD refill_address TEXT;
ALTER TABLE wallet ADD is_screening INTEGER NOT NULL DEFAULT 0; -- the coins from before coins.screening are in `freezes`

-- The last word on a coin, or on all of a transaction's. A coin's own row goes before its transaction's.
CREATE TABLE freezes (
    txid       TEXT NOT NULL,
    vout       INTEGER,
    is_frozen  INTEGER NOT NULL,
    note       TEXT,
    decided_at INTEGER NOT NULL
) STRICT;
CREATE INDEX freezes_by_txid ON freezes (txid);

-- The top-level strings, whole numbers and booleans of each payout's metadata.
CREATE TABLE metadata_fields (
    field  TEXT NOT NULL,
    value  TEXT NOT NULL,
    payout INTEGER NOT NULL REFERENCES payouts,
    PRIMARY KEY (field, value, payout)
) STRICT, WITHOUT ROWID;

INSERT OR IGNORE INTO metadata_fields
SELECT j.key, iif(j.type IN ('true', 'false'), j.type, CAST(j.value AS TEXT)), p.seq
FROM payouts p CROSS JOIN json_each(p.metadata) j
WHERE p.metadata IS NOT NULL AND j.type IN ('text', 'integer', 'true', 'false');
