//! What each mined transaction did to the wallet's balance.

use std::collections::BTreeMap;

use bitcoin::Txid;

use super::balance::Balances;
use super::wallet::{Category, ListedOutput, Since, list_since};
use super::{Bitcoind, Result};
use crate::model::{Height, Sat, Timestamp};

pub struct Movements {
    /// In the order of the chain.
    pub mined: Vec<Movement>,
    pub height: Height,
    /// The node's balance less what is unconfirmed, where that can be told.
    pub mined_balance: Option<Sat>,
}

pub struct Movement {
    pub txid: Txid,
    pub height: Height,
    pub mined_at: Timestamp,
    pub outputs: Vec<MovedOutput>,
    /// Of a spend: the wallet's coins less all the outputs. It is negative if others put coins in too.
    pub fee: Option<Sat>,
}

pub struct MovedOutput {
    pub vout: u32,
    pub address: Option<String>,
    pub amount: Sat,
    pub flow: Flow,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    In,
    Out,
    /// From the wallet to itself, as change is.
    Within,
}

impl Movement {
    pub fn net(&self) -> Sat {
        let signed = |output: &MovedOutput| match output.flow {
            Flow::In => output.amount,
            Flow::Out => Sat::ZERO - output.amount,
            Flow::Within => Sat::ZERO,
        };
        self.outputs.iter().map(signed).sum::<Sat>() - self.fee.unwrap_or_default()
    }

    /// A spend lists every output as sent, and those that are the wallet's as received too.
    fn of(entries: &[ListedOutput], height: Height, mined_at: Timestamp) -> Self {
        let mut outputs = BTreeMap::new();
        for entry in entries {
            let flow = if entry.category == Category::Send { Flow::Out } else { Flow::In };
            let (vout, amount) = (entry.vout, Sat(entry.amount.to_sat().abs()));
            outputs
                .entry(vout)
                .and_modify(|output: &mut MovedOutput| output.flow = Flow::Within)
                .or_insert(MovedOutput { vout, address: entry.address.clone(), amount, flow });
        }
        let fee =
            entries.iter().find(|it| it.category == Category::Send).map(|it| Sat(-it.fee.to_sat()));
        let outputs = outputs.into_values().collect();
        Self { txid: entries[0].txid, height, mined_at, outputs, fee }
    }
}

impl ListedOutput {
    /// Whether it is unconfirmed, and moves the node's balance by an amount that is not listed. A spend
    /// outside the mempool takes away both its coins and its change.
    fn blurs(&self, balance: &Balances) -> bool {
        let is_given_up = self.abandoned || !self.mempoolconflicts.is_empty();
        // `used` includes unconfirmed deposits to reused addresses.
        let counts = self.category == Category::Send || balance.mine.used.is_some();
        counts && self.confirmations == 0 && !self.trusted && !is_given_up
    }
}

impl Bitcoind {
    /// The wallet's whole history. Only this listing has the transactions that pay nothing but change.
    pub async fn movements(&self) -> Result<Movements> {
        let before = self.balances().await?;
        let Since { transactions: mut entries, lastblock, .. } = list_since(&self.0, None).await?;
        let is_steady = self.balances().await? == before && lastblock == before.tip.hash;

        entries.sort_by_key(|entry| (entry.blockheight, entry.blockindex, entry.txid));
        let (mut mined, mut pending) = (Vec::new(), Sat::ZERO);
        for entries in entries.chunk_by(|one, next| one.txid == next.txid) {
            let first = &entries[0];
            match first.mined() {
                Some((height, time)) => mined.push(Movement::of(entries, height, time)),
                None if first.trusted => pending += Movement::of(entries, 0, Timestamp(0)).net(),
                None => {}
            }
        }
        let is_told = is_steady && !entries.iter().any(|entry| entry.blurs(&before));
        let others = before.mine.used.into_iter().chain([before.mine.immature]);
        let whole = before.mine.trusted() + others.map(|part| Sat::from(part.0)).sum();
        let mined_balance = is_told.then_some(whole - pending);
        Ok(Movements { mined, height: before.tip.height, mined_balance })
    }
}
