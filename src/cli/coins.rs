//! `coins`, `freeze` and `unfreeze`.

use anyhow::Result;

use super::context::actor;
use super::output::{Out, Reported, or_blank, table, warn, while_waiting};
use super::recovery::act_now;
use crate::ledger::FreezeReason;
use crate::model::{CoinName, Sat};
use crate::node::{ConfirmedCoin, Holdings, WhyIdle};
use crate::queue::phrases::counted;
use crate::queue::{CoinView, Freeze, Queue};

#[derive(clap::Args)]
pub struct FreezeArgs {
    /// A deposit's txid, for all that it pays to the wallet, or TXID:VOUT for one coin
    #[arg(value_name = "TXID[:VOUT]")]
    coin: CoinName,
    /// Why; only the CLI and admin tokens can read it
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
}

#[derive(clap::Args)]
pub struct UnfreezeArgs {
    #[command(flatten)]
    what: FreezeArgs,
    /// The one to lift, which must be named if there are several
    #[arg(long)]
    reason: Option<FreezeReason>,
}

pub async fn coins(queue: &Queue, out: Out) -> Result<()> {
    let (coins, holdings) = while_waiting("listing coins", queue.coins()).await?;
    out.show(&coins, |coins| {
        let listing = table(&["COIN", ">SAT", "TYPE", ">WEIGHT", ""], coins.iter().map(cells));
        format!("{listing}\n\n{}", totals(&holdings))
    })
}

fn cells(coin: &CoinView) -> Vec<String> {
    let state = coin.left_alone.map(WhyIdle::explained).or(coin.reserved.then_some("reserved"));
    let state = or_blank(state.or(coin.is_retired.then_some("of a retired descriptor")));
    vec![
        format!("{}:{}", coin.txid, coin.vout),
        coin.amount_sat.grouped(),
        or_blank(coin.kind),
        or_blank(coin.input_weight),
        coin.note.as_ref().map_or(state, |note| format!("frozen: {note}")),
    ]
}

fn totals(holdings: &Holdings) -> String {
    let (spendable, incoming) = (&holdings.spendable, holdings.incoming_total());
    let worth = |coins: &[&ConfirmedCoin]| coins.iter().map(|it| it.coin.value).sum::<Sat>();
    let all = Vec::from_iter(spendable);
    let retired: Vec<_> = spendable.iter().filter(|coin| coin.is_retired).collect();
    let mut lines = vec![format!("Confirmed coins: {}, worth {}.", all.len(), worth(&all))];
    lines.extend((!retired.is_empty()).then(|| {
        let count = counted(retired.len() as i64, "coin");
        format!("Still on retired descriptors: {} in {count}.", worth(&retired))
    }));
    lines.extend(holdings.idle_totals().iter().map(|total| format!("Left alone, {total}.")));
    lines.extend((incoming > Sat::ZERO).then(|| format!("Unconfirmed deposits: {incoming}.")));
    lines.join("\n")
}

/// It fails if a transaction that stands still spends the coin. The freeze is on record even so.
pub async fn freeze(queue: &Queue, args: FreezeArgs, out: Out) -> Result<()> {
    let mut answer = queue.freeze(args.coin, args.note, &actor()).await?;
    if answer.awaits_cycle() {
        act_now(queue, "replacing what spends it").await;
        answer = queue.freeze_answer(args.coin, answer.is_checked).await?;
    } else if answer.is_checked && !queue.is_daemon_running().await {
        // That locks it in the node. If it fails, the next cycle does.
        _ = super::recovery::read_wallet(queue).await;
    }
    show(&answer, out)?;
    let unkept =
        || Reported("the freeze is on record, but a transaction has spent the coin".to_owned());
    if answer.is_kept { Ok(()) } else { Err(unkept().into()) }
}

pub async fn unfreeze(queue: &Queue, args: UnfreezeArgs, out: Out) -> Result<()> {
    show(&queue.unfreeze(args.what.coin, args.reason, args.what.note, &actor()).await?, out)
}

fn show(answer: &Freeze, out: Out) -> Result<()> {
    if !answer.is_checked {
        warn(
            "the node could not be asked whether the wallet has that coin, so check it for a typo",
        );
    }
    out.show(answer, |Freeze { coin, frozen_for, spends, .. }| {
        let reasons: Vec<_> = frozen_for.iter().map(ToString::to_string).collect();
        let state = match reasons.is_empty() {
            true => "may be spent".to_owned(),
            false => format!("is frozen ({})", reasons.join(" and ")),
        };
        let spends = spends.iter().map(|spend| format!("\nOutput {}: {}.", spend.vout, spend.text));
        format!("{coin} {state}.{}", spends.collect::<String>())
    })
}
