-- How much less than fallback a batch is expected to cost over the wallet's life.
ALTER TABLE batches ADD saving_sat INTEGER NOT NULL DEFAULT 0;
ALTER TABLE method_totals ADD saving_sat INTEGER NOT NULL DEFAULT 0;
