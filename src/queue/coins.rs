//! The wallet's coins as people see them, and freezing one.

use std::cmp::Reverse;

use bitcoin::{OutPoint, Txid};
use serde::Serialize;
use utoipa::ToSchema;

use super::steer::checked_note;
use super::{Queue, QueueError, Result};
use crate::ledger::FreezeReason;
use crate::model::{Actor, BatchId, CoinName, Sat, ScriptKind, Timestamp};
use crate::node::{Bitcoind, ConfirmedCoin, Holdings, IdleCoin, Node, NodeError, WhyIdle};
use crate::store::Spender;

#[derive(Serialize, ToSchema)]
#[schema(as = Coin)]
pub struct CoinView {
    #[schema(value_type = String)]
    pub txid: Txid,
    pub vout: u32,
    pub amount_sat: Sat,
    /// Null for a coin that is left alone. Likewise the weight.
    #[serde(rename = "type")]
    #[schema(value_type = Option<String>)]
    pub kind: Option<ScriptKind>,
    pub input_weight: Option<u64>,
    /// A batch has it.
    pub reserved: bool,
    /// Its descriptor no longer hands out addresses.
    pub is_retired: bool,
    /// Why it is not spent.
    pub left_alone: Option<WhyIdle>,
    /// Why it is frozen.
    pub note: Option<String>,
}

/// How a coin stands after `freeze` or `unfreeze`.
#[derive(Serialize, ToSchema)]
pub struct Freeze {
    pub coin: String,
    pub is_frozen: bool,
    /// Each is lifted by itself.
    pub frozen_for: Vec<FreezeReason>,
    /// Whether the node confirmed that the wallet has received it. If the node cannot be asked, the
    /// decision is recorded all the same.
    pub is_checked: bool,
    /// Whether it is frozen, and no transaction that stands spends it.
    pub is_kept: bool,
    /// The transactions that spent it before it was frozen.
    pub spends: Vec<FrozenSpend>,
}

#[derive(Serialize, ToSchema)]
pub struct FrozenSpend {
    pub vout: u32,
    /// Null while it is with a signer.
    #[schema(value_type = Option<String>)]
    pub txid: Option<Txid>,
    pub batch: Option<BatchId>,
    pub state: SpendState,
    /// What became of it, or why it stands.
    pub text: String,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum SpendState {
    /// A version without the coin has taken its place.
    Replaced,
    Unconfirmed,
    Mined,
}

impl From<Spender> for FrozenSpend {
    fn from(spender: Spender) -> Self {
        let Spender { outpoint, txid, height, batch, current, reason, is_newest } = spender;
        let name = txid.map_or("a PSBT".to_owned(), |txid| format!("transaction {txid}"));
        let (state, text) = match (height, batch) {
            (Some(height), _) => (
                SpendState::Mined,
                format!(
                    "{name} has spent it in block {height}; what the wallet got from that is frozen"
                ),
            ),
            (None, None) => (
                SpendState::Unconfirmed,
                format!(
                    "{name} spends it, and was made outside payoutd; replace it where it was made"
                ),
            ),
            (None, Some(batch)) if is_newest || txid.is_some() && txid == current => {
                let why = reason.unwrap_or("the next cycle replaces it if it can".to_owned());
                (SpendState::Unconfirmed, format!("{name} of batch {batch} still spends it: {why}"))
            }
            (None, Some(batch)) => (
                SpendState::Replaced,
                format!(
                    "{name} of batch {batch} spent it, and has been replaced; a miner who has it can still mine it until the batch confirms"
                ),
            ),
        };
        Self { vout: outpoint.vout, txid, batch, state, text }
    }
}

impl Queue {
    /// The confirmed coins: those that can be spent, and then the others, each kind largest first.
    pub async fn coins(&self) -> Result<(Vec<CoinView>, Holdings)> {
        self.coins_of(Bitcoind(self.settings.node.clone()).holdings().await?).await
    }

    /// The same, from a listing that the node has given already.
    pub async fn coins_of(&self, mut holdings: Holdings) -> Result<(Vec<CoinView>, Holdings)> {
        self.store.leave_alone(&mut holdings, self.settings.coins).await?;
        let (reserved, notes) = (self.store.reserved().await?, self.store.freeze_notes().await?);
        let bare = |coin: OutPoint, amount_sat| CoinView {
            txid: coin.txid,
            vout: coin.vout,
            amount_sat,
            kind: None,
            input_weight: None,
            reserved: reserved.contains(&coin),
            is_retired: false,
            left_alone: None,
            note: None,
        };
        let spendable =
            holdings.spendable.iter().map(|&ConfirmedCoin { coin, is_retired, .. }| CoinView {
                kind: Some(coin.kind.script),
                input_weight: Some(coin.kind.input_weight().to_wu()),
                is_retired,
                ..bare(coin.outpoint, coin.value)
            });
        let idle = holdings.left_alone.iter().map(|&IdleCoin { outpoint, value, why }| {
            let whole = CoinName { txid: outpoint.txid, vout: None };
            let note = notes.get(&outpoint.into()).or(notes.get(&whole));
            let note = note.filter(|_| why == WhyIdle::Frozen).cloned();
            CoinView { left_alone: Some(why), note, ..bare(outpoint, value) }
        });
        let mut coins: Vec<CoinView> = spendable.chain(idle).collect();
        coins.sort_by_key(|coin| (coin.left_alone, Reverse(coin.amount_sat), coin.txid, coin.vout));
        Ok((coins, holdings))
    }

    /// It is on disk before the node is asked anything. The daemon then replaces what spends it.
    pub async fn freeze(
        &self,
        coin: CoinName,
        note: Option<String>,
        actor: &Actor,
    ) -> Result<Freeze> {
        let (note, what, now) =
            (checked_note(note)?, (coin, FreezeReason::Manual), Timestamp::now());
        let was_frozen = self.frozen_for(coin).await?.contains(&FreezeReason::Manual);
        self.store.set_frozen(what, true, note.as_deref(), actor, now).await?;
        let is_received = self.is_received(coin).await.ok();
        if is_received == Some(false) && !was_frozen {
            self.store.set_frozen(what, false, None, actor, now).await?;
            return Err(not_received(coin));
        }
        self.freeze_answer(coin, is_received.is_some()).await
    }

    /// Lifts one reason, which must be named if there are several. A deposit can be cleared before
    /// screening has seen it.
    pub async fn unfreeze(
        &self,
        coin: CoinName,
        reason: Option<FreezeReason>,
        note: Option<String>,
        actor: &Actor,
    ) -> Result<Freeze> {
        let (note, reasons) = (checked_note(note)?, self.frozen_for(coin).await?);
        let reason = match (reason, &reasons[..]) {
            (Some(reason), _) | (None, &[reason]) => reason,
            (None, []) => FreezeReason::Screening,
            (None, _) => {
                return Err(QueueError::WrongState(format!(
                    "{coin} is frozen by a person and also awaits screening; name the one to lift with --reason manual or --reason screening"
                )));
            }
        };
        let is_received =
            if reasons.is_empty() { self.is_received(coin).await.ok() } else { Some(true) };
        if is_received == Some(false) {
            return Err(not_received(coin));
        }
        self.store
            .set_frozen((coin, reason), false, note.as_deref(), actor, Timestamp::now())
            .await?;
        self.freeze_answer(coin, is_received.is_some()).await
    }

    async fn frozen_for(&self, coin: CoinName) -> Result<Vec<FreezeReason>> {
        Ok(self.store.freezes_of([coin.txid].into()).await?.reasons(coin))
    }

    /// The same answer again, once a cycle has acted on it.
    pub async fn freeze_answer(&self, coin: CoinName, is_checked: bool) -> Result<Freeze> {
        let frozen_for = self.frozen_for(coin).await?;
        let is_frozen = !frozen_for.is_empty();
        let spenders = if is_frozen { self.store.spenders_of(coin).await? } else { Vec::new() };
        let spends: Vec<FrozenSpend> = spenders.into_iter().map(FrozenSpend::from).collect();
        let is_kept = is_frozen && spends.iter().all(|spend| spend.state == SpendState::Replaced);
        Ok(Freeze { coin: coin.to_string(), is_frozen, frozen_for, is_checked, is_kept, spends })
    }

    /// Whether a cycle has begun since then, and ended.
    pub async fn has_cycled_since(&self, moment: Timestamp) -> Result<bool> {
        Ok(self.store.wallet().await?.cycle_at.is_some_and(|at| at >= moment))
    }

    async fn is_received(&self, coin: CoinName) -> std::result::Result<bool, NodeError> {
        let node = Bitcoind(self.settings.node.clone());
        let Some(found) = node.transaction(coin.txid).await? else { return Ok(false) };
        let Some(vout) = coin.vout else { return Ok(true) };
        match found.transaction.output.get(vout as usize) {
            Some(output) => node.owns(&output.script_pubkey).await,
            None => Ok(false),
        }
    }
}

fn not_received(coin: CoinName) -> QueueError {
    QueueError::NotFound(format!(
        "the wallet has received no coin {coin}; check it against `payoutd coins`"
    ))
}

impl Freeze {
    /// Whether a batch spends it, which a cycle can change.
    pub fn awaits_cycle(&self) -> bool {
        self.spends.iter().any(|it| it.state == SpendState::Unconfirmed && it.batch.is_some())
    }
}
