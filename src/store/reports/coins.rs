//! What the records know of the wallet's coins that the node does not say.

use std::collections::HashSet;

use bitcoin::OutPoint;

use crate::node::IdleCoin;
use crate::store::sql::sql;
use crate::store::{ROWS_PER_STATEMENT, Result, Store};

impl Store {
    /// After a restart, Core can list a coin as locked although it was spent long ago.
    pub async fn drop_spent(&self, idle: &mut Vec<IdleCoin>) -> Result<()> {
        let mut spent = HashSet::new();
        for coins in idle.chunks(ROWS_PER_STATEMENT) {
            let find = sql("SELECT coin FROM given CROSS JOIN spends s CROSS JOIN transactions t
                 WHERE s.outpoint = coin AND t.id = s.tx AND t.height IS NOT NULL");
            let find = find.given("coin", coins.iter().map(|coin| coin.outpoint));
            spent.extend(self.readers.all::<OutPoint>(find).await?);
        }
        idle.retain(|coin| !spent.contains(&coin.outpoint));
        Ok(())
    }
}
