//! Neither one approver nor splitting gets a large payout out.

use super::*;

#[test]
fn a_days_sum_to_an_address_or_a_customer_needs_two_approvers() {
    let mut rig = Rig::at_fixed_rate(&[1_000_000; 2]);
    rig.set("controls.approval_above", "100000sat").set("controls.approvals", 2);
    rig.set("controls.customer_field", "account");
    let tokens = [("clerk", "admin"), ("ann", "approve"), ("bob", "approve")];
    let tokens = tokens.map(|(name, role)| rig.token(name, role));
    let (daemon, api) = rig.serve();
    let [clerk, ann] = [&tokens[0], &tokens[1]].map(|token| api.with(token));
    let to = [(); 4].map(|()| rig.recipient("bech32"));
    let rows = [
        ("half", to[0].clone(), 50_000, json!(1), false),
        ("at-the-limit", to[0].clone(), 50_000, json!(2), false),
        ("same-address", to[0].to_uppercase(), 1000, json!(3), true),
        ("same-customer", to[1].clone(), 50_001, json!("1"), true),
        ("other-customer", to[2].clone(), 50_001, json!(11), false),
    ];
    for (id, address, sat, account, needs_approval) in rows {
        let request = json!({"id": id, "address": address, "amount_sat": sat, "metadata": {"account": account}});
        let answer = clerk.post("/v1/payouts", request).1;
        assert_eq!(answer["waits_for"] == "approval", needs_approval, "{answer}");
        rig.owed.push((address.to_lowercase(), sat));
    }
    let approve = |by: &Client, id| by.post(&format!("/v1/payouts/{id}/approve"), "");
    assert_eq!(approve(&clerk, "same-address").0, 403);
    for _ in 0..2 {
        assert_eq!(approve(&ann, "same-address").1["state"], "blocked");
    }
    assert_eq!(rig.json("approve same-customer")["state"], "blocked");
    drop(daemon);
    settle(&rig);
    assert_eq!([0, 1, 2].map(|place| total(&rig, &to[place])), [100_000, 0, 50_001]);

    let (daemon, api) = rig.serve();
    let bob = api.with(&tokens[2]);
    for id in ["same-address", "same-customer"] {
        assert_eq!(bob.post(&format!("/v1/payouts/{id}/approve"), "").0, 200);
    }
    drop(daemon);
    rig.assert_paid_once();

    // What is paid still counts, and so do a file's earlier rows, until the day has passed.
    let rows = [&to[2], &to[3], &to[3]].map(|address| format!("{address},60000\n"));
    rig.write("split.csv", rows.concat());
    rig.json("import split.csv --unit sat --id-prefix split");
    assert_eq!([rig.count("queued"), rig.count("blocked")], [1, 2]);
    rig.sql("UPDATE payouts SET created_at = created_at - 24 * 3600 * 1000");
    rig.pay_to("next-day", &to[0], 100_000);
    assert_eq!(rig.state("next-day"), "queued");
}

#[test]
fn on_postgres_too() {
    on_postgres(a_days_sum_to_an_address_or_a_customer_needs_two_approvers);
}
