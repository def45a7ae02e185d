//! Readers delay neither paying nor each other.

use serde_json::json;

use payoutd_testkit::*;

#[test]
fn readers_of_the_coins_share_one_listing_until_the_wallet_changes() {
    // With no sweeps and no queue, the daemon itself lists nothing.
    let mut rig = Rig::at_fixed_rate(&[1_000_000; 2]);
    let (proxy, token) = (rig.proxy(), rig.token("reader", "read"));
    let (_daemon, api) = rig.set("cycle", "1h").serve();
    wait_until("a cycle ends", || rig.json("status")["cycle_at"].is_string());
    let (api, before) = (api.with(&token), proxy.calls("listunspent").len());
    let read = || items(&api.get("/v1/coins").1).len();
    std::thread::scope(|scope| (0..16).for_each(|_| _ = scope.spawn(|| assert_eq!(read(), 2))));
    assert_eq!(proxy.calls("listunspent").len(), before + 1);
    rig.fund(&[5000]);
    assert_eq!(read(), 3);
}

#[test]
fn reads_that_hang_hold_up_only_their_own_kind() {
    let mut rig = Rig::at_fixed_rate(&[1_000_000]);
    rig.pay("a", 10_000);
    let (proxy, token) = (rig.proxy(), rig.token("reader", "read"));
    let (_daemon, api) = rig.set("cycle", "1h").set("node.timeout", "1h").serve();
    wait_until("a cycle ends", || rig.json("status")["cycle_at"].is_string());
    proxy.rule(|_, _| Action::Hang);
    let api = api.with(&token);

    // Each slow kind admits 64, so one of these is turned away, once all the others are waiting.
    let (refusals, refused) = std::sync::mpsc::channel();
    for path in ["/v1/coins", "/v1/statement"] {
        for (api, refusals) in vec![(api.clone(), refusals.clone()); 65] {
            std::thread::spawn(move || {
                let answer = api.request(path).call().map(|it| it.status().as_u16());
                _ = refusals.send((path, answer.ok()));
            });
        }
        assert_eq!(refused.recv().unwrap(), (path, Some(503)));
    }
    assert_eq!(api.get("/v1/audit").1["error"]["code"], json!("busy"));
    for path in
        ["/health", "/metrics", "/v1/status", "/", "/v1/payouts", "/v1/payouts/a", "/v1/export"]
    {
        assert_eq!(api.get(path).0, 200, "{path}");
    }
    assert!(refused.try_recv().is_err());
}
