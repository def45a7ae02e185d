//! What must hold whatever happens. The chain is the judge.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use bitcoin::{OutPoint, TxOut, Txid};
use futures_util::TryStreamExt;
use sqlx::{query_as, query_scalar};

use super::FINALITY;
use super::run::Run;
use super::world::Owner;
use crate::model::{Moment, PayoutState, Sat};
use crate::store::{Page, PayoutView};

impl Run {
    /// The transactions with this output that are mined, or still could be.
    pub fn carriers(&self, output: &TxOut) -> Vec<Txid> {
        let world = self.node.world.borrow();
        let carrying = world.let_out.iter().filter(|(_, tx)| tx.output.contains(output));
        let is_alive = |&txid: &Txid| world.confirmations(txid) > -i64::from(FINALITY);
        carrying.map(|(&txid, _)| txid).filter(is_alive).collect()
    }

    /// Nothing is paid twice, and no miner could make it so.
    pub fn check_chain(&self) -> Result<()> {
        let world = self.node.world.borrow();
        for (number, owed) in self.owed.iter().enumerate() {
            let equal = || self.owed.iter().filter(|other| other.output == owed.output);
            let due = equal().filter(|other| !other.is_cancelled).count();
            let carriers = self.carriers(&owed.output);
            let mined = carriers.iter().filter(|txid| world.heights.contains_key(*txid));
            let outputs = mined.flat_map(|txid| &world.let_out[txid].output);
            let paid = outputs.filter(|&output| *output == owed.output).count();
            ensure!(paid <= due, "payout {number} is owed {due} times and paid {paid} times");
            ensure!(due > 0 || carriers.is_empty(), "payout {number} is cancelled and signed");
            for (&a, &b) in carriers.iter().flat_map(|a| carriers.iter().map(move |b| (a, b))) {
                let share_a_coin =
                    world.inputs(a).any(|coin| world.inputs(b).any(|other| coin == other));
                ensure!(share_a_coin || due > 1, "payout {number} can be paid by both {a} and {b}");
            }
        }
        Ok(())
    }

    /// No coin serves two open batches, and none of theirs is free.
    pub async fn check_reservations(&mut self) -> Result<()> {
        let faulty: Option<String> = query_scalar(
            "SELECT outpoint FROM batches b CROSS JOIN batch_inputs ON batch = b.id
             WHERE state IN ('held', 'sent') AND method != 'adopted'
             GROUP BY outpoint HAVING count(*) > 1 OR NOT min(reserved)",
        )
        .fetch_optional(&mut self.disk.keeper)
        .await?;
        ensure!(faulty.is_none(), "coin {faulty:?} is reserved twice or not at all");
        Ok(())
    }

    /// After an undisturbed cycle: no payout is lost, and each confirmed one has its own output.
    pub async fn check_books(&mut self) -> Result<()> {
        let rows = query_as("SELECT id, state, txid, vout FROM payouts");
        let rows: Vec<(String, PayoutState, Option<String>, Option<u32>)> =
            rows.fetch_all(&mut self.disk.keeper).await?;
        ensure!(rows.len() == self.owed.len(), "a payout is lost");
        let (world, mut claimed) = (self.node.world.borrow(), HashSet::new());
        for (id, state, txid, vout) in rows {
            let owed = &self.owed[id.parse::<usize>()?];
            ensure!(
                owed.is_cancelled == (state == PayoutState::Cancelled),
                "payout {id} is {state}"
            );
            let Some((txid, vout)) = txid.zip(vout) else {
                ensure!(state != PayoutState::Confirmed, "payout {id} is confirmed by nothing");
                continue;
            };
            let coin = OutPoint::new(txid.parse()?, vout);
            let is_mined = world.heights.contains_key(&coin.txid);
            ensure!(
                is_mined == (state == PayoutState::Confirmed),
                "payout {id} is {state} in {coin}"
            );
            ensure!(
                !is_mined || world.output(coin) == Some(&owed.output),
                "{coin} is not payout {id}"
            );
            ensure!(claimed.insert(coin), "{coin} is booked for two payouts");
        }
        Ok(())
    }

    pub async fn unfinished(&self) -> Result<Vec<PayoutView>> {
        let mut payouts = self.daemon.store.payouts(None, Page::ALL).await?;
        payouts.retain(|payout| {
            payout.state != PayoutState::Confirmed
                && self.owed[payout.id.parse::<usize>().unwrap()].is_payable()
        });
        Ok(payouts)
    }

    /// The export shows the fees of the chain, and the running totals agree with the rows.
    pub async fn check_final_books(&mut self) -> Result<()> {
        let store = &self.daemon.store;
        let payouts = store.payouts(None, Page::ALL).await?;
        for total in store.state_totals().await? {
            let amounts = payouts.iter().filter(|p| p.state == total.state).map(|p| p.amount_sat);
            ensure!(total.amount_sat == amounts.sum(), "the total of {} is off", total.state);
        }
        let rows: Vec<_> = store.export(Moment(0), Moment::LAST).try_collect().await?;
        let world = self.node.world.borrow();
        for (txid, transaction) in &world.let_out {
            let name = txid.to_string();
            let booked: Sat =
                rows.iter().filter(|row| row.txid == name).map(|row| row.fee_sat).sum();
            let is_paid = world.heights.contains_key(txid) && world.is_send(*txid);
            let fee = if is_paid { world.fee(transaction) } else { Sat::ZERO };
            let pays_stranger =
                transaction.output.iter().any(|o| Owner::Stranger.owns(&o.script_pubkey));
            let may_be_unbooked = pays_stranger || self.is_restored;
            ensure!(
                booked == fee || may_be_unbooked && booked == Sat::ZERO,
                "{txid} paid {fee}, but {booked} is booked"
            );
        }
        Ok(())
    }
}
