//! How long planning takes.

use serde_json::json;

use crate::data::{COINS, Instance, Instances, PAYOUTS, Totals, unsigned};
use crate::lifetime::{BASELINE_NODE, outputs};
use crate::support::{Rig, address};
use crate::{heading, median, seconds};

pub fn round(source: &Instances) {
    let instance = &source.load_full()[..1];
    let mut rig = Rig::new(&[]);
    rig.restart_node(BASELINE_NODE);
    rig.fund(&unsigned(&instance[0].coins));
    heading("γ | M | fundrawtransaction, ms | leverage, times faster | regroup, times faster");
    for (rate, size) in
        [5, 22, 200].into_iter().flat_map(|rate| [2, 5, 10, 50].map(|size| (rate, size)))
    {
        let fund = |batch: &[i64]| {
            let raw = rig.rpc("createrawtransaction", json!([[], outputs(batch, address)]));
            seconds(|| {
                _ = rig.rpc(
                    "fundrawtransaction",
                    json!([raw, {"fee_rate": rate, "change_type": "legacy"}]),
                )
            })
        };
        let node = median(instance[0].payouts.chunks(size).take(5).map(fund).collect());
        let ours = |strategy| {
            let options =
                format!("--fee-rate {rate} --batch-size {size} --rounds 5 --strategy {strategy}");
            let runs = (0..5).map(|_| Totals::simulate(instance, &options));
            median(
                runs.map(|totals| totals.sum("/planning_micros") / 1e6 / totals.rounds()).collect(),
            )
        };
        println!(
            "| {rate} | {size} | {:.0} | {:.0} | {:.0} |",
            node * 1000.0,
            node / ours("leverage"),
            node / ours("regroup")
        );
    }
}

pub fn scaling() {
    heading("Strategy | M | 2,500 payouts from 25,000 coins, ms | Ten times each, times as long");
    for (strategy, size) in [("knapsack", 10), ("leverage", 10), ("leverage", 50), ("regroup", 10)]
    {
        let [small, large] = [2500, 25_000].map(|count| {
            let instance =
                [Instance { coins: COINS.draw(10 * count, 1), payouts: PAYOUTS.draw(count, 2) }];
            let options = format!("--fee-rate 22 --batch-size {size} --strategy {strategy}");
            median(
                (0..3)
                    .map(|_| Totals::simulate(&instance, &options).sum("/planning_micros"))
                    .collect(),
            )
        });
        println!("| {strategy} | {size} | {:.1} | {:.1} |", small / 1000.0, large / small);
    }
}
