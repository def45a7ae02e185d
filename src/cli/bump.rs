//! `bump`: asks for a fee bump now, and says what came of it.

use anyhow::{Context, Result};
use serde::Serialize;

use super::context::actor;
use super::output::{Out, note, or_blank};
use super::run::until_answered;
use crate::model::{BatchId, FeeRate, quoted};
use crate::queue::{BumpOutcome, Bumped, Matched, Queue};

#[derive(clap::Args)]
pub struct BumpArgs {
    /// A payout's id, or else a txid (eight digits are enough), or else a batch's number
    target: String,
    /// Take TARGET as a batch's number, even if a payout has that id
    #[arg(long)]
    batch: bool,
    /// In sat/vB; the default is the going rate, or the smallest bump if that is higher
    #[arg(long, value_name = "RATE")]
    fee_rate: Option<FeeRate>,
}

#[derive(Serialize)]
struct Shown {
    #[serde(flatten)]
    bumped: Bumped,
    matched: Matched,
}

pub async fn bump(queue: &Queue, args: BumpArgs, out: Out) -> Result<()> {
    let name = quoted(&args.target);
    let (id, matched) = match args.batch {
        true => {
            let number = args.target.parse().ok();
            (
                BatchId(number.with_context(|| format!("{name} is no batch's number"))?),
                Matched::Batch,
            )
        }
        false => queue.batch_meant(&args.target).await?,
    };
    let taken = match matched {
        Matched::Payout if args.target.parse::<i64>().is_ok() => {
            format!("Took {name} as a payout, which is in batch {id}; --batch takes it as a batch.")
        }
        Matched::Payout => format!("Took {name} as a payout, which is in batch {id}."),
        Matched::Txid => format!("Took {name} as a txid of batch {id}."),
        Matched::Batch => format!("Took {name} as a batch's number."),
    };
    let bumped = raise(queue, id, args.fee_rate).await.inspect_err(|_| note(&taken))?;
    out.show(&Shown { bumped, matched }, |shown| {
        format!("{taken}\n{}", describe(id, &shown.bumped))
    })
}

async fn raise(queue: &Queue, id: BatchId, rate: Option<FeeRate>) -> Result<Bumped> {
    let before = queue.batch(id).await?;
    queue.order_bump(id, rate, &actor()).await?;
    let time_limit = queue.settings.node.timeout * 2;
    until_answered(queue, "bumping", time_limit, || queue.is_bump_answered(id)).await?;
    Ok(queue.bumped(&before).await?)
}

fn describe(id: BatchId, Bumped { batch, outcome, previous_fee_sat }: &Bumped) -> String {
    let pays =
        format!("{}{}", batch.fee_sat, or_blank(batch.fee_rate.map(|it| format!(" ({it})"))));
    let (payer, txid) = (batch.id, or_blank(batch.txid.as_ref()));
    let note = or_blank(batch.reason.as_ref().map(|reason| format!(" Note: {reason}.")));
    match outcome {
        BumpOutcome::Replaced => {
            format!("Batch {id} now pays {pays}, up from {previous_fee_sat}, as {txid}.{note}")
        }
        BumpOutcome::Child => format!(
            "Batch {id} stays as it is. Batch {payer} spends its change and now pays {pays} for both, as {txid}.{note}"
        ),
        BumpOutcome::AwaitsSignature => format!(
            "A PSBT with the higher fee now waits for its signatures; run `payoutd psbt export {payer}`."
        ),
    }
}
