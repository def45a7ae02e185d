//! Transfers to cold storage on request, and how the treasury stands.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Queue, QueueError, Result};
use crate::ledger::Levels;
use crate::model::{
    Actor, NewPayout, PayoutError, Priority, Sat, Timestamp, address_or_hex, quoted,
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

impl Queue {
    /// Returns the transfer as it now stands, and whether it is new.
    pub async fn transfer(
        &self,
        name: &str,
        amount: Sat,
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
        NewPayout::new(name, &first, amount, Priority::Low, network)?;

        let (id, vault) = (format!("{TRANSFER_PREFIX}{name}"), Vault { cold, network });
        let receipt = self.store.add_transfer(&id, amount, vault, actor, Timestamp::now()).await?;
        let conflict = match receipt {
            TransferReceipt::New | TransferReceipt::Repeat => {
                return Ok((self.payout(&id).await?, receipt == TransferReceipt::New));
            }
            TransferReceipt::OtherAmount(first) => format!("a transfer of {first}"),
            TransferReceipt::TakenByPayout => "a customer's payout".to_owned(),
        };
        let conflict = format!("{} is {conflict}; use a new id for a new transfer", quoted(&id));
        Err(QueueError::Conflict(vec![(0, conflict)]))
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
