//! Leads from a period's opening balance to its closing balance.
//!
//! Every amount comes from the wallet's own history. The database only says whose each output was.

use std::collections::{HashMap, HashSet};
use std::io::Write;

use anyhow::{Result, ensure};
use bitcoin::{Network, Txid};
use serde::Serialize;
use utoipa::ToSchema;

use super::sheet::inert;
use super::{Format, Period, Sheet};
use crate::model::{Cold, Height, Sat, Timestamp, address_or_hex};
use crate::node::{Bitcoind, Flow, MovedOutput, Movement, Node};
use crate::settings::Settings;
use crate::store::{BookedPayment, Store};

const HEADER: &str = "confirmed_at,kind,id,address,amount_sat,balance_sat,txid,vout,block";
/// Cold addresses are derived this many at a time, until none of a whole run was paid.
const COLD_GAP: u32 = 1000;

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
    /// To cold storage, whoever sent it.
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

pub async fn statement(settings: &Settings, store: &Store, period: Period) -> Result<Statement> {
    let node = Bitcoind(settings.node.clone());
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
    let cold = settings.treasury.cold.as_ref();
    let cold =
        cold.map(|it| paid_cold_addresses(it, node.0.network, &history.mined)).unwrap_or_default();
    let (earlier, later) = history.mined.split_at(mined_before(&history.mined, period.start()));
    let opening: Sat = earlier.iter().map(Movement::net).sum();
    let movements = &later[..mined_before(&history.mined, period.end()) - earlier.len()];

    let spends = movements.iter().filter(|it| it.fee.is_some()).map(|it| it.txid);
    let mut payments: HashMap<_, Vec<_>> = HashMap::new();
    for payment in store.booked_payments(&spends.collect::<Vec<_>>()).await? {
        payments.entry((payment.txid, payment.vout)).or_default().push(payment);
    }
    let mut rows = vec![Row::balance(Kind::Opening, opening)];
    for movement in movements {
        rows.extend(rows_of(movement, &mut payments, &cold));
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

/// How many of the movements count as before this moment. Block times are not in order, so the line
/// is drawn between two blocks, where the wallet really had that balance. The spends alone decide on
/// which side a spend falls, as they do in the export.
fn mined_before(history: &[Movement], moment: Timestamp) -> usize {
    let (is_spend, is_later) =
        (|it: &Movement| it.fee.is_some(), |it: &Movement| it.mined_at >= moment);
    let end = history.iter().position(|it| is_spend(it) && is_later(it)).unwrap_or(history.len());
    let start = history[..end].iter().rposition(is_spend).map_or(0, |last| last + 1);
    history[start..end].iter().position(is_later).map_or(end, |place| start + place)
}

fn paid_cold_addresses(cold: &Cold, network: Network, history: &[Movement]) -> HashSet<String> {
    let sent = history.iter().flat_map(|it| &it.outputs).filter(|it| it.flow == Flow::Out);
    let sent: HashSet<&String> = sent.filter_map(|it| it.address.as_ref()).collect();
    let paid_in_run = |first| {
        let run = cold.scripts(first..first + COLD_GAP).into_iter();
        let run = run.map(|script| address_or_hex(&script, network));
        Some(run.filter(|it| sent.contains(it)).collect::<Vec<_>>()).filter(|it| !it.is_empty())
    };
    (0..).step_by(COLD_GAP as usize).map_while(paid_in_run).flatten().collect()
}

/// What a transaction does to the balance. A payout to one of the wallet's own addresses is both that
/// payout and someone's deposit.
fn rows_of(
    movement: &Movement,
    payments: &mut HashMap<(Txid, u32), Vec<BookedPayment>>,
    cold: &HashSet<String>,
) -> Vec<Row> {
    // Where others put coins in, nobody can tell who paid for which output, so only the net counts.
    let is_joint = movement.fee.is_some_and(|fee| fee < Sat::ZERO);
    let row = |output: Option<&MovedOutput>, kind, id, amount| Row {
        id,
        address: output.and_then(|it| it.address.clone()),
        vout: output.map(|it| it.vout),
        ..Row::of(movement, kind, amount)
    };
    let mut rows = Vec::new();
    for output in &movement.outputs {
        let mut rest = output.amount;
        for payment in payments.remove(&(movement.txid, output.vout)).unwrap_or_default() {
            let paid = payment.amount_sat.min(rest);
            let kind = if payment.is_transfer { Kind::Transfer } else { Kind::Payout };
            rows.push(row(Some(output), kind, Some(payment.id), Sat::ZERO - paid));
            rest -= paid;
        }
        let is_cold = output.address.as_ref().is_some_and(|it| cold.contains(it));
        let (kind, amount) = match output.flow {
            _ if is_joint => continue,
            Flow::In => (Kind::Deposit, output.amount),
            Flow::Within => (Kind::Deposit, output.amount - rest),
            Flow::Out if is_cold => (Kind::Transfer, Sat::ZERO - rest),
            Flow::Out => (Kind::Outside, Sat::ZERO - rest),
        };
        rows.push(row(Some(output), kind, None, amount));
    }
    let rest = movement.net() - rows.iter().map(|row| row.amount_sat).sum();
    let received = movement.outputs.iter().filter(|it| it.flow != Flow::Out);
    rows.push(match is_joint {
        false => row(None, Kind::Fee, None, rest),
        true if rest < Sat::ZERO => row(None, Kind::Outside, None, rest),
        true => row(received.max_by_key(|it| it.amount), Kind::Deposit, None, rest),
    });
    rows.retain(|row| row.amount_sat != Sat::ZERO);
    rows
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
        let from = self.period.from.map_or("its first transaction".to_owned(), |it| it.to_string());
        let to = self.period.to.map_or(format!("block {}", self.tip_height), |it| it.to_string());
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

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;

    use super::*;

    #[test]
    fn a_period_ends_between_two_blocks_whatever_their_times() {
        // A block each: `d` is a deposit and `s` a spend, in capitals if dated after the moment.
        for (blocks, before) in [("", 0), ("dsDS", 2), ("dDdD", 1), ("dSsd", 1), ("dDsdD", 4)] {
            let movement = |letter: char| Movement {
                txid: Txid::all_zeros(),
                height: 0,
                mined_at: Timestamp(letter.is_uppercase().into()),
                outputs: Vec::new(),
                fee: letter.eq_ignore_ascii_case(&'s').then_some(Sat(1)),
            };
            let history: Vec<_> = blocks.chars().map(movement).collect();
            assert_eq!(mined_before(&history, Timestamp(1)), before, "{blocks}");
        }
    }
}
