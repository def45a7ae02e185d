//! A dismissal is a fixed set of transactions.

use super::*;

fn txids(list: &Value) -> Vec<&str> {
    items(list).iter().map(|one| text(&one["txid"])).collect()
}

#[test]
fn history_is_dismissed_without_what_may_have_paid_a_known_payout() {
    let mut rig = Rig::at_defaults(&[1_000_000; 5]);
    rig.json("check");
    rig.json("pause");
    let [regular, restored] = [(); 2].map(|()| rig.recipient("legacy"));
    let old = send(&rig, &regular, 30_000);
    let forgotten = send(&rig, &restored, 40_000);
    rig.pay_to("regular", &regular, 10_000);
    rig.pay_to("restored", &restored, 40_000);
    // This block's time is ahead of the clock, and no cycle has seen it.
    let ahead = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 600;
    rig.rpc("setmocktime", json!([ahead]));
    let mirrored = rig.pay("mirrored", 20_000);
    let in_part = send(&rig, &mirrored, 15_000);
    rig.mine(1);
    let pending = send(&rig, &address(1), 7000);

    let shown = rig.json("dismiss --before now --dry-run");
    assert_eq!(rig.count("blocked"), 3);
    let answer = rig.json("dismiss --before now --note cut-over");
    assert_eq!(shown, answer);
    assert_eq!((txids(&answer["dismissed"]), int(&answer["released"])), (vec![&*old], 1));
    assert_eq!(txids(&answer["kept"]), [&in_part, &forgotten, &pending]);
    assert_eq!(
        [&answer["kept"][0]["payout_id"], &answer["kept"][2]["why"]],
        ["mirrored", "unconfirmed"]
    );
    assert_says(&rig.events("audit.dismissed")[0]["note"], "cut-over");
    assert_says(rig.shows("dismiss --before now"), "may have paid payout restored");
    assert_eq!(rig.json(&format!("dismiss {}", &in_part[..8]))["released"], 1);
    assert_eq!(rig.state("restored"), "blocked");
}

#[test]
fn history_is_dismissed_on_postgres() {
    on_postgres(history_is_dismissed_without_what_may_have_paid_a_known_payout);
}

#[test]
fn a_later_payment_in_a_block_that_claims_an_earlier_time_is_not_covered() {
    let mut rig = Rig::at_defaults(&[1_000_000; 2]);
    rig.cycle();
    rig.json("dismiss --before now");
    let behind = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() - 600;
    rig.rpc("setmocktime", json!([behind]));
    let address = rig.pay("a", 50_000);
    send(&rig, &address, 50_000);
    rig.mine(1);
    rig.cycle();
    assert_eq!((rig.state("a"), total(&rig, &address)), ("blocked".to_owned(), 50_000));
}

#[test]
fn the_daily_cap_counts_what_was_dismissed() {
    let mut rig = Rig::at_defaults(&[1_000_000; 2]);
    rig.set("controls.daily_cap", "100000sat").cycle();
    let txid = send(&rig, &address(1), 80_000);
    rig.json(&format!("dismiss {txid}"));
    rig.pay("a", 30_000);
    rig.cycle();
    assert_says(&rig.show("a")["reason"], "24-hour cap");
}
