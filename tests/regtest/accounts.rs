//! `export` and `statement` against the chain.

use serde_json::{Value, json};

use payoutd_testkit::*;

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
    for command in ["export", "statement --format csv"] {
        let rows = records(&rig.shows(command));
        let mut cells: Vec<_> =
            rows.iter().map(|row| &row[2]).filter(|id| !id.is_empty()).collect();
        cells.sort();
        assert_eq!(cells, ["'+1", "'=1+1", "'@SUM(A1)", "a,\"b\";=2"]);
    }
}

fn records(csv: &str) -> Vec<csv::StringRecord> {
    csv::Reader::from_reader(csv.as_bytes()).records().map(Result::unwrap).collect()
}

fn figures(statement: &Value) -> [i64; 7] {
    ["opening", "deposits", "payouts", "transfers", "outside", "fees", "closing"]
        .map(|name| int(&statement[format!("{name}_sat")]))
}

#[test]
fn each_days_statement_leads_to_the_wallets_own_balance() {
    let mut rig = Rig::at_defaults(&[&[5_000_000; 3][..], &[30_000; 20]].concat());
    let balance = |rig: &Rig| sat(&rig.rpc("getbalance", json!([])));
    let own = rig.rpc("getnewaddress", json!([]));
    rig.json(&format!("pay --id own {} 70000sat", text(&own)));
    rig.json(&format!("pay --id bearer {} 90000sat --subtract-fee", rig.recipient("bech32")));
    rig.json("flush");
    rig.json("consolidate --fee-rate 3");
    rig.cycle();
    let fees: i64 = rig.mempool().iter().map(|txid| rig.fee(txid)).sum();
    assert!(rig.mempool().len() >= 2, "a sweep, which pays only change, and a payment");
    let while_pending = rig.json("statement");
    assert_eq!(figures(&while_pending), [0, 15_600_000, 0, 0, 0, 0, 15_600_000]);
    assert_eq!(while_pending["is_reconciled"], true);
    rig.mine(1);
    let (paid, first_close) = (70_000 + rig.received(1)[0].1, balance(&rig));
    let first_day = [0, 15_670_000, paid, 0, 0, fees, first_close];
    assert_eq!(figures(&rig.json("statement")), first_day, "before a cycle has seen the block");
    rig.cycle();
    let today = text(&rig.json("export")[0]["confirmed_at"])[..10].to_owned();

    let later = std::time::SystemTime::now() + std::time::Duration::from_hours(48);
    let seconds = later.duration_since(std::time::UNIX_EPOCH).unwrap().as_secs();
    rig.rpc("setmocktime", json!([seconds]));
    let by_hand = rig.pay_by_hand(&rig.free_coins(), &[(address(7), 1_000_000)]).compute_txid();
    let fee = rig.fee(by_hand);
    rig.fund(&[400_000]);
    rig.mine(1);
    let day = &humantime::format_rfc3339(later).to_string()[..10];
    let second_day = [first_close, 400_000, 0, 0, 1_000_000, fee, balance(&rig)];
    assert_eq!(figures(&rig.json(&format!("statement --from {day}"))), second_day);
    assert_eq!(figures(&rig.json(&format!("statement --to {today}"))), first_day);
    assert!(rig.refuses(&format!("statement --from {day} --to {today}")).contains("swap"));

    let sheet = rig.shows("statement --format csv");
    let rows = records(&sheet);
    let column = |place: usize| rows.iter().map(move |row| row[place].parse::<i64>().unwrap());
    assert_eq!((column(4).sum(), column(5).next_back()), (balance(&rig), Some(balance(&rig))));

    let token = rig.token("books", "read");
    let (_daemon, anyone) = rig.serve();
    let api = anyone.with(&token);
    let body = |path| api.request(path).call().unwrap().into_body().read_to_string().unwrap();
    assert_eq!(figures(&api.get(&format!("/v1/statement?from={day}")).1), second_day);
    assert_eq!(body("/v1/statement?format=csv").trim(), sheet.trim());
    assert_eq!(api.get("/v1/export").1, rig.json("export"));
    assert_eq!(api.get("/v1/audit").1["unexplained"][0]["txid"], by_hand.to_string());
    assert!(body("/statement?from=&to=").contains("16,070,000"));
    assert_eq!(api.get("/v1/statement?from=soon").0, 422);
    for path in ["/v1/statement", "/v1/export", "/v1/audit"] {
        assert_eq!(anyone.with("wrong").get(path).0, 401);
    }
    assert!(body("/metrics").contains(r#"payoutd_wallet_info{wallet="hot",network="regtest"} 1"#));
    assert_eq!(api.get("/v1/events").1[0]["wallet"], "hot");
}
