//! Named conflicts, and where each leaves its payouts. `scene` explains the notation.

use super::scene::Scene;
use super::*;
use crate::model::PayoutState;

struct Case {
    name: &'static str,
    transactions: &'static [&'static str],
    /// For `p1`, `p2` and so on.
    payouts: &'static [&'static str],
}

const CASES: &[Case] = &[
    Case {
        name: "a fee bump stands for the batch",
        transactions: &["A1: a -> p1 change", "A2: a -> p1 change [mempool]"],
        payouts: &["sent by A2"],
    },
    Case {
        name: "the replaced version is mined",
        transactions: &["A1: a -> p1 change [mined]", "A2: a b -> p1 change"],
        payouts: &["confirmed by A1"],
    },
    Case {
        name: "a top-up loses to a version with change",
        transactions: &["A1: a -> p1 change [mined]", "A2: a -> p1 p2 change"],
        payouts: &["confirmed by A1", "goes on A1.change"],
    },
    Case {
        name: "a top-up loses to a change-free version",
        transactions: &["A1: a -> p1 [mined]", "A2: a b -> p1 p2 change"],
        payouts: &["confirmed by A1", "goes on b"],
    },
    Case {
        name: "two top-ups lose, and go together on the coin that both spend",
        transactions: &["A1: a -> p1 [mined]", "A2: a b -> p1 p3", "A3: a b c -> p1 p2 p3"],
        payouts: &["confirmed by A1", "goes on b and may use c", "goes on b and may use c"],
    },
    Case {
        name: "a top-up that added no coin loses to a change-free version",
        transactions: &["A1: a -> p1 [mined]", "A2: a -> p1 p2"],
        payouts: &["confirmed by A1", "waits"],
    },
    Case {
        name: "a coin that only the newer carrier spends does not rule out the older",
        transactions: &["A1: a -> p1 [mined]", "A2: a -> p1 p2", "A3: a b -> p1 p2"],
        payouts: &["confirmed by A1", "waits"],
    },
    Case {
        name: "the added coin is spent by hand",
        transactions: &["A1: a -> p1 [mined]", "A2: a b -> p1 p2", "hand: b -> other [mempool]"],
        payouts: &["confirmed by A1", "waits"],
    },
    Case {
        name: "the newcomer has gone on the added coin",
        transactions: &["A1: a -> p1 [mined]", "A2: a b -> p1 p2", "B1: b -> p2 [mempool]"],
        payouts: &["confirmed by A1", "sent by B1"],
    },
    Case {
        name: "a reorg brings the top-up back after the newcomer went",
        transactions: &["A1: a -> p1", "A2: a b -> p1 p2 [mined]", "B1: b -> p2"],
        payouts: &["confirmed by A2", "confirmed by A2"],
    },
    Case {
        name: "the winner is final, so the newcomer is queued again",
        transactions: &["A1: a -> p1 [final]", "A2: a -> p1 p2"],
        payouts: &["confirmed by A1", "queued"],
    },
    Case {
        name: "the winner's change is spent by hand",
        transactions: &[
            "A1: a -> p1 change [mined]",
            "A2: a -> p1 p2 change",
            "hand: A1.change -> other [mempool]",
        ],
        payouts: &["confirmed by A1", "waits"],
    },
    Case {
        name: "a hand payment takes a coin",
        transactions: &["A1: a b -> p1 change", "hand: a -> other [mined]"],
        payouts: &["waits"],
    },
    Case {
        name: "a hand payment has taken a coin for good",
        transactions: &["A1: a b -> p1 change", "hand: a -> other [final]"],
        payouts: &["queued"],
    },
    Case {
        name: "a hand payment takes a coin and pays one of two payouts",
        transactions: &["A1: a -> p1 p2 change", "hand: a -> p2 change [mined]"],
        payouts: &["waits", "confirmed by hand"],
    },
    Case {
        name: "a miner changes the txid, which orphans the child",
        transactions: &[
            "A1: a -> p1 change",
            "B1: A1.change -> p2",
            "variant: a -> p1 change [final]",
        ],
        payouts: &["confirmed by variant", "queued"],
    },
    Case {
        name: "a child follows on the version of its parent that won",
        transactions: &["A1: a -> p1 change [mined]", "A2: a -> p1 change", "B1: A2.change -> p2"],
        payouts: &["confirmed by A1", "goes on A1.change"],
    },
    Case {
        name: "an equal output that conflicts with nothing is not taken for the payment",
        transactions: &["A1: a -> p1 change [mempool]", "hand: b -> p1 [mined]"],
        payouts: &["sent by A1"],
    },
];

fn describe(scene: &Scene, payout: &PayoutRecord) -> String {
    let is_its = |task: &Task| task.pay.iter().any(|it| it.payee == payout.payee);
    if let Some(Task { spend, spare, .. }) = scene.ledger.left_out().into_iter().find(is_its) {
        let key = || [payout.payee.key].into_iter();
        assert!(scene.ledger.may_carry(&spend, key()) && !scene.ledger.may_carry(&[], key()));
        let spare = spare.iter().map(|&coin| format!(" and may use {}", scene.coin_name(coin)));
        return format!("goes on {}{}", scene.coin_name(spend[0]), String::from_iter(spare));
    }
    match (payout.status.state(), payout.status.txid()) {
        (state, Some(txid)) => format!("{state} by {}", scene.name_of(txid)),
        (PayoutState::Sent, None) => "waits".to_owned(),
        (state, None) => state.to_string(),
    }
}

#[test]
fn each_conflict_leaves_its_payouts_where_the_table_says() {
    for Case { name, transactions, payouts } in CASES {
        let scene = Scene::new(transactions);
        let found = scene.ledger.payouts.values().map(|payout| describe(&scene, payout));
        assert_eq!(found.collect::<Vec<_>>(), *payouts, "{name}");
    }
}

#[test]
fn later_payouts_keep_a_fee_bump_back_unless_it_drops_a_frozen_coin() {
    let lines =
        ["A1: a b -> p1 change [mempool]", "A2: a -> p1 change", "B1: A1.change -> p2 [mempool]"];
    let withheld_for =
        |it: &Ledger| it.withheld_for(&it.pending_batch(&it.batches[&BatchId(1)]).unwrap());
    let Scene { mut ledger, .. } = Scene::new(&lines);
    assert!(withheld_for(&ledger) == Some(Dependant::LaterPayouts));
    let dropped = ledger.graph.entry(TxKey(0)).inputs().nth(1).unwrap();
    ledger.freezes.0.insert((dropped.into(), FreezeReason::Manual), true);
    assert!(withheld_for(&ledger).is_none());
}

#[test]
fn a_frozen_coin_is_not_spent_against_a_version_that_it_cannot_rule_out() {
    let Scene { mut ledger, .. } = Scene::new(&["A1: a -> p1 change", "A2: b c -> p2 [mempool]"]);
    ledger.payouts.values_mut().for_each(|it| it.is_automatic = true);
    let [clean, frozen] = Vec::from_iter(ledger.graph.entry(TxKey(1)).inputs())[..] else {
        panic!()
    };
    ledger.freezes.0.insert((frozen.into(), FreezeReason::Manual), true);
    let task = ledger.pending_batch(&ledger.batches[&BatchId(1)]).unwrap().task;
    assert_eq!((task.purpose, task.spend), (Purpose::DropFrozen, vec![clean]));
}
