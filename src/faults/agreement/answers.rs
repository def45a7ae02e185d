//! All that a node says about its wallet, in terms that do not depend on keys or on the time.

use bitcoin::{BlockHash, Transaction, Txid};

use crate::node::{Changes, Node};
use crate::plan::transaction::spends;

/// Changes are those since `tip`.
pub async fn describe(node: &impl Node, tip: BlockHash, made: &[Transaction]) -> String {
    let changes = node.changes(tip).await.unwrap();
    let Changes { unlisted, removed, settled, checkpoints, .. } = &changes;
    let mut lines = vec![
        describe_coins(node).await,
        format!("unlisted {unlisted:?}, removed {removed}, settled {settled}"),
        format!(
            "{} witnesses, old tip stands {:?}",
            checkpoints.0.len(),
            node.is_in_chain(tip).await
        ),
        describe_history(node, made).await,
    ];
    for (number, transaction) in made.iter().enumerate() {
        lines
            .push(format!("{number}: {}", describe_transaction(node, &changes, transaction).await));
    }
    lines.join("\n")
}

async fn describe_coins(node: &impl Node) -> String {
    let holdings = node.holdings().await.unwrap();
    let mut coins: Vec<_> =
        holdings.spendable.iter().map(|it| (it.coin.value.0, it.confirmations)).collect();
    coins.sort_unstable();
    let (balance, count) =
        (node.balance().await.unwrap(), node.status().await.unwrap().mark.transactions);
    format!(
        "coins {coins:?}, incoming {}, balance {balance}, transactions {count}",
        holdings.incoming_total()
    )
}

async fn describe_history(node: &impl Node, made: &[Transaction]) -> String {
    let number = |txid: Txid| made.iter().position(|it| it.compute_txid() == txid);
    let (mut start, mut sends) = (Some(0), Vec::new());
    while let Some(first) = start {
        let page = node.history_page(first).await.unwrap();
        sends.extend(
            page.sends
                .iter()
                .map(|it| (number(it.txid), it.vout, it.amount.0, it.fee.0, it.confirmations)),
        );
        start = page.next;
    }
    sends.sort_unstable();
    format!("history {sends:?}")
}

async fn describe_transaction(
    node: &impl Node,
    changes: &Changes,
    transaction: &Transaction,
) -> String {
    let txid = transaction.compute_txid();
    let found = node.transaction(txid).await.unwrap();
    let found = found.map(|it| (it.confirmations, it.fee.0, it.own_vouts, it.conflicts.len()));
    let sighting = changes.sightings.iter().find(|sighting| sighting.txid == txid);
    let listed = sighting.map(|sighting| sighting.mined.is_some());
    let spenders = node.mempool_spenders(&Vec::from_iter(spends(transaction))).await.unwrap();
    let relatives = node.relatives(txid).await.unwrap().map(|relatives| {
        let mut below: Vec<_> = relatives
            .descendants
            .iter()
            .map(|(_, own, all, _)| (all.count, all.fee.0, own.fee.0))
            .collect();
        below.sort_unstable();
        (relatives.ancestors.count, below)
    });
    format!(
        "{found:?}, listed {listed:?}, in the mempool {}, relatives {relatives:?}",
        spenders.contains(&txid)
    )
}
