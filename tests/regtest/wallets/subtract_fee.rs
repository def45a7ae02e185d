//! Recipients who bear their share of the fee.

use super::*;

fn pay_less_fee(rig: &Rig, id: &str, sat: i64) -> String {
    let address = rig.recipient("legacy");
    rig.json(&format!("pay --id {id} --subtract-fee {address} {sat}sat"));
    address
}

#[test]
fn a_whole_balance_is_paid_out() {
    // The fee is checked against the rate.
    let mut rig = Rig::at_fixed_rate(&[1_000_000, 2_000_000]);
    let address = pay_less_fee(&rig, "all", 3_000_000);
    rig.cycle();
    assert_pays(&rig, 10, "the whole balance");
    let fee = rig.fee(rig.pending().compute_txid());
    rig.owed.push((address, 3_000_000 - fee));
    rig.assert_paid_once();
    assert_eq!(rig.show("all")["received_sat"], 3_000_000 - fee);
    assert_eq!(rig.json("coins"), json!([]));
}

#[test]
fn the_wallet_bears_a_fee_bump_and_the_books_add_up() {
    // The fee is checked against the rate.
    let mut rig = Rig::at_fixed_rate(&[5_000_000]);
    let (bearer, other) = (rig.recipient("bech32"), rig.recipient("legacy"));
    let list = format!(
        "id,address,amount_sat,subtract_fee\nnet,{bearer},900000,yes\nfull,{other},700000,"
    );
    rig.write("list.csv", list);
    rig.json("import list.csv");
    rig.cycle();
    let (arriving, first_fee) = (int(&rig.show("net")["received_sat"]), rig.fee(&rig.mempool()[0]));
    assert!((1..first_fee).contains(&(900_000 - arriving)), "its share is a part of the fee");

    rig.mine_empty(6);
    rig.set("fees.fixed_rate", 40).cycle();
    assert_pays(&rig, 40, "raised");
    let fee = rig.fee(&rig.mempool()[0]);
    rig.owed.extend([(bearer, arriving), (other, 700_000)]);
    rig.assert_paid_once();
    rig.json("audit");
    let rows = rig.json("export --format json");
    let total = |column: &str| items(&rows).iter().map(|row| int(&row[column])).sum::<i64>();
    let left = sat(&rig.rpc("getbalance", json!([])));
    assert_eq!((total("fee_sat"), total("received_sat")), (fee, 5_000_000 - fee - left));
}

#[test]
fn a_remainder_below_dust_waits_and_stops_nobody() {
    let mut rig = Rig::at_defaults(&[5_000_000]);
    pay_less_fee(&rig, "small", 600);
    rig.pay("other", 100_000);
    rig.cycle();
    assert_eq!([rig.state("small"), rig.state("other")], ["queued", "sent"]);
    assert_says(&rig.show("small")["reason"], "dust");
}
