//! `export` against the chain.

use crate::support::*;

#[test]
fn the_shares_add_up_to_the_fees_on_the_chain_after_a_bump() {
    let mut rig = Rig::at_defaults(&[1_000_000; 3]);
    rig.set("selection.batch_size", 3);
    for (number, kind) in ["legacy", "bech32", "bech32m", "p2sh-segwit"].into_iter().enumerate() {
        let address = rig.recipient(kind);
        rig.pay_to(&format!("p{number}"), &address, 10_000 + number as i64);
    }
    rig.cycle();
    rig.json("bump p0 --fee-rate 19.003");
    let fees: i64 = rig.mempool().iter().map(|txid| rig.fee(txid)).sum();
    rig.assert_paid_once();

    let rows = rig.json("export");
    assert_eq!(items(&rows).iter().map(|row| int(&row["fee_sat"])).sum::<i64>(), fees);
    for row in items(&rows) {
        let output = &rig.transaction(&row["txid"]).output[int(&row["vout"]) as usize];
        assert_eq!(row["amount_sat"], output.value.to_sat());
    }
    let day = &text(&rows[0]["confirmed_at"])[..10];
    assert_eq!(rig.shows(&format!("export --from {day} --to {day}")).lines().count(), 5);
    assert_eq!(rig.shows("export --to 2020-01-01").lines().count(), 1);
}

#[test]
fn no_cell_is_a_formula() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let ids = ["=1+1", "+1", "@SUM(A1)", "a,\"b\";=2"];
    ids.iter().for_each(|id| _ = rig.pay(id, 10_000));
    rig.assert_paid_once();
    let export = rig.shows("export");
    let mut cells: Vec<String> = csv::Reader::from_reader(export.as_bytes())
        .records()
        .map(|row| row.unwrap()[2].to_owned())
        .collect();
    cells.sort();
    assert_eq!(cells, ["'+1", "'=1+1", "'@SUM(A1)", "a,\"b\";=2"]);
}
