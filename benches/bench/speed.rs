//! How long planning takes.

use serde_json::json;

use crate::data::{COINS, Instance, Instances, PAYOUTS, Totals, unsigned};
use crate::lifetime::{BASELINE_NODE, outputs};
use crate::{heading, median, seconds};
use payoutd_testkit::{Rig, address};

pub fn round(source: &Instances) {
    let instance = &source.load_full()[..1];
    // By default the node selects a second time, to see whether grouping by address is as cheap.
    let nodes = [&[], BASELINE_NODE].map(|options| {
        let mut rig = Rig::at_fixed_rate(&[]);
        rig.restart_node(options);
        rig.fund(&unsigned(&instance[0].coins));
        rig
    });
    heading(
        "γ | M | fundrawtransaction, ms | With -maxapsfee=-1 | leverage, times faster than each | regroup",
    );
    for (rate, size) in
        [5, 22, 200].into_iter().flat_map(|rate| [2, 5, 10, 50].map(|size| (rate, size)))
    {
        let [usual, single] = nodes.each_ref().map(|rig| {
            let fund = |batch: &[i64]| {
                let raw = rig.rpc("createrawtransaction", json!([[], outputs(batch, address)]));
                let params = json!([raw, {"fee_rate": rate, "change_type": "legacy"}]);
                seconds(|| _ = rig.rpc("fundrawtransaction", params)) * 1000.0
            };
            median(instance[0].payouts.chunks(size).take(5).map(fund).collect())
        });
        let [leverage, regroup] = ["leverage", "regroup"].map(|strategy| {
            let options =
                format!("--fee-rate {rate} --batch-size {size} --rounds 5 --strategy {strategy}");
            let runs = (0..5).map(|_| Totals::simulate(instance, &options));
            let millis = runs.map(|run| run.sum("/planning_micros") / 1000.0 / run.rounds());
            let ours = median(millis.collect());
            format!("{:.0}, {:.0}", usual / ours, single / ours)
        });
        println!("| {rate} | {size} | {usual:.0} | {single:.0} | {leverage} | {regroup} |");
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
