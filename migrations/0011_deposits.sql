-- It spends coins that are not the wallet's. Those of its outputs that are not known to be the
-- wallet's, or paid with the wallet's money, have NULL in outside_outputs.is_own.
ALTER TABLE transactions ADD has_foreign_coins INTEGER NOT NULL DEFAULT 0;

-- What the wallet listed as unconfirmed when it was last read.
CREATE TABLE unconfirmed (txid TEXT NOT NULL PRIMARY KEY) STRICT, WITHOUT ROWID;
