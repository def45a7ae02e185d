//! `coins`: what the wallet holds.

use anyhow::Result;
use bitcoin::Txid;
use serde::Serialize;

use super::output::{Out, or_blank, table, while_waiting};
use crate::model::{Sat, ScriptKind};
use crate::node::{Bitcoind, Node};
use crate::queue::Queue;

pub async fn coins(queue: &Queue, out: Out) -> Result<()> {
    #[derive(Serialize)]
    struct Shown {
        txid: Txid,
        vout: u32,
        amount_sat: Sat,
        #[serde(rename = "type")]
        kind: ScriptKind,
        reserved: bool,
    }
    let node = Bitcoind(queue.settings.node.clone());
    let mut coins = while_waiting("listing coins", node.coins()).await?;
    coins.sort_by_key(|coin| (std::cmp::Reverse(coin.value), coin.outpoint));
    let reserved = queue.store.reserved().await?;
    let show = |coin: &crate::model::WalletCoin| Shown {
        txid: coin.outpoint.txid,
        vout: coin.outpoint.vout,
        amount_sat: coin.value,
        kind: coin.kind.script,
        reserved: reserved.contains(&coin.outpoint),
    };
    out.show(&coins.iter().map(show).collect::<Vec<_>>(), |coins| {
        let row = |coin: &Shown| {
            let note = or_blank(coin.reserved.then_some("reserved"));
            vec![
                format!("{}:{}", coin.txid, coin.vout),
                coin.amount_sat.grouped(),
                coin.kind.to_string(),
                note,
            ]
        };
        let total: Sat = coins.iter().map(|coin| coin.amount_sat).sum();
        format!(
            "{}\n\nConfirmed coins: {}, worth {total}.",
            table(&["COIN", ">SAT", "TYPE", ""], coins.iter().map(row)),
            coins.len()
        )
    })
}
