-- SQLite's migration of this name says what the columns hold.
ALTER TABLE transactions ADD has_foreign_coins BOOLEAN NOT NULL DEFAULT false;

CREATE TABLE unconfirmed (txid TEXT COLLATE "C" PRIMARY KEY);
