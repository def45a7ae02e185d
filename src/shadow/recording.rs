//! What was seen of a wallet and of the fee market. It holds facts only, so any settings can be
//! tried on it.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use bitcoin::{BlockHash, Network, OutPoint, ScriptBuf, Txid, Weight};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::model::{CoinType, FeeRate, Height, Sat};

pub(super) const FORMAT: u32 = 2;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Recording {
    pub network: Network,
    pub wallet: String,
    /// The last block before the period.
    pub(super) start: BlockId,
    pub(super) tip: BlockId,
    /// The UTXOs that the period began with.
    pub(super) opening: BTreeMap<OutPoint, Utxo>,
    /// Transactions that were mined just before the period, which a reorg must not bring into it.
    pub(super) earlier: BTreeSet<Txid>,
    pub(super) transactions: BTreeMap<Txid, Movement>,
    /// What each block took, or `None` if it took nothing. It lacks those that are pruned.
    pub(super) clearing: BTreeMap<Height, Option<Rate>>,
    /// The last look at the market before each block that was watched.
    pub(super) quotes: BTreeMap<Height, Quote>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct BlockId {
    pub hash: BlockHash,
    pub height: Height,
    /// In seconds since 1970.
    pub time: u32,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Utxo {
    pub value: Sat,
    #[serde(serialize_with = "write_kind", deserialize_with = "read_kind")]
    pub kind: CoinType,
}

/// One of the wallet's transactions.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Movement {
    pub place: Place,
    /// The outputs that stay in the wallet, by their index.
    pub kept: BTreeMap<u32, Utxo>,
    /// `None` for a deposit.
    pub spend: Option<Spend>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Place {
    Mined(Height),
    /// Only spends are looked for there.
    Mempool,
    /// Replaced, evicted or not yet mined.
    Nowhere,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Spend {
    pub inputs: Vec<OutPoint>,
    pub payments: Vec<Payment>,
    pub fee: Sat,
    pub weight: Weight,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Payment {
    pub script: ScriptBuf,
    pub amount: Sat,
    /// The first block that could have held it, going by the first version that was seen.
    pub arrival: Height,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Quote {
    pub estimate: Option<Rate>,
    pub next_block: Option<Rate>,
    pub mempool_min_fee: Rate,
}

/// In sat/kvB. Unlike a rate that a person gives, it may be zero.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Rate(u32);

impl From<FeeRate> for Rate {
    fn from(rate: FeeRate) -> Self {
        Self(rate.min(FeeRate::MAX).sat_per_kvb().max(0) as u32)
    }
}

impl From<Rate> for FeeRate {
    fn from(rate: Rate) -> Self {
        Self::per_kvb(rate.0.into())
    }
}

impl Recording {
    /// The height of the newest block that was seen.
    pub fn height(&self) -> Height {
        self.tip.height
    }

    pub(super) fn first_block(&self) -> Height {
        self.start.height + 1
    }

    /// The block that is yet to be found.
    pub(super) fn next_block(&self) -> Height {
        self.first_block().max(self.tip.height + 1)
    }

    pub(super) fn utxo(&self, coin: &OutPoint) -> Option<Utxo> {
        let made = || self.transactions.get(&coin.txid)?.kept.get(&coin.vout);
        self.opening.get(coin).or_else(made).copied()
    }

    /// Each input of a spend that is in neither a block nor the mempool, with each script that it pays.
    pub(super) fn replaced_payments(&self) -> HashSet<(&OutPoint, &ScriptBuf)> {
        let gone = self.transactions.values().filter(|it| it.place == Place::Nowhere);
        let inputs = gone.flat_map(|it| it.inputs().iter().map(move |coin| (coin, it)));
        inputs
            .flat_map(|(coin, it)| it.payments().iter().map(move |paid| (coin, &paid.script)))
            .collect()
    }

    /// Those that a new transaction may be a replacement of.
    pub(super) fn unmined_spends(&self) -> Vec<Spend> {
        let unmined = self.transactions.values().filter(|it| !matches!(it.place, Place::Mined(_)));
        unmined.filter_map(|movement| movement.spend.clone()).collect()
    }
}

impl Spend {
    pub fn rate(&self) -> FeeRate {
        FeeRate::paid_by(self.fee, self.weight)
    }

    /// A payment whose fee was bumped has waited since its first version.
    pub fn date_back(&mut self, unmined: &[Self]) {
        let inputs: BTreeSet<_> = self.inputs.iter().collect();
        let replaced = unmined.iter().filter(|old| old.inputs.iter().any(|it| inputs.contains(it)));
        for old in replaced.flat_map(|old| &old.payments) {
            for payment in self.payments.iter_mut().filter(|it| it.script == old.script) {
                payment.arrival = payment.arrival.min(old.arrival);
            }
        }
    }
}

fn write_kind<S: Serializer>(kind: &CoinType, to: S) -> Result<S::Ok, S::Error> {
    (kind.script.to_string(), kind.input_weight()).serialize(to)
}

fn read_kind<'de, D: Deserializer<'de>>(from: D) -> Result<CoinType, D::Error> {
    let (script, weight) = <(String, u32)>::deserialize(from)?;
    Ok(CoinType::new(script.parse().map_err(de::Error::custom)?, Weight::from_wu(weight.into())))
}
