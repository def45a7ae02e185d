//! The commands that add payouts and decide on them.

use anyhow::Result;
use clap::Args;

use super::context::actor;
use super::output::Out;
use crate::model::Priority;
use crate::queue::Queue;
use crate::store::{Decision, PayoutView};

#[derive(Args)]
pub struct PayArgs {
    /// Your own id for it; giving it again never pays again
    #[arg(long)]
    id: String,
    /// An address or a bitcoin: URI
    address: String,
    /// With its unit: 15000sat, 0.01btc
    #[arg(allow_hyphen_values = true)]
    amount: String,
    #[arg(long, default_value = "normal")]
    priority: Priority,
}

fn describe(payout: &PayoutView) -> String {
    let reason =
        payout.reason.as_ref().map(|reason| format!(" Note: {reason}.")).unwrap_or_default();
    format!(
        "Payout {} is {}: {} to {}.{reason}",
        payout.id, payout.state, payout.amount_sat, payout.address
    )
}

pub async fn pay(queue: &Queue, args: PayArgs, out: Out) -> Result<()> {
    let payout = queue.new_payout(&args.id, &args.address, args.amount.parse()?, args.priority)?;
    for answer in queue.submit(&[queue.submission(vec![payout], actor())]).await? {
        for (payout, is_new) in answer? {
            out.show(&payout, |payout| {
                describe(payout) + if is_new { "" } else { " It was known already." }
            })?;
        }
    }
    Ok(())
}

pub async fn decide(queue: &Queue, id: &str, decision: Decision, out: Out) -> Result<()> {
    out.show(&queue.decide(id, decision, &actor()).await?, describe)
}
