//! Transfers to cold storage on request, and how the treasury stands.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::{CoinView, Queue, QueueError, Result};
use crate::ledger::Levels;
use crate::model::{
    Actor, NewPayout, PayoutError, PayoutState, Priority, Sat, Timestamp, address_or_hex, quoted,
};
use crate::store::{
    AUTOMATIC_PREFIX, PayoutView, TRANSFER_PREFIX, TransferReceipt, Vault, WalletRow,
};

/// With its prefix, a transfer's id is no longer than a payout's.
const MAX_NAME_BYTES: usize = 128 - TRANSFER_PREFIX.len();
const LISTED: usize = 100;

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Treasury)]
pub struct TreasuryStatus {
    pub low_sat: Option<Sat>,
    pub target_sat: Option<Sat>,
    pub high_sat: Option<Sat>,
    /// What to send to the wallet. Null unless its funds are below `low_sat`.
    pub refill_sat: Option<Sat>,
    /// Where to send it.
    pub refill_address: Option<String>,
    /// The oldest 100 transfers that are neither confirmed nor cancelled.
    pub transfers: Vec<PayoutView>,
    /// The sum of all those.
    pub pending_sat: Sat,
    /// The sum of the confirmed ones.
    pub transferred_sat: Sat,
}

/// A transfer, or the first part of one of everything.
#[derive(Serialize, ToSchema)]
pub struct Transfer {
    #[serde(flatten)]
    pub first: PayoutView,
    /// Of a transfer of everything: one for each transaction. A part that is queued with a reason
    /// waits for unconfirmed money.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parts: Option<Vec<PayoutView>>,
    /// Of a transfer of everything, if the node answers: the confirmed coins that stay.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub left: Option<Vec<Left>>,
}

#[derive(Serialize, ToSchema)]
pub struct Left {
    pub why: &'static str,
    pub coins: usize,
    pub amount_sat: Sat,
}

impl Queue {
    /// Returns the transfer as it now stands, and whether it is new. Without an amount it moves all
    /// that is not frozen.
    pub async fn transfer(
        &self,
        name: &str,
        amount: Option<Sat>,
        actor: &Actor,
    ) -> Result<(PayoutView, bool)> {
        let refuse = |why: String| Err(QueueError::WrongState(why));
        let Some(cold) = &self.settings.treasury.cold else {
            return refuse("there is no cold storage to transfer to; set treasury.cold".to_owned());
        };
        if name.len() > MAX_NAME_BYTES || name.starts_with(AUTOMATIC_PREFIX) {
            return Err(PayoutError::TransferId(quoted(name), MAX_NAME_BYTES).into());
        }
        // Its name and its amount must be those that a payout could have.
        let network = self.settings.node.network;
        let first = address_or_hex(&cold.scripts(0..1).pop().unwrap_or_default(), network);
        NewPayout::new(name, &first, amount.unwrap_or(Sat::MAX_MONEY), Priority::Low, network)?;

        let (id, vault) = (format!("{TRANSFER_PREFIX}{name}"), Vault { cold, network });
        if amount.is_none()
            && !self.store.is_paused().await?
            && self.payout_if_any(&id).await?.is_none()
        {
            return refuse("everything can be moved only in a pause, since nothing is kept for the queue; run `payoutd pause` first".to_owned());
        }
        let receipt = self.store.add_transfer(&id, amount, vault, actor, Timestamp::now()).await?;
        let conflict = match receipt {
            TransferReceipt::New | TransferReceipt::Repeat => {
                return Ok((self.payout(&id).await?, receipt == TransferReceipt::New));
            }
            TransferReceipt::OtherAmount(Some(first)) => format!("a transfer of {first}"),
            TransferReceipt::OtherAmount(None) => "a transfer of everything".to_owned(),
            TransferReceipt::TakenByPayout => "a customer's payout".to_owned(),
        };
        let conflict = format!("{} is {conflict}; use a new id for a new transfer", quoted(&id));
        Err(QueueError::Conflict(vec![(0, conflict)]))
    }

    /// How a transfer stands now, with all its parts.
    pub async fn whole_transfer(&self, id: &str) -> Result<Transfer> {
        let first = self.payout(id).await?;
        if !first.subtract_fee {
            return Ok(Transfer { first, parts: None, left: None });
        }
        let keys = self.store.evacuation_parts(id).await?;
        let parts = self.timed(self.store.payouts_keyed(&keys).await?);
        let is_under_way =
            parts.iter().any(|it| it.state == PayoutState::Queued && it.reason.is_none());
        let why = |coin: &CoinView| match coin.left_alone {
            Some(why) => Some(why.explained()),
            None if is_under_way => None,
            None if coin.reserved => {
                Some("in a batch that is not in the mempool; see `payoutd batches`")
            }
            None => Some("not moved: they cost more to spend than they hold, or came later"),
        };
        let left = self.coins().await.ok().map(|(coins, _)| {
            let mut left: BTreeMap<&str, (usize, Sat)> = BTreeMap::new();
            for (why, coin) in coins.iter().filter_map(|coin| Some((why(coin)?, coin))) {
                let (count, sum) = left.entry(why).or_default();
                (*count, *sum) = (*count + 1, *sum + coin.amount_sat);
            }
            let row = |(why, (coins, amount_sat))| Left { why, coins, amount_sat };
            left.into_iter().map(row).collect()
        });
        Ok(Transfer { first, parts: Some(parts), left })
    }

    /// At the terminal a transfer also goes by the name that it was given, unless a payout has that id.
    pub async fn id_meant(&self, name: &str) -> Result<String> {
        let prefixed = format!("{TRANSFER_PREFIX}{name}");
        let is_transfer = self.payout_if_any(name).await?.is_none()
            && self.payout_if_any(&prefixed).await?.is_some_and(|it| it.is_transfer);
        Ok(if is_transfer { prefixed } else { name.to_owned() })
    }

    pub(super) async fn treasury(&self, wallet: &WalletRow) -> Result<TreasuryStatus> {
        let Levels { low, target, high } = self.settings.treasury.levels();
        let open = self.store.open_transfers().await?;
        let listed: Vec<_> = open.iter().take(LISTED).map(|transfer| transfer.seq).collect();
        Ok(TreasuryStatus {
            low_sat: low,
            target_sat: target,
            high_sat: high,
            refill_sat: wallet.refill_sat,
            refill_address: wallet.refill_address.clone(),
            transfers: self.timed(self.store.payouts_keyed(&listed).await?),
            pending_sat: open
                .iter()
                .fold(Sat::ZERO, |sum, it| Sat::MAX_MONEY.min(sum + it.amount_sat)),
            transferred_sat: self.store.transferred().await?,
        })
    }
}
