//! `check`: tries each thing that a payout depends on, in order, until one fails.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use bitcoin::Network;
use serde::Serialize;

use super::output::{Out, Reported, table, while_waiting};
use super::run::daemon;
use crate::daemon::{Webhooks, WrongWallet};
use crate::ledger::RECENT_SPENDING;
use crate::model::{Cold, Timestamp, address_or_hex, printable};
use crate::node::{Bitcoind, Keys, Node, NodeError, signer};
use crate::queue::Queue;
use crate::settings::{Settings, Signer};

#[derive(Default, Serialize)]
struct Report {
    ok: bool,
    checks: Vec<Check>,
    /// Those of the wallet that are no payout's and are not dismissed.
    #[serde(skip_serializing_if = "Option::is_none")]
    recent_payments: Option<usize>,
}

#[derive(Serialize)]
struct Check {
    name: &'static str,
    result: Grade,
    detail: String,
}

#[derive(Clone, Copy, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum Grade {
    Ok,
    Warning,
    Failed,
}

impl Report {
    fn note(&mut self, name: &'static str, result: Grade, detail: impl ToString) {
        self.checks.push(Check { name, result, detail: detail.to_string() });
    }

    /// Records the outcome, and passes its value on if it has one.
    fn step<T>(&mut self, name: &'static str, outcome: Result<(T, String)>) -> Option<T> {
        match &outcome {
            Ok((_, detail)) => self.note(name, Grade::Ok, detail),
            Err(error) => self.note(name, Grade::Failed, format!("{error:#}")),
        }
        outcome.ok().map(|(value, _)| value)
    }

    fn settings(&mut self, config: &Path) -> Option<Settings> {
        let loaded = Settings::load(config).and_then(|settings| {
            settings.webhook.as_ref().map(Webhooks::new).transpose()?;
            Ok((settings, config.display().to_string()))
        });
        let settings = self.step("settings", loaded)?;
        for warning in settings.warnings.iter().chain(&settings.controls.trouble()) {
            self.note("settings", Grade::Warning, warning);
        }
        Some(settings)
    }

    async fn run(&mut self, config: &Path) -> Option<()> {
        let settings = self.settings(config)?;
        let queue = self.step("database", database(settings).await)?;
        match queue.store.durability_warnings().await {
            Ok(all) => all.iter().for_each(|text| self.note("database", Grade::Warning, text)),
            Err(error) => return self.step("database", Err(error.into())),
        }
        let node = Bitcoind(queue.settings.node.clone());
        self.step("node", reach(&node).await)?;
        let status = match node.status().await {
            Err(error @ (NodeError::WrongNetwork { .. } | NodeError::Syncing(_))) => {
                return self.step("network", Err(error.into()));
            }
            status => status,
        };
        self.note("network", Grade::Ok, node.0.network);
        if status.as_ref().is_ok_and(|it| it.peers == 0) && node.0.network != Network::Regtest {
            self.note(
                "network",
                Grade::Warning,
                "the node has no peers, so nothing would reach a miner",
            );
        }
        let warnings =
            self.step("wallet", async { wallet(&queue, &node, status?.keys).await }.await)?;
        warnings.iter().for_each(|text| self.note("coins", Grade::Warning, text));
        if let Some(cold) = &queue.settings.treasury.cold {
            self.step("cold", cold_storage(&node, cold).await)?;
        }
        self.payments(&queue, &node).await?;
        if !queue.settings.signer.command.is_empty() {
            self.step("signer", try_signer(&node, &queue.settings.signer).await)?;
        }
        self.fees(&queue).await
    }

    /// Something else that still pays from the wallet is what a cut-over must not overlook.
    async fn payments(&mut self, queue: &Queue, node: &Bitcoind) -> Option<()> {
        let count = match recent_payments(queue, node).await {
            Ok(count) => *self.recent_payments.insert(count),
            Err(error) => return self.step("payments", Err(error)),
        };
        let days = RECENT_SPENDING.as_secs() / 86_400;
        let (grade, detail) = match count {
            0 => (Grade::Ok, format!("none of the last {days} days is unexplained")),
            _ => (
                Grade::Warning,
                format!(
                    "{count} payment{} of the last {days} days that payoutd did not make, not dismissed, so nothing is swept automatically; \
                     stop what else pays from the wallet, then run `payoutd dismiss --before now`",
                    if count == 1 { "" } else { "s" }
                ),
            ),
        };
        self.note("payments", grade, detail);
        Some(())
    }

    async fn fees(&mut self, queue: &Queue) -> Option<()> {
        match daemon(queue).market().await.map(|market| market.rates(&queue.settings.policy().fees))
        {
            Ok(Ok(rates)) => self.note("fees", Grade::Ok, rates.normal),
            Ok(Err(why)) => self.note("fees", Grade::Warning, why),
            Err(error) => return self.step("fees", Err(error.into())),
        }
        Some(())
    }
}

async fn database(settings: Settings) -> Result<(Queue, String)> {
    let queue = Queue::open(settings).await?;
    if let Some(damage) = queue.store.damage().await? {
        bail!("it is damaged ({damage}); restore a backup");
    }
    // So that a mistyped path does not pass for the real database.
    let is_unused = queue.store.last_event().await? == 0;
    let detail =
        format!("{}{}", queue.settings.database, if is_unused { ", which is empty" } else { "" });
    Ok((queue, detail))
}

async fn reach(node: &Bitcoind) -> Result<((), String)> {
    let refused = node.refused_methods().await?.join(", ");
    ensure!(
        refused.is_empty(),
        "the node takes the login but refuses {refused}; add that to its rpcwhitelist"
    );
    Ok((
        (),
        format!("{}, which allows every call that is needed", printable(&node.version().await?)),
    ))
}

async fn wallet(queue: &Queue, node: &Bitcoind, keys: Keys) -> Result<(Vec<String>, String)> {
    let known = queue.store.wallet().await?;
    if let Some(own_script) = known.own_script {
        ensure!(node.owns(&own_script).await?, WrongWallet);
    }
    known.handed_out.check(&node.descriptors().await?)?;
    let signing = match keys {
        _ if !queue.settings.signer.command.is_empty() => "signer.command signs",
        Keys::Ready => "the node signs",
        Keys::Elsewhere => "watch-only, so sign with `payoutd psbt` or set signer.command",
        Keys::Locked => bail!(NodeError::WalletLocked),
    };
    let (change, holdings) = (node.change_type().await?, node.holdings().await?);
    let idle = holdings.idle_totals().into_iter().map(|total| format!("left alone: {total}"));
    let mismatch = node.suitable_change(&holdings).await?.filter(|&(usual, coins)| {
        coins > 0 && usual.script != change.script && usual.input_weight() < change.input_weight()
    });
    let mismatch = mismatch.map(|(usual, _)| {
        let [ours, theirs] = [change, usual].map(|kind| kind.input_weight().to_vbytes_ceil());
        format!(
            "change goes to {0}, which takes {ours} vB to spend, while most coins are {1} and take {theirs}; set node.change_type = \"{1}\"",
            change.script, usual.script
        )
    });
    let detail = format!("{} holds {}; {signing}", node.0.wallet, node.balance().await?);
    Ok((idle.chain(mismatch).collect(), detail))
}

async fn cold_storage(node: &Bitcoind, cold: &Cold) -> Result<((), String)> {
    let first = cold.scripts(0..1).pop().unwrap_or_default();
    let address = address_or_hex(&first, node.0.network);
    ensure!(
        node.confirms_cold(cold, &first).await?,
        "treasury.cold gives {address}, which is the hot wallet's own, or which the node derives differently; copy it from the cold wallet again"
    );
    Ok(((), format!("its first address is {address}; see that the cold wallet shows it too")))
}

/// Those that the database knows of, and those that no cycle has read yet.
async fn recent_payments(queue: &Queue, node: &Bitcoind) -> Result<usize> {
    let now = Timestamp::now();
    let listed = Vec::from_iter(node.payments_since(now - RECENT_SPENDING).await?);
    Ok(queue.store.recent_outside_payments(now).await?
        + queue.store.count_unrecorded(&listed).await?)
}

async fn try_signer(node: &Bitcoind, command: &Signer) -> Result<((), String)> {
    let count =
        (signer::trial(node, command).await).context("it was given a PSBT for a made-up coin")?;
    Ok(((), format!("it gave {count} for a made-up coin")))
}

pub async fn check(config: &Path, out: Out) -> Result<()> {
    let mut report = Report::default();
    report.ok = while_waiting("checking", report.run(config)).await.is_some();
    show(report, out)
}

pub fn settings_only(config: &Path, out: Out) -> Result<()> {
    let mut report = Report::default();
    report.ok = report.settings(config).is_some();
    show(report, out)
}

fn show(mut report: Report, out: Out) -> Result<()> {
    out.show(&report, |report| {
        let row = |check: &Check| {
            vec![check.result.to_string(), check.name.to_owned(), check.detail.replace('\n', " ")]
        };
        table(&["", "", ""], report.checks.iter().map(row))
    })?;
    match report.checks.pop() {
        Some(Check { name, detail, .. }) if !report.ok => {
            Err(Reported(format!("the {name} check failed: {detail}")).into())
        }
        _ => Ok(()),
    }
}
