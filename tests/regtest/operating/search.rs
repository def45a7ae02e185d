//! Finding payouts, in the API and the CLI alike.

use serde_json::Value;

use payoutd_testkit::*;

fn ids(payouts: &Value) -> Vec<String> {
    items(payouts).iter().map(|payout| text(&payout["id"]).to_owned()).collect()
}

#[test]
fn payouts_are_found_by_address_txid_and_batch() {
    let mut rig = Rig::at_defaults(&[1_000_000; 2]);
    let regular = rig.recipient("bech32");
    rig.pay_to("first", &regular, 10_000);
    rig.pay("other", 20_000);
    rig.cycle();
    rig.mine(1);
    rig.pay_to("second", &regular, 30_000);
    rig.cycle();
    let txid = text(&rig.show("first")["txid"]).to_owned();
    let (_daemon, api) = rig.serve();
    let api = api.with(&rig.token("reader", "read"));
    for (filters, found) in [
        (format!("address={}", regular.to_uppercase()), &["first", "second"][..]),
        (format!("address={regular}&state=sent"), &["second"]),
        (format!("txid={}", &txid[..8]), &["first", "other"]),
        (format!("txid={txid}&address={regular}"), &["first"]),
        ("batch=2".to_owned(), &["second"]),
        ("batch=1&until=2020-01-01".to_owned(), &[]),
    ] {
        assert_eq!(ids(&api.get(&format!("/v1/payouts?{filters}")).1), found, "{filters}");
        assert_eq!(ids(&rig.json(&format!("list --{}", filters.replace('&', " --")))), found);
    }
    assert_eq!(api.get("/v1/payouts?address=typo").0, 422);
}

#[test]
fn pages_by_time_miss_nothing_in_either_order_though_the_clock_stepped_back() {
    let mut app = App::without_node();
    app.write("many.csv", format!("{},1000\n", address(1)).repeat(12));
    app.json("import many.csv --unit sat --id-prefix p");
    // Days since 1970: p1 to p3 on day 3, p4 to p6 on day 1, p7 to p9 on day 2, the rest on day 4.
    app.sql("UPDATE payouts SET created_at = 86400000 * CASE (seq - 1) / 3 WHEN 0 THEN 3 WHEN 3 THEN 4 ELSE (seq - 1) / 3 END");
    let (_daemon, api) = app.serve();
    let api = api.with(&app.token("reader", "read"));
    let all_pages = |query: &str| {
        let (mut after, mut all) = (0, Vec::new());
        loop {
            let page = api.get(&format!("/v1/payouts?{query}&limit=2&after={after}")).1;
            let Some(last) = items(&page).last() else { return all.join(" ") };
            after = int(&last["seq"]);
            all.extend(ids(&page));
        }
    };
    assert_eq!(all_pages("since=1970-01-03&until=1970-01-05"), "p7 p8 p9 p1 p2 p3");
    assert_eq!(all_pages("until=1970-01-04T02:00:00%2B02:00&order=newest"), "p9 p8 p7 p6 p5 p4");
    assert_eq!(all_pages("since=1970-01-04&state=queued&order=newest"), "p12 p11 p10 p3 p2 p1");
    assert_eq!(ids(&app.json("list --newest --after 3")), ["p2", "p1"]);
}
