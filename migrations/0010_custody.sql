ALTER TABLE wallet ADD frozen_at INTEGER NOT NULL DEFAULT 0;       -- the last write that froze or released a coin
ALTER TABLE freezes ADD reason TEXT NOT NULL DEFAULT 'manual';
ALTER TABLE freezes ADD source TEXT;                               -- the coin or transaction from which it has passed to this one
ALTER TABLE freezes ADD is_replaceable INTEGER NOT NULL DEFAULT 0; -- a replacement of its transaction could still be mined
CREATE INDEX freezes_by_source ON freezes (source) WHERE source IS NOT NULL;
CREATE INDEX freezes_in_force ON freezes (txid) WHERE is_frozen;
-- A release used to lift both reasons, and a person's freeze to stand for screening too.
UPDATE freezes SET reason = 'screening' WHERE note = 'a new deposit, which awaits screening';
INSERT INTO freezes (txid, vout, is_frozen, decided_at, reason)
SELECT txid, vout, is_frozen, decided_at, 'screening' FROM freezes WHERE reason = 'manual' AND NOT is_frozen;
UPDATE freezes SET is_replaceable = true WHERE is_frozen AND reason = 'manual';

-- The coins that payoutd has locked in the node. Any other lock is the operator's.
CREATE TABLE locks (outpoint TEXT PRIMARY KEY) STRICT, WITHOUT ROWID;
