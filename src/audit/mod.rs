//! Holds the records against the wallet's own history.
//!
//! It shares no judgement with the cycle: it reads plain rows from the database and plain outputs from
//! the wallet, so a fault in the ledger cannot hide itself here.

mod count;
mod report;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::pin::pin;

use anyhow::Result;
use bitcoin::{Address, Network, Script, ScriptBuf, Txid};
use futures_util::TryStreamExt;
pub use report::*;

use self::count::Stray;
use crate::model::{Height, PayoutKey, PayoutState, Sat};
use crate::node::{Node, SentOutput};
use crate::store::Store;

/// So many outputs or addresses are asked about at once.
const CHUNK: usize = 1000;

/// A confirmed payout's output, small enough to hold millions.
struct Booked {
    output: (Txid, u32),
    payout: PayoutKey,
    script_hash: u64,
    /// `None` if a person named this output, and so accepted whatever it holds.
    amount: Option<Sat>,
    /// What it accounts for, where several payouts share one output.
    owed: Sat,
    is_found: bool,
}

struct Audit<'a, N> {
    node: &'a N,
    store: &'a Store,
    network: Network,
    tip: Height,
    hasher: RandomState,
    /// Sorted by output.
    booked: Vec<Booked>,
    /// Of the wallet's mined spends.
    fees: HashMap<Txid, Sat>,
    dismissed: HashSet<(Txid, u32)>,
    /// Pages can repeat outputs.
    examined: HashSet<(Txid, u32)>,
    /// The outputs that no payout accounts for, by address.
    strays: BTreeMap<ScriptBuf, Vec<Stray>>,
    report: Report,
}

/// Changes nothing, and may run beside the daemon. Calls `progress` with the outputs read so far.
pub async fn audit(
    node: &impl Node,
    store: &Store,
    network: Network,
    progress: impl Fn(usize),
) -> Result<Report> {
    let tip = node.status().await?.height;
    store.wallet().await?.handed_out.check(&node.descriptors().await?)?;
    let dismissed = store.dismissed_outputs().await?.into_iter().collect();
    let (hasher, booked, fees, examined, strays, report) = Default::default();
    let mut audit = Audit {
        node,
        store,
        network,
        tip,
        hasher,
        booked,
        fees,
        dismissed,
        examined,
        strays,
        report,
    };
    audit.read_books().await?;
    let mut start = Some(0);
    while let Some(first) = start {
        progress(first);
        let page = node.history_page(first).await?;
        audit.examine(&page.sends).await?;
        start = page.next;
    }
    audit.count_strays().await?;
    audit.look_for_missing().await?;
    audit.check_fees().await?;
    audit.check_freezes().await?;
    Ok(Report {
        ok: audit.report.finding_count == 0,
        confirmed_payouts: audit.booked.len() - audit.report.confirmed_transfers,
        ..audit.report
    })
}

impl Booked {
    fn is_met_by(&self, script_hash: u64, amount: Sat) -> bool {
        self.script_hash == script_hash && self.amount.is_none_or(|booked| booked == amount)
    }
}

impl<N: Node> Audit<'_, N> {
    fn hash(&self, script: &Script) -> u64 {
        self.hasher.hash_one(script.as_bytes())
    }

    async fn read_books(&mut self) -> Result<()> {
        let mut rows = pin!(self.store.booked_outputs());
        let mut cancelled = Vec::new();
        while let Some(row) = rows.try_next().await? {
            if row.was_cancelled && !self.dismissed.contains(&(row.txid, row.vout)) {
                cancelled.push((row.seq, (row.txid, Some(row.vout))));
            }
            self.report.confirmed_transfers += usize::from(row.is_transfer);
            self.booked.push(Booked {
                output: (row.txid, row.vout),
                payout: row.seq,
                script_hash: self.hash(&row.script),
                amount: (!row.is_adopted).then_some(row.received_sat),
                // A payment by hand need not have taken a fee from it.
                owed: if row.is_adopted {
                    row.amount_sat.max(row.received_sat)
                } else {
                    row.received_sat
                },
                is_found: false,
            });
        }
        self.booked.sort_unstable_by_key(|booked| booked.output);
        for (key, output) in cancelled {
            let id = self.store.payouts_keyed(&[key]).await?.pop().map(|payout| payout.id);
            let detail = "it was cancelled, and then a transaction that was taken for dead paid it";
            self.report.find(FindingKind::PaidThoughCancelled, id, output, detail.to_owned());
        }
        Ok(())
    }

    /// Ticks off the booked outputs, and asks what the records say of each of the others.
    async fn examine(&mut self, sends: &[SentOutput]) -> Result<()> {
        let mut strays = Vec::new();
        for send in sends.iter().filter(|send| send.confirmations >= 0) {
            if send.confirmations > 0 {
                self.fees.insert(send.txid, send.fee);
            }
            if self.tick_off(send) < send.amount
                && !self.dismissed.contains(&(send.txid, send.vout))
                && self.examined.insert((send.txid, send.vout))
            {
                strays.push(send);
            }
        }
        for sends in strays.chunks(CHUNK) {
            self.look_up(sends).await?;
        }
        Ok(())
    }

    /// Returns how much of the output the confirmed payouts account for.
    fn tick_off(&mut self, send: &SentOutput) -> Sat {
        let (output, script_hash) = ((send.txid, send.vout), self.hash(&send.script));
        let first = self.booked.partition_point(|booked| booked.output < output);
        let mut accounted = Sat::ZERO;
        for booked in self.booked[first..].iter_mut().take_while(|booked| booked.output == output) {
            // Only a person may book a second payout under one output.
            let is_free =
                accounted == Sat::ZERO || booked.amount.is_none() || accounted < send.amount;
            if send.confirmations > 0 && is_free && booked.is_met_by(script_hash, send.amount) {
                booked.is_found = true;
                accounted += booked.owed;
            }
        }
        accounted
    }

    /// Sets aside those that are on record for no payout either.
    async fn look_up(&mut self, sends: &[&SentOutput]) -> Result<()> {
        let all = self.store.output_records(sends.iter().map(|it| (it.txid, it.vout))).await?;
        for (place, send) in (0..).zip(sends) {
            let records = &all[all.partition_point(|it| it.place < place)..];
            let records = &records[..records.partition_point(|it| it.place == place)];
            for record in records.iter().filter(|_| send.confirmations > 0) {
                if let Some(other) = record.confirmed_by.filter(|&other| other != send.txid)
                    && self.node.transaction(other).await?.is_some_and(|it| it.confirmations > 0)
                {
                    let detail = format!("this output paid it, and so did transaction {other}");
                    let output = (send.txid, Some(send.vout));
                    self.report.find(FindingKind::PaidTwice, record.id.clone(), output, detail);
                }
            }
            // The wallet also lists the versions that a fee bump has replaced.
            if records.iter().filter_map(|it| it.carried_sat).sum::<Sat>() >= send.amount
                || send.confirmations == 0 && self.node.relatives(send.txid).await?.is_none()
            {
                continue;
            }
            if !send.is_own {
                self.list_as_unexplained(send);
            }
            self.strays.entry(send.script.clone()).or_default().push(Stray {
                output: (send.txid, send.vout),
                amount: send.amount,
                height: send.mined.map_or(self.tip, |(height, _)| height),
                seen_at: send.seen_at,
                recorded_at: records.first().map(|it| it.suspect_since),
            });
        }
        Ok(())
    }

    async fn count_strays(&mut self) -> Result<()> {
        let strays = std::mem::take(&mut self.strays);
        for scripts in Vec::from_iter(strays.keys()).chunks(CHUNK) {
            let mut accounts: BTreeMap<u32, Vec<_>> = BTreeMap::new();
            for (place, account) in self.store.accounts(scripts).await? {
                accounts.entry(place).or_default().push(account);
            }
            for (place, payouts) in accounts {
                for (stray, payout) in count::surplus(&strays[scripts[place as usize]], &payouts) {
                    let (kind, more) = match payout.state {
                        PayoutState::Cancelled => (FindingKind::PaidThoughCancelled, ""),
                        _ => (FindingKind::PaidTwice, " more"),
                    };
                    let (txid, vout) = stray.output;
                    let detail = format!(
                        "{}{more} went to its address; if that is something else, run `payoutd dismiss {txid}:{vout}`",
                        stray.amount
                    );
                    self.report.find(kind, Some(payout.id.clone()), (txid, Some(vout)), detail);
                }
            }
        }
        Ok(())
    }

    fn list_as_unexplained(&mut self, send: &SentOutput) {
        self.report.unexplained_count += 1;
        self.report.unexplained_sat += send.amount;
        if self.report.unexplained.len() < LISTED {
            let address = Address::from_script(&send.script, self.network)
                .ok()
                .map(|address| address.to_string());
            let SentOutput { txid, vout, amount: amount_sat, confirmations, .. } = *send;
            self.report.unexplained.push(Unexplained {
                txid,
                vout,
                address,
                amount_sat,
                confirmations,
            });
        }
    }

    /// The history leaves out payments to the wallet's own change addresses, so each is asked for.
    async fn look_for_missing(&mut self) -> Result<()> {
        for place in (0..self.booked.len()).filter(|&place| !self.booked[place].is_found) {
            let booked = &self.booked[place];
            let ((txid, vout), is_shared) =
                (booked.output, place > 0 && self.booked[place - 1].output == booked.output);
            let found = self.node.transaction(txid).await?;
            let output =
                found.as_ref().and_then(|found| found.transaction.output.get(vout as usize));
            let fault = match (&found, output) {
                (None, _) => {
                    "the wallet does not know its transaction; run `bitcoin-cli rescanblockchain`"
                }
                (Some(found), _) if found.confirmations <= 0 => {
                    "its transaction is in no block; run a cycle, and audit again"
                }
                _ if is_shared => "its output is booked for another payout too",
                (_, Some(output))
                    if booked.is_met_by(self.hash(&output.script_pubkey), output.value.into()) =>
                {
                    continue;
                }
                _ => "its output has another address or amount",
            };
            let id =
                self.store.payouts_keyed(&[booked.payout]).await?.pop().map(|payout| payout.id);
            self.report.find(FindingKind::MissingOutput, id, (txid, Some(vout)), fault.to_owned());
        }
        Ok(())
    }

    async fn check_freezes(&mut self) -> Result<()> {
        for (coin, txid) in self.store.spent_though_frozen().await? {
            if self.node.transaction(txid).await?.is_some_and(|found| found.confirmations > 0) {
                let detail = format!(
                    "it spent {coin} while that was frozen; what the wallet got from it is frozen too; once that is dealt with, run `payoutd unfreeze {coin}`"
                );
                self.report.find(FindingKind::FrozenCoinSpent, None, (txid, None), detail);
            }
        }
        Ok(())
    }

    async fn check_fees(&mut self) -> Result<()> {
        let rows: Vec<_> = self.store.booked_fees().try_collect().await?;
        for booked in rows {
            let paid = match self.fees.get(&booked.txid) {
                Some(&fee) if fee > Sat::ZERO => fee,
                _ => self.node.fee_paid(booked.txid).await?.unwrap_or(booked.fee_sat),
            };
            self.report.fee_sat += paid;
            let is_shared_out = booked.first_payout.is_some()
                && !booked.has_fixed_shares
                && !booked.has_other_carried;
            if paid != booked.fee_sat || is_shared_out && paid != booked.shared_sat {
                let on_record =
                    if paid == booked.fee_sat { booked.shared_sat } else { booked.fee_sat };
                let detail = format!(
                    "the wallet paid a fee of {paid}, but the records add up to {on_record}"
                );
                self.report.find(
                    FindingKind::WrongFee,
                    booked.first_payout,
                    (booked.txid, None),
                    detail,
                );
            }
        }
        Ok(())
    }
}
