-- Why a payout is delayed, so that each reason is told once.
ALTER TABLE events ADD COLUMN waits_for TEXT;
-- Where an unexplained output went, and its value. Other events take both from their payout.
ALTER TABLE events ADD COLUMN output_address TEXT;
ALTER TABLE events ADD COLUMN output_sat INTEGER;
CREATE INDEX events_by_outflow ON events (txid) WHERE output_sat IS NOT NULL;

-- When the first of the cycles in a row that could not pay began.
ALTER TABLE wallet ADD COLUMN trouble_since INTEGER;
-- The part of the balance that is in batches which the mempool does not hold.
ALTER TABLE wallet ADD COLUMN tied_up_sat INTEGER NOT NULL DEFAULT 0;
-- When the health check last made sure that it can write.
ALTER TABLE wallet ADD COLUMN tried_at INTEGER;
