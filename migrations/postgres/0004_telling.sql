ALTER TABLE events ADD COLUMN waits_for TEXT, ADD COLUMN output_address TEXT, ADD COLUMN output_sat BIGINT;
CREATE INDEX events_by_outflow ON events (txid) WHERE output_sat IS NOT NULL;
ALTER TABLE wallet ADD COLUMN trouble_since BIGINT, ADD COLUMN tied_up_sat BIGINT NOT NULL DEFAULT 0,
    ADD COLUMN tried_at BIGINT;
