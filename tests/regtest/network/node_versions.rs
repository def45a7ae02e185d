//! A proxy plays the releases after Core 31.

use serde_json::{Value, json};

use payoutd_testkit::*;

#[test]
fn a_node_with_two_estimators_is_asked_for_the_one_that_goes_by_blocks() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let proxy = rig.proxy();
    proxy.rule(|method, params| match method {
        "estimatesmartfee" if params[2]["fee_rate_estimator"] == "block_policy" => {
            Action::Reply(json!({"feerate": 0.00017, "blocks": 6}))
        }
        "estimatesmartfee" => Action::Reply(json!({"feerate": 0.000001, "blocks": 2})),
        _ => Action::Pass,
    });
    rig.pay("a", 10_000);
    rig.set("fees.bidding", "estimate").cycle();
    assert_eq!(rig.package_rate(&rig.show("a")["txid"]).floor(), 17.0);
}

#[test]
fn a_node_with_one_estimator_is_asked_for_that() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let estimate = sat(&rig.rpc("estimatesmartfee", json!([6]))["feerate"]) as f64 / 1000.0;
    rig.pay("a", 10_000);
    rig.set("fees.bidding", "estimate").cycle();
    assert!((estimate..estimate * 1.03).contains(&rig.package_rate(&rig.show("a")["txid"])));
}

#[test]
fn a_batch_is_bumped_on_a_node_that_has_dropped_vsize() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let proxy = rig.proxy();
    proxy.on("getmempoolentry", || {
        Action::Edit(Box::new(|entry: &mut Value| {
            if let Some(vsize) = entry.as_object_mut().and_then(|entry| entry.remove("vsize")) {
                entry["vsize_adjusted"] = vsize;
            }
        }))
    });
    rig.pay("a", 10_000);
    rig.cycle();
    rig.outbid(5, 30.0);
    rig.cycle();
    assert!(rig.package_rate(&rig.show("a")["txid"]) >= 30.0);
    rig.assert_paid_once();
}
