//! The wallet's coins: those that can be spent, and those that are left alone.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, HashSet};

use bitcoin::{Amount, OutPoint, ScriptBuf, Txid};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::descriptors::Typed;
use super::rpc::Btc;
use super::{Bitcoind, Node, Result};
use crate::model::{Sat, WalletCoin};

const COINBASE_MATURITY: u32 = 100;
/// Up to so many coins are asked about one by one, which is cheaper than listing a large wallet.
const FEW_COINS: usize = 20;
/// Locks are mostly on new deposits, and those of so many blocks are found by one listing.
const RECENT_BLOCKS: u32 = 1008;

#[derive(Clone, Debug, Default)]
pub struct Holdings {
    pub spendable: Vec<ConfirmedCoin>,
    pub left_alone: Vec<IdleCoin>,
    /// Other people's payments to the wallet that are not yet confirmed.
    pub incoming: Vec<Sat>,
    /// What the wallet's own unconfirmed transactions give back to it.
    pub returning: Vec<(Txid, Sat)>,
    /// The coins of those two kinds.
    pub unconfirmed: Vec<OutPoint>,
}

#[derive(Clone, Copy, Debug)]
pub struct ConfirmedCoin {
    pub coin: WalletCoin,
    pub confirmations: u32,
    /// Its descriptor is ranged, and no longer hands out addresses.
    pub is_retired: bool,
}

/// A coin that cannot or should not be spent.
#[derive(Clone, Copy, Debug)]
pub struct IdleCoin {
    pub outpoint: OutPoint,
    pub value: Sat,
    pub why: WhyIdle,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum WhyIdle {
    Frozen,
    BelowMinValue,
    Locked,
    Immature,
    Reused,
    UnknownWeight,
    NoPath,
}

/// The coins that are left alone for one reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct IdleTotal {
    pub why: WhyIdle,
    pub coins: usize,
    pub amount_sat: Sat,
}

impl WhyIdle {
    pub fn explained(self) -> &'static str {
        match self {
            Self::Frozen => "frozen",
            Self::BelowMinValue => "a deposit below coins.min_value",
            Self::Locked => "locked with lockunspent",
            Self::Immature => "immature mining reward",
            Self::Reused => "on a reused address, which avoid_reuse rules out",
            Self::UnknownWeight => {
                "of unknown weight, as the wallet has no descriptor that solves it"
            }
            Self::NoPath => "every spending path needs a timelock, a preimage or an absent key",
        }
    }
}

impl std::fmt::Display for IdleTotal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { why, coins, amount_sat } = self;
        let plural = if *coins == 1 { "" } else { "s" };
        write!(f, "{amount_sat} in {coins} coin{plural}: {}", why.explained())
    }
}

impl Holdings {
    pub fn incoming_total(&self) -> Sat {
        self.incoming.iter().copied().sum()
    }

    pub fn idle_totals(&self) -> Vec<IdleTotal> {
        let mut totals = BTreeMap::new();
        for &IdleCoin { value, why, .. } in &self.left_alone {
            let total =
                totals.entry(why).or_insert(IdleTotal { why, coins: 0, amount_sat: Sat::ZERO });
            total.coins += 1;
            total.amount_sat += value;
        }
        totals.into_values().collect()
    }
}

#[derive(Deserialize)]
pub(super) struct Unspent {
    pub txid: Txid,
    vout: u32,
    pub amount: Btc,
    /// Change has none.
    pub label: Option<IgnoredAny>,
    confirmations: u32,
    #[serde(rename = "scriptPubKey")]
    script: ScriptBuf,
    /// Only if the wallet can solve it.
    desc: Option<String>,
    #[serde(default)]
    parent_descs: Vec<String>,
    #[serde(default)]
    pub reused: bool,
    pub safe: bool,
}

impl Unspent {
    fn outpoint(&self) -> OutPoint {
        OutPoint::new(self.txid, self.vout)
    }

    fn idle(&self, why: WhyIdle) -> IdleCoin {
        IdleCoin { outpoint: self.outpoint(), value: self.amount.0.into(), why }
    }

    /// The same for coins of the same weight. A parent alone would not do: `combo()` gives several
    /// kinds of script, and a wallet from before descriptors has no parents.
    fn weight_class(&self) -> (&[String], &str, usize) {
        let own = self.desc.as_deref().unwrap_or_default();
        let length = if self.parent_descs.is_empty() { own.len() } else { self.script.len() };
        (&self.parent_descs, own.split('[').next().unwrap_or_default(), length)
    }
}

impl Bitcoind {
    pub async fn holdings(&self) -> Result<Holdings> {
        let unspent: Vec<Unspent> = self.call("listunspent", json!([0])).await?;
        let mut holdings = Holdings::default();
        let (mut classes, distrusted) = (HashMap::new(), self.distrusted_spends(&unspent).await?);
        let retired = match self.0.is_read_only {
            true => Default::default(),
            false => self.retired_descriptors().await?,
        };
        for coin in &unspent {
            let value = coin.amount.0.into();
            if coin.confirmations == 0 {
                holdings.unconfirmed.push(coin.outpoint());
                match (coin.reused, coin.safe || distrusted.contains(&coin.txid)) {
                    (true, _) => {}
                    (false, true) => holdings.returning.push((coin.txid, value)),
                    (false, false) => holdings.incoming.push(value),
                }
                continue;
            }
            let (typed, is_retired) = match classes.get(&coin.weight_class()) {
                Some(&known) => known,
                None => *classes.entry(coin.weight_class()).or_insert((
                    self.type_of(coin).await?,
                    self.descends_from(&coin.script, &retired).await?,
                )),
            };
            match if coin.reused { Err(WhyIdle::Reused) } else { typed } {
                Ok(kind) => holdings.spendable.push(ConfirmedCoin {
                    coin: WalletCoin { outpoint: coin.outpoint(), value, kind },
                    confirmations: coin.confirmations,
                    is_retired,
                }),
                Err(why) => holdings.left_alone.push(coin.idle(why)),
            }
        }
        holdings.left_alone.extend(self.immature_coins(&unspent).await?);
        holdings.left_alone.extend(self.coins_locked().await?);
        Ok(holdings)
    }

    pub(super) async fn coin_scripts(
        &self,
        coins: &[OutPoint],
    ) -> Result<HashMap<OutPoint, ScriptBuf>> {
        let mut scripts = HashMap::new();
        if coins.len() > FEW_COINS {
            let listed: Vec<Unspent> = self.call("listunspent", json!([0])).await?;
            scripts.extend(listed.into_iter().map(|coin| (coin.outpoint(), coin.script)));
        }
        for coin in coins {
            if !scripts.contains_key(coin)
                && let Some(source) = self.transaction(coin.txid).await?
            {
                let outputs = (0..).zip(source.transaction.output);
                scripts.extend(
                    outputs.map(|(vout, it)| (OutPoint { vout, ..*coin }, it.script_pubkey)),
                );
            }
        }
        Ok(scripts)
    }

    async fn type_of(&self, coin: &Unspent) -> Result<Typed> {
        let Some(own) = &coin.desc else { return Ok(Err(WhyIdle::UnknownWeight)) };
        let descriptors: Vec<&str> = coin.parent_descs.iter().chain([own]).map(|d| &**d).collect();
        self.type_by(&descriptors, &coin.script).await
    }

    /// The node does not mark them, so they are what a listing gains by including them.
    async fn immature_coins(&self, mature: &[Unspent]) -> Result<Vec<IdleCoin>> {
        if self.balances().await?.mine.immature.0 == Amount::ZERO {
            return Ok(Vec::new());
        }
        let params = json!([1, COINBASE_MATURITY, [], true, {"include_immature_coinbase": true}]);
        let young: Vec<Unspent> = self.call("listunspent", params).await?;
        let mature: HashSet<OutPoint> = mature.iter().map(Unspent::outpoint).collect();
        let immature = young.iter().filter(|coin| !mature.contains(&coin.outpoint()));
        Ok(immature.map(|coin| coin.idle(WhyIdle::Immature)).collect())
    }

    pub(super) async fn locks(&self) -> Result<Vec<OutPoint>> {
        #[derive(Deserialize)]
        struct Lock {
            txid: Txid,
            vout: u32,
        }
        let locks: Vec<Lock> = self.call("listlockunspent", json!([])).await?;
        Ok(locks.into_iter().map(|lock| OutPoint::new(lock.txid, lock.vout)).collect())
    }

    /// The confirmed ones. The node lists them without their values, which their transactions give.
    async fn coins_locked(&self) -> Result<Vec<IdleCoin>> {
        let (mut locks, mut mined) = (self.locks().await?, HashMap::new());
        locks.sort_unstable();
        if locks.len() > FEW_COINS {
            let since = self.block_count().await?.saturating_sub(RECENT_BLOCKS);
            for listed in self.activity(Some(self.block_at(since).await?)).await?.transactions {
                mined.insert(
                    listed.txid,
                    listed.mined.map(|_| BTreeMap::from_iter(listed.received)),
                );
            }
        }
        let mut coins = Vec::new();
        for outpoint in locks {
            if let Entry::Vacant(unknown) = mined.entry(outpoint.txid) {
                // A lock can outlive its transaction's place in the wallet.
                let found =
                    self.transaction(outpoint.txid).await?.filter(|it| it.confirmations > 0);
                unknown.insert(found.map(|it| (0..).zip(it.transaction.output).collect()));
            }
            let output = mined[&outpoint.txid].as_ref().and_then(|it| it.get(&outpoint.vout));
            coins.extend(output.map(|it| IdleCoin {
                outpoint,
                value: it.value.into(),
                why: WhyIdle::Locked,
            }));
        }
        Ok(coins)
    }
}
