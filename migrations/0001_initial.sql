-- Amounts are satoshis, rates are satoshis per 1,000 vB, and times are milliseconds since 1970.

-- The one wallet that this database serves, how it is steered, and what was last seen of it.
CREATE TABLE wallet (
    id             INTEGER PRIMARY KEY CHECK (id = 1),
    network        TEXT NOT NULL,
    name           TEXT,
    anchor         BLOB,                       -- a script of the wallet, to tell it from a namesake
    paused         INTEGER NOT NULL DEFAULT 0,
    flush_seq      INTEGER NOT NULL DEFAULT 0, -- payouts up to this one are due since flush_at
    flush_at       INTEGER NOT NULL DEFAULT 0,
    nudges         INTEGER NOT NULL DEFAULT 0, -- raised to ask the daemon for a cycle now
    tip_hash       TEXT,
    tip_height     INTEGER,
    balance_sat    INTEGER,
    coins          INTEGER,
    high_rate      INTEGER,
    normal_rate    INTEGER,
    low_rate       INTEGER,
    node_ok        INTEGER NOT NULL DEFAULT 0,
    trouble        TEXT,                       -- why the last cycle could not pay
    cycle_at       INTEGER,
    cycle_millis   INTEGER,
    webhook_seq    INTEGER NOT NULL DEFAULT 0  -- the last event delivered
) STRICT;

CREATE TABLE batches (
    id            INTEGER PRIMARY KEY,
    method        TEXT NOT NULL,
    state         TEXT NOT NULL CHECK (state IN ('held', 'sent', 'confirmed', 'dissolved', 'conflicted')),
    reason        TEXT,
    parent        INTEGER REFERENCES batches,
    priority      TEXT NOT NULL,
    amount_sat    INTEGER NOT NULL,
    fee_sat       INTEGER NOT NULL,
    sweep_fee_sat INTEGER NOT NULL,            -- as first planned
    txid          TEXT,                        -- of the transaction that stands for it now
    height        INTEGER,
    due_height    INTEGER,                     -- from this block on it is late
    bump          INTEGER,                     -- asked for by hand: a rate, or 0 for the going one
    watched       INTEGER NOT NULL DEFAULT 1,  -- the next cycle must look at it
    created_at    INTEGER NOT NULL,
    signed_at     INTEGER,
    updated_at    INTEGER NOT NULL,
    updated_by    TEXT NOT NULL
) STRICT;
CREATE INDEX batches_watched ON batches (id) WHERE watched;
CREATE INDEX batches_by_signing ON batches (signed_at);
CREATE INDEX batches_by_txid ON batches (txid);

CREATE TABLE payouts (
    seq           INTEGER PRIMARY KEY,
    id            TEXT NOT NULL UNIQUE,
    address       TEXT NOT NULL,
    script        BLOB NOT NULL,
    amount_sat    INTEGER NOT NULL CHECK (amount_sat BETWEEN 1 AND 2100000000000000),
    priority      TEXT NOT NULL,
    state         TEXT NOT NULL CHECK (state IN ('queued', 'blocked', 'held', 'sent', 'confirmed', 'cancelled')),
    blocked_for   TEXT,
    reason        TEXT,
    shortfall_sat INTEGER,
    suspect_txid  TEXT,                        -- the outside transaction that blocks it
    was_held      INTEGER NOT NULL DEFAULT 0,
    batch         INTEGER REFERENCES batches,
    txid          TEXT,
    vout          INTEGER,
    height        INTEGER,
    fee_sat       INTEGER,
    created_at    INTEGER NOT NULL,
    submitted_by  TEXT NOT NULL,
    approved_by   TEXT,
    updated_at    INTEGER NOT NULL,
    updated_by    TEXT NOT NULL,
    CHECK ((batch IS NOT NULL) = (state IN ('held', 'sent', 'confirmed')))
) STRICT;
CREATE INDEX payouts_by_state ON payouts (state);
CREATE INDEX payouts_by_txid ON payouts (txid) WHERE txid IS NOT NULL;

-- Every payout that a batch ever had; payouts.batch says which it still has.
CREATE TABLE batch_payouts (
    batch  INTEGER NOT NULL REFERENCES batches,
    payout INTEGER NOT NULL REFERENCES payouts,
    PRIMARY KEY (batch, payout)
) STRICT, WITHOUT ROWID;

-- The coins of all of a batch's versions.
CREATE TABLE batch_inputs (
    batch     INTEGER NOT NULL REFERENCES batches,
    outpoint  TEXT NOT NULL,
    value_sat INTEGER NOT NULL,
    kind      TEXT NOT NULL,
    reserved  INTEGER NOT NULL,
    PRIMARY KEY (batch, outpoint)
) STRICT, WITHOUT ROWID;
CREATE INDEX inputs_by_outpoint ON batch_inputs (outpoint);
CREATE UNIQUE INDEX no_coin_is_reserved_twice ON batch_inputs (outpoint) WHERE reserved;

-- Everything that spends the wallet's coins: our versions of a batch, and outside transactions.
CREATE TABLE transactions (
    id          INTEGER PRIMARY KEY,
    batch       INTEGER REFERENCES batches,    -- NULL for an outside transaction
    txid        TEXT UNIQUE,                   -- NULL while it is with an outside signer
    raw         BLOB NOT NULL,
    fee_sat     INTEGER NOT NULL,
    change_vout INTEGER,
    change_sat  INTEGER,
    change_kind TEXT,
    height      INTEGER,
    mined_at    INTEGER
) STRICT;
CREATE INDEX transactions_by_batch ON transactions (batch) WHERE batch IS NOT NULL;
CREATE INDEX transactions_by_time ON transactions (mined_at) WHERE mined_at IS NOT NULL;

CREATE TABLE spends (
    outpoint TEXT NOT NULL,
    tx       INTEGER NOT NULL REFERENCES transactions ON DELETE CASCADE,
    PRIMARY KEY (outpoint, tx)
) STRICT, WITHOUT ROWID;
CREATE INDEX spends_by_tx ON spends (tx);

CREATE TABLE outside_outputs (
    script     BLOB NOT NULL,
    amount_sat INTEGER NOT NULL,
    tx         INTEGER NOT NULL REFERENCES transactions ON DELETE CASCADE,
    vout       INTEGER NOT NULL,
    PRIMARY KEY (script, amount_sat, tx, vout)
) STRICT, WITHOUT ROWID;

-- A person has decided on this outside transaction, so it no longer blocks the payout.
CREATE TABLE clearances (
    payout INTEGER NOT NULL REFERENCES payouts,
    tx     INTEGER NOT NULL REFERENCES transactions ON DELETE CASCADE,
    PRIMARY KEY (payout, tx)
) STRICT, WITHOUT ROWID;

CREATE TABLE fee_history (
    height INTEGER PRIMARY KEY,
    rate   INTEGER NOT NULL,
    coins  INTEGER
) STRICT;

CREATE TABLE tokens (
    name       TEXT PRIMARY KEY,
    hash       BLOB NOT NULL UNIQUE,
    role       TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    revoked_at INTEGER
) STRICT;

CREATE TABLE events (
    seq       INTEGER PRIMARY KEY,
    at        INTEGER NOT NULL,
    actor     TEXT NOT NULL,
    type      TEXT NOT NULL,
    payout_id TEXT,
    batch     INTEGER,
    state     TEXT,
    txid      TEXT,
    detail    TEXT
) STRICT;
CREATE INDEX events_by_payout ON events (payout_id) WHERE payout_id IS NOT NULL;

-- Triggers write the events and the running totals, so that no change of state can miss them.
-- The totals are not STRICT: a sum past 64 bits must not stop a write.
CREATE TABLE payout_totals (state TEXT PRIMARY KEY, count INTEGER NOT NULL, amount_sat INTEGER NOT NULL) WITHOUT ROWID;
INSERT INTO payout_totals VALUES
    ('queued', 0, 0), ('blocked', 0, 0), ('held', 0, 0), ('sent', 0, 0), ('confirmed', 0, 0), ('cancelled', 0, 0);

CREATE TABLE method_totals (method TEXT PRIMARY KEY, count INTEGER NOT NULL, fee_sat INTEGER NOT NULL) WITHOUT ROWID;

CREATE TRIGGER payout_added AFTER INSERT ON payouts BEGIN
    INSERT INTO events (at, actor, type, payout_id, state, detail)
    VALUES (new.updated_at, new.updated_by, 'payout.' || new.state, new.id, new.state, new.reason);
    UPDATE payout_totals SET count = count + 1, amount_sat = amount_sat + new.amount_sat WHERE state = new.state;
END;

CREATE TRIGGER payout_changed AFTER UPDATE OF state, txid ON payouts
WHEN new.state != old.state OR new.txid IS NOT old.txid BEGIN
    INSERT INTO events (at, actor, type, payout_id, batch, state, txid, detail)
    VALUES (new.updated_at, new.updated_by, 'payout.' || new.state, new.id, new.batch, new.state, new.txid, new.reason);
    UPDATE payout_totals SET count = count - 1, amount_sat = amount_sat - old.amount_sat WHERE state = old.state;
    UPDATE payout_totals SET count = count + 1, amount_sat = amount_sat + new.amount_sat WHERE state = new.state;
END;

CREATE TRIGGER batch_added AFTER INSERT ON batches BEGIN
    INSERT INTO events (at, actor, type, batch, state, txid, detail)
    VALUES (new.updated_at, new.updated_by, 'batch.' || new.state, new.id, new.state, new.txid, new.method);
END;

CREATE TRIGGER batch_changed AFTER UPDATE OF state, txid ON batches
WHEN new.state != old.state OR new.txid IS NOT old.txid BEGIN
    INSERT INTO events (at, actor, type, batch, state, txid, detail)
    VALUES (new.updated_at, new.updated_by, 'batch.' || new.state, new.id, new.state, new.txid, new.reason);
END;

CREATE TRIGGER batch_counted AFTER UPDATE OF state, fee_sat ON batches
WHEN 'confirmed' IN (old.state, new.state) BEGIN
    INSERT INTO method_totals VALUES (
        new.method,
        (new.state = 'confirmed') - (old.state = 'confirmed'),
        (new.state = 'confirmed') * new.fee_sat - (old.state = 'confirmed') * old.fee_sat
    ) ON CONFLICT DO UPDATE SET count = count + excluded.count, fee_sat = fee_sat + excluded.fee_sat;
END;
