//! The commands that add payouts and decide on them.

use anyhow::Result;
use clap::{ArgGroup, Args};
use serde_json::Value;

use super::context::actor;
use super::output::{Out, listing, note};
use super::recovery::{act_now, read_wallet};
use crate::ledger::BlockReason;
use crate::model::{MetadataField, PayoutState, Priority, Sat, Timestamp};
use crate::queue::phrases::{counted, relative};
use crate::queue::{Queue, QueueError};
use crate::store::{Decision, PayoutView};

pub const NO_DAEMON: &str =
    "No daemon is running, so nothing is paid until `systemctl start payoutd` or `payoutd run`.";

#[derive(Args)]
pub struct PayArgs {
    /// Your own id for it; giving it again never pays again
    #[arg(long)]
    id: String,
    /// An address or a bitcoin: URI
    address: String,
    /// With its unit: 15000sat, 0.01btc. It may be left out if the URI has it
    #[arg(allow_hyphen_values = true)]
    amount: Option<String>,
    /// How soon it must be paid
    #[arg(long, default_value = "normal")]
    priority: Priority,
    /// Take its share of the fee out of its amount
    #[arg(long)]
    subtract_fee: bool,
    /// Your own JSON object, which comes back in lists, events and the export
    #[arg(long, value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<Value>(text))]
    metadata: Option<Value>,
}

#[derive(Args)]
#[command(group = ArgGroup::new("decision").required(true))]
pub struct ResolveArgs {
    /// The payout's id
    #[arg(required_unless_present = "all")]
    id: Option<String>,
    /// In its place, every payout that is blocked for this reason
    #[arg(long, value_name = "REASON", conflicts_with_all = ["id", "reason", "txid"])]
    all: Option<BlockReason>,
    /// The transaction that blocks it was its payment
    #[arg(long, group = "decision")]
    paid: bool,
    /// It is still owed, so pay it
    #[arg(long, group = "decision")]
    release: bool,
    /// It was not paid, and is no longer wanted
    #[arg(long, group = "decision")]
    cancel: bool,
    /// With --release: the reason to lift, which must be named if there are several
    #[arg(long, conflicts_with_all = ["paid", "cancel"])]
    reason: Option<BlockReason>,
    /// With --paid: the transaction that paid it, where several could have
    #[arg(long, conflicts_with_all = ["release", "cancel"])]
    txid: Option<bitcoin::Txid>,
    /// With --txid: which of its outputs; the default is the nearest in amount
    #[arg(long, requires = "txid")]
    vout: Option<u32>,
}

#[derive(Args)]
pub struct TransferArgs {
    /// Your own id for it; giving it again never transfers again
    #[arg(long)]
    id: String,
    /// With its unit: 15000sat, 0.01btc
    #[arg(allow_hyphen_values = true, required_unless_present = "all")]
    amount: Option<String>,
    /// In a pause, move all that is not frozen, at a bid for the next block
    #[arg(long, conflicts_with = "amount")]
    all: bool,
}

#[derive(Args)]
#[command(group = ArgGroup::new("which").required(true))]
pub struct BlockArgs {
    /// The payout's id
    #[arg(group = "which")]
    id: Option<String>,
    /// All that have this in their metadata and are in no block: customer=42
    #[arg(long, group = "which", value_name = "FIELD=VALUE")]
    metadata: Option<MetadataField>,
    /// Why; only the CLI and admin tokens can read it
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
}

impl ResolveArgs {
    fn decision(&self) -> Decision {
        match self {
            Self { paid: true, txid, vout, .. } => Decision::mark_paid(*txid, *vout),
            Self { cancel: true, .. } => Decision::ReleaseAndCancel,
            Self { reason, all, .. } => Decision::release(reason.or(*all)),
        }
    }
}

fn describe(payout: &PayoutView) -> String {
    let PayoutView { id, state, amount_sat, address, .. } = payout;
    let less = if payout.subtract_fee { ", less its share of the fee," } else { "" };
    let outlook = match (&payout.reason, payout.expected_at) {
        (Some(reason), _) => format!(" Note: {reason}."),
        (None, Some(expected)) => {
            let tense = if expected > Timestamp::now() { "is" } else { "was" };
            format!(" Its confirmation {tense} expected {}.", relative(expected))
        }
        (None, None) => String::new(),
    };
    let kind = if payout.is_transfer { "Transfer" } else { "Payout" };
    format!("{kind} {id} is {state}: {amount_sat}{less} to {address}.{outlook}")
}

pub async fn pay(queue: &Queue, args: PayArgs, out: Out) -> Result<()> {
    let amount: Option<Sat> = args.amount.map(|amount| amount.parse()).transpose()?;
    let payout = queue.new_payout(&args.id, &args.address, amount, args.priority)?;
    let payout =
        payout.with(args.subtract_fee, args.metadata.as_ref()).map_err(QueueError::from)?;
    for answer in queue.submit(&[queue.submission(vec![payout], actor())]).await? {
        for (payout, is_new) in answer? {
            show_queued(queue, &payout, is_new, out).await?;
        }
    }
    Ok(())
}

pub async fn transfer(queue: &Queue, args: TransferArgs, out: Out) -> Result<()> {
    let amount = args.amount.map(|amount| amount.parse()).transpose()?;
    let (transfer, is_new) = queue.transfer(&args.id, amount, &actor()).await?;
    if !args.all {
        return show_queued(queue, &transfer, is_new, out).await;
    }
    act_now(queue, "moving the funds").await;
    out.show(&queue.whole_transfer(&transfer.id).await?, |whole| {
        let parts = whole.parts.iter().flatten().map(describe);
        let left = match whole.left.as_deref() {
            None => vec!["The node did not say what is left; run `payoutd coins`.".to_owned()],
            Some([]) => vec!["No other confirmed coin is left.".to_owned()],
            Some(left) => Vec::from_iter(left.iter().map(|it| {
                format!(
                    "Left: {} in {}, {}.",
                    it.amount_sat,
                    counted(it.coins as i64, "coin"),
                    it.why
                )
            })),
        };
        parts.chain(left).collect::<Vec<_>>().join("\n")
    })
}

async fn show_queued(queue: &Queue, payout: &PayoutView, is_new: bool, out: Out) -> Result<()> {
    out.show(payout, |payout| {
        describe(payout) + if is_new { "" } else { " It was known already." }
    })?;
    if payout.state == PayoutState::Queued && !queue.is_daemon_running().await {
        note(NO_DAEMON);
    }
    Ok(())
}

pub async fn block(queue: &Queue, args: BlockArgs, out: Out) -> Result<()> {
    let blocked = match args.metadata {
        Some(field) => {
            let blocked = queue.block_all(field, args.note, &actor()).await?;
            out.show(&blocked, |all| {
                format!("Blocked {}.\n{}", counted(all.len() as i64, "payout"), listing(all))
            })?;
            blocked
        }
        None => {
            let id = queue.id_meant(&args.id.unwrap_or_default()).await?;
            let payout = queue.block(&id, args.note, &actor()).await?;
            out.show(&payout, describe)?;
            vec![payout]
        }
    };
    let signed = queue.store.count_signed(&Vec::from_iter(blocked.iter().map(|it| it.seq))).await?;
    if signed > 0 {
        act_now(queue, "replacing its batch").await;
        note(&format!(
            "Signed already: {signed}. Each can still be paid until the replacement of its batch is final; `payoutd status` says if that is held up."
        ));
    }
    Ok(())
}

pub async fn resolve(queue: &Queue, args: ResolveArgs, out: Out) -> Result<()> {
    let decision = args.decision();
    let Some(reason) = args.all else {
        return decide(queue, &args.id.unwrap_or_default(), decision, out).await;
    };
    if decision.is_cancelling() && !queue.is_daemon_running().await {
        _ = read_wallet(queue).await;
    }
    let (mut decided, mut refused) = (Vec::new(), Vec::new());
    for (id, refusal) in queue.decide_all(reason, decision, &actor()).await? {
        match refusal {
            None => decided.push(id),
            Some(refusal) => refused.push(refusal.to_string()),
        }
    }
    out.show(&serde_json::json!({"decided": decided, "refused": refused}), |_| {
        let count = format!(
            "Decided on {}. Refused: {}.",
            counted(decided.len() as i64, "payout"),
            refused.len()
        );
        [&[count], &refused[..]].concat().join("\n")
    })?;
    match refused.len() {
        0 => Ok(()),
        count => Err(super::output::Reported(format!("payouts that stay blocked: {count}")).into()),
    }
}

pub async fn decide(queue: &Queue, id: &str, decision: Decision, out: Out) -> Result<()> {
    let id = &queue.id_meant(id).await?;
    if decision.is_cancelling() && !queue.is_daemon_running().await {
        queue.payout(id).await?;
        // If this fails, the ledger says whether the payout can be cancelled without it.
        _ = read_wallet(queue).await;
    }
    out.show(&queue.decide(id, decision, &actor()).await?, describe)
}
