-- SQLite's migration of this name says what the columns hold.
ALTER TABLE payouts ADD is_transfer BOOLEAN NOT NULL DEFAULT false;
CREATE INDEX transfers ON payouts (seq) WHERE is_transfer;

ALTER TABLE wallet
    ADD refill_sat BIGINT,
    ADD refill_address TEXT,
    ADD is_screening BOOLEAN NOT NULL DEFAULT false;

CREATE TABLE freezes (
    txid       TEXT COLLATE "C" NOT NULL,
    vout       BIGINT,
    is_frozen  BOOLEAN NOT NULL,
    note       TEXT,
    decided_at BIGINT NOT NULL
);
CREATE INDEX freezes_by_txid ON freezes (txid);

CREATE TABLE metadata_fields (
    field  TEXT COLLATE "C" NOT NULL,
    value  TEXT COLLATE "C" NOT NULL,
    payout BIGINT NOT NULL REFERENCES payouts,
    PRIMARY KEY (field, value, payout)
);

-- Text cannot hold a NUL, so the store writes U+001A for one. An escaped backslash is passed over.
INSERT INTO metadata_fields
SELECT j.key, j.value #>> '{}', p.seq
FROM payouts p CROSS JOIN LATERAL json_each(CAST(
    regexp_replace(p.metadata, '(?<!\\)((?:\\\\)*)\\u0000', '\1\\u001a', 'g') AS json)) j
WHERE p.metadata IS NOT NULL
    AND (json_typeof(j.value) IN ('string', 'boolean') OR CAST(j.value AS TEXT) ~ '^-?[0-9]+$')
ON CONFLICT DO NOTHING;
