//! Leads from a period's opening balance to its closing balance.
//!
//! Every amount comes from the wallet's own history. The database only says whose each output was.

use std::collections::HashMap;
use std::io::Write;

use anyhow::{Result, ensure};
use bitcoin::Txid;
use serde::Serialize;
use utoipa::ToSchema;

use super::sheet::inert;
use super::{Format, Period, Sheet};
use crate::model::{Height, Sat, Timestamp};
use crate::node::{Bitcoind, Flow, MovedOutput, Movement, Node};
use crate::store::{BookedPayment, Store};

const HEADER: &str = "confirmed_at,kind,id,address,amount_sat,balance_sat,txid,vout,block";

pub struct Statement {
    pub totals: Totals,
    rows: Vec<Row>,
}

/// The opening balance plus the deposits, less the other four, is the closing balance.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Statement)]
pub struct Totals {
    pub wallet: String,
    #[serde(flatten)]
    pub period: Period,
    /// The tip when the wallet was read.
    #[schema(value_type = u32)]
    pub tip_height: Height,
    pub opening_sat: Sat,
    pub deposits_sat: Sat,
    /// What the recipients got.
    pub payouts_sat: Sat,
    /// To cold storage.
    pub transfers_sat: Sat,
    /// All else that left the wallet, dismissed or not.
    pub outside_sat: Sat,
    /// Of every transaction that the wallet paid for, outside ones too.
    pub fees_sat: Sat,
    pub closing_sat: Sat,
    /// Whether the whole history was seen to add up to the node's `getbalances`. That cannot be tried
    /// while the wallet is changing, or has a spend that is in neither a block nor the mempool.
    pub is_reconciled: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Opening,
    Deposit,
    Payout,
    Transfer,
    Outside,
    Fee,
    Closing,
}

#[derive(Serialize)]
struct Row {
    confirmed_at: Option<Timestamp>,
    kind: Kind,
    id: Option<String>,
    address: Option<String>,
    /// Negative if it left the wallet.
    amount_sat: Sat,
    balance_sat: Sat,
    txid: Option<Txid>,
    vout: Option<u32>,
    block: Option<Height>,
}

pub async fn statement(node: &Bitcoind, store: &Store, period: Period) -> Result<Statement> {
    node.status().await?;
    store.wallet().await?.handed_out.check(&node.descriptors().await?)?;
    let history = node.movements().await?;
    let sum: Sat = history.mined.iter().map(Movement::net).sum();
    if let Some(balance) = history.mined_balance {
        ensure!(
            sum == balance,
            "the wallet's history adds up to {sum}, but its balance says {balance}; run `bitcoin-cli rescanblockchain`"
        );
    }
    let earlier = history.mined.iter().filter(|it| it.mined_at < period.start());
    let opening: Sat = earlier.map(Movement::net).sum();
    let mut movements = history.mined;
    movements.retain(|it| (period.start()..period.end()).contains(&it.mined_at));

    let spends = movements.iter().filter(|it| it.fee.is_some()).map(|it| it.txid);
    let mut payments: HashMap<_, Vec<_>> = HashMap::new();
    for payment in store.booked_payments(&spends.collect::<Vec<_>>()).await? {
        payments.entry((payment.txid, payment.vout)).or_default().push(payment);
    }
    let mut rows = vec![Row::balance(Kind::Opening, opening)];
    for movement in &movements {
        for output in &movement.outputs {
            let booked = payments.remove(&(movement.txid, output.vout)).unwrap_or_default();
            let row = |(kind, id, amount)| Row {
                id,
                address: output.address.clone(),
                vout: Some(output.vout),
                ..Row::of(movement, kind, amount)
            };
            rows.extend(entries(output, booked).into_iter().map(row));
        }
        rows.extend(movement.fee.map(|fee| {
            // Where others' coins shared the transaction, the node's "fee" is less what they put in.
            let kind = if fee < Sat::ZERO { Kind::Deposit } else { Kind::Fee };
            Row::of(movement, kind, Sat::ZERO - fee)
        }));
    }
    let mut balance = opening;
    for row in &mut rows {
        balance += row.amount_sat;
        row.balance_sat = balance;
    }
    rows.push(Row::balance(Kind::Closing, balance));

    let total = |kind| rows.iter().filter(|row| row.kind == kind).map(|row| row.amount_sat).sum();
    let totals = Totals {
        wallet: node.0.wallet.clone(),
        period,
        tip_height: history.height,
        opening_sat: opening,
        deposits_sat: total(Kind::Deposit),
        payouts_sat: Sat::ZERO - total(Kind::Payout),
        transfers_sat: Sat::ZERO - total(Kind::Transfer),
        outside_sat: Sat::ZERO - total(Kind::Outside),
        fees_sat: Sat::ZERO - total(Kind::Fee),
        closing_sat: balance,
        is_reconciled: history.mined_balance.is_some(),
    };
    Ok(Statement { totals, rows })
}

/// What one output does to the balance. A payout to one of the wallet's own addresses is both that
/// payout and someone's deposit.
fn entries(output: &MovedOutput, booked: Vec<BookedPayment>) -> Vec<(Kind, Option<String>, Sat)> {
    let (mut entries, mut rest) = (Vec::new(), output.amount);
    for payment in booked {
        let paid = payment.amount_sat.min(rest);
        let kind = if payment.is_transfer { Kind::Transfer } else { Kind::Payout };
        entries.push((kind, Some(payment.id), Sat::ZERO - paid));
        rest -= paid;
    }
    entries.push(match output.flow {
        Flow::In => (Kind::Deposit, None, output.amount),
        Flow::Within => (Kind::Deposit, None, output.amount - rest),
        Flow::Out => (Kind::Outside, None, Sat::ZERO - rest),
    });
    entries.retain(|&(_, _, amount)| amount != Sat::ZERO);
    entries
}

impl Row {
    fn balance(kind: Kind, balance_sat: Sat) -> Self {
        let (confirmed_at, id, address, amount_sat, txid, vout, block) = Default::default();
        Self { confirmed_at, kind, id, address, amount_sat, balance_sat, txid, vout, block }
    }

    fn of(movement: &Movement, kind: Kind, amount_sat: Sat) -> Self {
        Self {
            confirmed_at: Some(movement.mined_at),
            amount_sat,
            txid: Some(movement.txid),
            block: Some(movement.height),
            ..Self::balance(kind, Sat::ZERO)
        }
    }
}

impl Totals {
    /// For people: each line's name, and what it does to the balance.
    pub fn lines(&self) -> [(&'static str, Sat); 7] {
        [
            ("Opening balance", self.opening_sat),
            ("Deposits", self.deposits_sat),
            ("Payouts", Sat::ZERO - self.payouts_sat),
            ("Transfers to cold storage", Sat::ZERO - self.transfers_sat),
            ("Outside spends", Sat::ZERO - self.outside_sat),
            ("Fees", Sat::ZERO - self.fees_sat),
            ("Closing balance", self.closing_sat),
        ]
    }

    pub fn heading(&self) -> String {
        let from = self.period.from.map_or("its first transaction".to_owned(), String::from);
        let to = self.period.to.map_or(format!("block {}", self.tip_height), String::from);
        format!("Wallet {}, from {from} to {to}", self.wallet)
    }

    pub fn assurance(&self) -> &'static str {
        match self.is_reconciled {
            true => {
                "Only mined transactions count. The whole history adds up to the node's balance."
            }
            false => {
                "Only mined transactions count. The wallet was changing, or has a spend outside the mempool, so the sum was not compared with the node's balance."
            }
        }
    }
}

impl Statement {
    pub fn write_csv(self, to: impl Write) -> Result<()> {
        let mut sheet = Sheet::new(Format::Csv, HEADER, to)?;
        for row in self.rows {
            sheet.push(&Row { id: row.id.map(inert), ..row })?;
        }
        sheet.finish()
    }
}
