//! `coins`: what the wallet holds.

use std::cmp::Reverse;

use anyhow::Result;
use bitcoin::Txid;
use serde::Serialize;

use super::output::{Out, or_blank, table, while_waiting};
use crate::model::{Sat, ScriptKind};
use crate::node::{Bitcoind, ConfirmedCoin, Holdings, IdleCoin, WhyIdle};
use crate::queue::Queue;

#[derive(Serialize)]
struct Shown {
    txid: Txid,
    vout: u32,
    amount_sat: Sat,
    #[serde(rename = "type")]
    kind: Option<ScriptKind>,
    input_weight: Option<u64>,
    reserved: bool,
    left_alone: Option<WhyIdle>,
}

pub async fn coins(queue: &Queue, out: Out) -> Result<()> {
    let node = Bitcoind(queue.settings.node.clone());
    let mut holdings = while_waiting("listing coins", node.holdings()).await?;
    queue.store.drop_spent(&mut holdings.left_alone).await?;
    let reserved = queue.store.reserved().await?;
    let spendable = holdings.spendable.iter().map(|ConfirmedCoin { coin, .. }| Shown {
        txid: coin.outpoint.txid,
        vout: coin.outpoint.vout,
        amount_sat: coin.value,
        kind: Some(coin.kind.script),
        input_weight: Some(coin.kind.input_weight().to_wu()),
        reserved: reserved.contains(&coin.outpoint),
        left_alone: None,
    });
    let idle = holdings.left_alone.iter().map(|&IdleCoin { outpoint, value, why }| Shown {
        txid: outpoint.txid,
        vout: outpoint.vout,
        amount_sat: value,
        kind: None,
        input_weight: None,
        reserved: reserved.contains(&outpoint),
        left_alone: Some(why),
    });
    let mut coins: Vec<Shown> = spendable.chain(idle).collect();
    coins.sort_by_key(|coin| (coin.left_alone, Reverse(coin.amount_sat), coin.txid, coin.vout));
    out.show(&coins, |coins| {
        let listing = table(&["COIN", ">SAT", "TYPE", ">WEIGHT", ""], coins.iter().map(cells));
        format!("{listing}\n\n{}", totals(&holdings))
    })
}

fn cells(coin: &Shown) -> Vec<String> {
    let note = coin.left_alone.map(WhyIdle::explained).or(coin.reserved.then_some("reserved"));
    vec![
        format!("{}:{}", coin.txid, coin.vout),
        coin.amount_sat.grouped(),
        or_blank(coin.kind),
        or_blank(coin.input_weight),
        or_blank(note),
    ]
}

fn totals(holdings: &Holdings) -> String {
    let Holdings { spendable, incoming, .. } = holdings;
    let worth: Sat = spendable.iter().map(|confirmed| confirmed.coin.value).sum();
    let mut lines = vec![format!("Confirmed coins: {}, worth {worth}.", spendable.len())];
    lines.extend(holdings.idle_totals().iter().map(|total| format!("Left alone, {total}.")));
    lines.extend((*incoming > Sat::ZERO).then(|| format!("Unconfirmed deposits: {incoming}.")));
    lines.join("\n")
}
