//! What reaches the miners, which is not all that the node's mempool takes.

use std::collections::BTreeSet;

use bitcoin::Txid;

use super::{INCREMENT, World};
use crate::model::FeeRate;

/// What Core asked before 29.1, to relay and to replace.
pub const OLDER_MINIMUM: FeeRate = FeeRate::per_vb(1);

/// Who still has the older policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Relay {
    #[default]
    Current,
    /// Peers fetch everything, and nothing shows that the miners drop it.
    OlderMiners,
    /// They do not even fetch what is below their fee filter.
    OlderPeers,
}

#[derive(Default)]
pub struct Network {
    pub relay: Relay,
    pub peers: u32,
    /// What no peer has fetched yet.
    pub unbroadcast: BTreeSet<Txid>,
    /// The miners' mempool. Parents come before their children.
    pub with_miners: Vec<Txid>,
}

impl Relay {
    pub fn minimum(self) -> FeeRate {
        if self == Self::Current { INCREMENT } else { OLDER_MINIMUM }
    }
}

impl World {
    /// The least that gets a transaction from this node into the next block.
    pub fn market_rate(&self) -> FeeRate {
        self.clearing_rate
            .unwrap_or_default()
            .max(self.mempool_min_fee)
            .max(self.network.relay.minimum())
    }

    /// Announces all that the miners lack.
    pub(super) fn relay(&mut self) {
        if self.network.peers == 0 {
            return;
        }
        for txid in self.mempool.clone() {
            if self.network.with_miners.contains(&txid) {
                self.network.unbroadcast.remove(&txid);
                continue;
            }
            let relay = self.network.relay;
            let is_enough = self.rate(&self.let_out[&txid]) >= relay.minimum();
            if is_enough || relay != Relay::OlderPeers {
                self.network.unbroadcast.remove(&txid);
            }
            if is_enough {
                self.offer_to_miners(txid);
            }
        }
    }

    fn offer_to_miners(&mut self, txid: Txid) {
        let (held, transaction) = (&self.network.with_miners, &self.let_out[&txid]);
        let rivals = held.iter().copied().filter(|&other| self.share_a_coin(txid, other));
        let displaced = self.descendants_in(held, rivals.collect());
        let incremental_relay_fee = self.network.relay.minimum().whole_fee(transaction.weight());
        let is_founded = |coin| self.exists(coin, held) && !displaced.contains(&coin.txid);
        let outbids = self.fee(transaction) >= self.total_fee(&displaced) + incremental_relay_fee;
        if self.inputs(txid).all(is_founded) && (displaced.is_empty() || outbids) {
            self.network.with_miners.retain(|other| !displaced.contains(other));
            self.network.with_miners.push(txid);
        }
    }

    /// Mines each package of the miners' that pays the clearing rate.
    pub fn mine_at_market(&mut self) {
        self.relay();
        let (held, mut taken) = (&self.network.with_miners, BTreeSet::new());
        for &txid in held {
            let package = &self.ancestors_in(held, [txid].into()) - &taken;
            let rate = FeeRate::paid_by(self.total_fee(&package), self.total_weight(&package));
            if Some(rate) >= self.clearing_rate {
                taken.extend(package);
            }
        }
        let block: Vec<_> = held.iter().copied().filter(|txid| taken.contains(txid)).collect();
        self.mine(&block);
    }

    /// What pays less drops out of the mempool.
    pub fn set_min_fee(&mut self, mempool_min_fee: FeeRate) {
        self.mempool_min_fee = mempool_min_fee.max(INCREMENT);
        self.evict(|world, txid| world.rate(&world.let_out[&txid]) < world.mempool_min_fee);
    }
}
