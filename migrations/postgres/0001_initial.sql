-- The tables of the SQLite migrations, where each column is explained. A test keeps the two alike.
-- Keys are compared byte by byte, as there.

CREATE TABLE wallet (
    id                BIGINT PRIMARY KEY CHECK (id = 1),
    network           TEXT NOT NULL,
    name              TEXT,
    anchor            BYTEA,
    paused            BOOLEAN NOT NULL DEFAULT false,
    paused_at         BIGINT,
    flush_seq         BIGINT NOT NULL DEFAULT 0,
    flush_at          BIGINT NOT NULL DEFAULT 0,
    nudges            BIGINT NOT NULL DEFAULT 0,
    decisions         BIGINT NOT NULL DEFAULT 0,
    tip_hash          TEXT,
    tip_height        BIGINT,
    balance_sat       BIGINT,
    coins             BIGINT,
    left_alone        TEXT NOT NULL DEFAULT '[]',
    high_rate         BIGINT,
    normal_rate       BIGINT,
    low_rate          BIGINT,
    next_block_rate   BIGINT,
    node_ok           BOOLEAN NOT NULL DEFAULT false,
    trouble           TEXT,
    warnings          TEXT NOT NULL DEFAULT '[]',
    cycle_at          BIGINT,
    cycle_millis      BIGINT,
    is_unread         BOOLEAN NOT NULL DEFAULT false,
    settled_count     BIGINT,
    witnesses         TEXT NOT NULL DEFAULT '[]',
    dismissed_before  BIGINT NOT NULL DEFAULT 0,
    needs_review      BOOLEAN NOT NULL DEFAULT true,
    unexplained_count BIGINT NOT NULL DEFAULT 0,
    unexplained_sat   BIGINT NOT NULL DEFAULT 0,
    sweep_order       BIGINT,
    sweep_answer      TEXT,
    webhook_seq       BIGINT NOT NULL DEFAULT 0,
    webhook_answer    TEXT,
    webhook_failed_at BIGINT,
    leader_epoch      BIGINT NOT NULL DEFAULT 0,
    leader_name       TEXT,
    moved_to          TEXT
);

CREATE TABLE batches (
    id            BIGINT PRIMARY KEY,
    method        TEXT NOT NULL,
    state         TEXT NOT NULL CHECK (state IN ('held', 'sent', 'confirmed', 'dissolved', 'conflicted')),
    reason        TEXT,
    waits_for     TEXT,
    parent        BIGINT REFERENCES batches,
    priority      TEXT NOT NULL,
    amount_sat    BIGINT NOT NULL,
    fee_sat       BIGINT NOT NULL,
    sweep_fee_sat BIGINT NOT NULL,
    txid          TEXT COLLATE "C",
    vsize         BIGINT,
    estimate_rate BIGINT,
    height        BIGINT,
    due_height    BIGINT,
    bump          BIGINT,
    bump_answer   TEXT,
    to_sign       BIGINT,
    is_recalled   BOOLEAN NOT NULL DEFAULT false,
    watched       BOOLEAN NOT NULL DEFAULT true,
    created_at    BIGINT NOT NULL,
    signed_at     BIGINT,
    updated_at    BIGINT NOT NULL,
    updated_by    TEXT NOT NULL
);
CREATE INDEX batches_watched ON batches (id) WHERE watched;
CREATE INDEX batches_by_signing ON batches (signed_at);
CREATE INDEX batches_by_txid ON batches (txid);

CREATE TABLE payouts (
    seq                BIGINT PRIMARY KEY,
    id                 TEXT COLLATE "C" NOT NULL UNIQUE,
    address            TEXT NOT NULL,
    script             BYTEA NOT NULL,
    amount_sat         BIGINT NOT NULL CHECK (amount_sat BETWEEN 1 AND 2100000000000000),
    subtract_fee       BOOLEAN NOT NULL DEFAULT false,
    received_sat       BIGINT,
    priority           TEXT NOT NULL,
    submitted_priority TEXT,
    metadata           TEXT,
    state              TEXT COLLATE "C" NOT NULL CHECK (state IN ('queued', 'blocked', 'held', 'sent', 'confirmed', 'cancelled')),
    blocked_for        TEXT,
    reason             TEXT,
    waits_for          TEXT,
    shortfall_sat      BIGINT,
    was_held           BOOLEAN NOT NULL DEFAULT false,
    is_signed          BOOLEAN NOT NULL DEFAULT false,
    is_final           BOOLEAN NOT NULL DEFAULT false,
    batch              BIGINT REFERENCES batches,
    last_batch         BIGINT,
    txid               TEXT COLLATE "C",
    vout               BIGINT,
    height             BIGINT,
    deadline           BIGINT,
    fee_sat            BIGINT,
    created_at         BIGINT NOT NULL,
    signed_at          BIGINT,
    submitted_by       TEXT NOT NULL,
    approved_by        TEXT,
    updated_at         BIGINT NOT NULL,
    updated_by         TEXT NOT NULL,
    CHECK ((batch IS NOT NULL) = (state IN ('held', 'sent', 'confirmed')))
);
CREATE INDEX payouts_by_txid ON payouts (txid) WHERE txid IS NOT NULL;
CREATE INDEX payouts_by_signing ON payouts (signed_at) WHERE signed_at IS NOT NULL;
-- SQLite ends every index with the row's number. Here that is spelled out where a list is in its order.
CREATE INDEX payouts_by_arrival ON payouts (created_at, seq);
CREATE INDEX payouts_by_state ON payouts (state, seq);
CREATE INDEX payouts_by_script ON payouts (script, seq);

CREATE TABLE batch_payouts (
    batch  BIGINT NOT NULL REFERENCES batches,
    payout BIGINT NOT NULL REFERENCES payouts,
    PRIMARY KEY (batch, payout)
);

CREATE TABLE batch_inputs (
    batch     BIGINT NOT NULL REFERENCES batches,
    outpoint  TEXT COLLATE "C" NOT NULL,
    value_sat BIGINT NOT NULL,
    kind      TEXT NOT NULL,
    weight    BIGINT,
    reserved  BOOLEAN NOT NULL,
    PRIMARY KEY (batch, outpoint)
);
CREATE INDEX inputs_by_outpoint ON batch_inputs (outpoint);
CREATE UNIQUE INDEX no_coin_is_reserved_twice ON batch_inputs (outpoint) WHERE reserved;

CREATE TABLE transactions (
    id                BIGINT PRIMARY KEY,
    batch             BIGINT REFERENCES batches,
    txid              TEXT COLLATE "C" UNIQUE,
    raw               BYTEA NOT NULL,
    fee_sat           BIGINT NOT NULL,
    sweep_fee_sat     BIGINT NOT NULL DEFAULT 0,
    fate              TEXT NOT NULL DEFAULT 'open',
    height            BIGINT,
    mined_at          BIGINT,
    seen_at           BIGINT NOT NULL DEFAULT 0,
    is_dismissed      BOOLEAN NOT NULL DEFAULT false,
    psbt              BYTEA,
    signatures_had    BIGINT,
    signatures_needed BIGINT
);
CREATE INDEX transactions_by_batch ON transactions (batch) WHERE batch IS NOT NULL;
CREATE INDEX transactions_by_time ON transactions (mined_at) WHERE mined_at IS NOT NULL;
CREATE INDEX transactions_unsettled ON transactions (id) WHERE fate IN ('open', 'written-off');
CREATE INDEX outside_by_time ON transactions (seen_at) WHERE batch IS NULL;

CREATE TABLE spends (
    outpoint TEXT COLLATE "C" NOT NULL,
    tx       BIGINT NOT NULL REFERENCES transactions ON DELETE CASCADE,
    PRIMARY KEY (outpoint, tx)
);
CREATE INDEX spends_by_tx ON spends (tx);

CREATE TABLE outside_outputs (
    script     BYTEA NOT NULL,
    amount_sat BIGINT NOT NULL,
    tx         BIGINT NOT NULL REFERENCES transactions ON DELETE CASCADE,
    vout       BIGINT NOT NULL,
    is_own     BOOLEAN,
    -- A key that begins with the script would refuse the longest ones, which a B-tree cannot hold.
    PRIMARY KEY (tx, vout)
);
CREATE INDEX outside_outputs_by_script ON outside_outputs USING hash (script);

CREATE TABLE payments (
    payout  BIGINT NOT NULL REFERENCES payouts,
    tx      BIGINT NOT NULL REFERENCES transactions ON DELETE CASCADE,
    vout    BIGINT,
    fee_sat BIGINT,
    PRIMARY KEY (tx, payout)
);
CREATE INDEX payments_by_payout ON payments (payout);

CREATE TABLE suspicions (
    payout     BIGINT NOT NULL REFERENCES payouts,
    tx         BIGINT NOT NULL REFERENCES transactions ON DELETE CASCADE,
    vout       BIGINT NOT NULL,
    is_cleared BOOLEAN NOT NULL,
    is_passed_over BOOLEAN NOT NULL DEFAULT false,
    PRIMARY KEY (payout, tx, vout)
);

CREATE TABLE findings (
    txid   TEXT COLLATE "C" NOT NULL,
    vout   BIGINT NOT NULL,
    payout BIGINT NOT NULL REFERENCES payouts,
    PRIMARY KEY (txid, vout)
);

CREATE TABLE change_scripts (script BYTEA PRIMARY KEY, is_spare BOOLEAN NOT NULL);
CREATE INDEX spare_change ON change_scripts (script) WHERE is_spare;

CREATE TABLE fee_history (height BIGINT PRIMARY KEY, rate BIGINT NOT NULL, coins BIGINT);

CREATE TABLE block_rates (height BIGINT PRIMARY KEY, rate BIGINT);

CREATE TABLE tokens (
    name       TEXT COLLATE "C" PRIMARY KEY,
    hash       BYTEA NOT NULL UNIQUE,
    role       TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    revoked_at BIGINT
);

CREATE TABLE events (
    seq       BIGINT PRIMARY KEY,
    at        BIGINT NOT NULL,
    actor     TEXT NOT NULL,
    type      TEXT NOT NULL,
    payout_id TEXT COLLATE "C",
    batch     BIGINT,
    state     TEXT,
    txid      TEXT,
    vout      BIGINT,
    fee_sat   BIGINT,
    is_final  BOOLEAN NOT NULL DEFAULT false,
    detail    TEXT
);
CREATE INDEX events_by_payout ON events (payout_id, seq) WHERE payout_id IS NOT NULL;
CREATE INDEX events_by_batch ON events (batch, seq) WHERE batch IS NOT NULL AND payout_id IS NULL;

CREATE TABLE payout_totals (
    state      TEXT PRIMARY KEY,
    count      BIGINT NOT NULL,
    amount_sat BIGINT NOT NULL,
    on_time    BIGINT NOT NULL DEFAULT 0,
    late       BIGINT NOT NULL DEFAULT 0
);
INSERT INTO payout_totals VALUES
    ('queued', 0, 0), ('blocked', 0, 0), ('held', 0, 0), ('sent', 0, 0), ('confirmed', 0, 0), ('cancelled', 0, 0);

CREATE TABLE method_totals (
    method           TEXT COLLATE "C" PRIMARY KEY,
    count            BIGINT NOT NULL,
    fee_sat          BIGINT NOT NULL,
    estimate_fee_sat BIGINT NOT NULL DEFAULT 0
);

-- Names the stretch of time in which no commit can have been lost. Being unlogged, the table is empty
-- after a crash and on a promoted replica; `place` changes with a restart and with a restored dump.
CREATE UNLOGGED TABLE server_run (id TEXT NOT NULL, place TEXT NOT NULL);
