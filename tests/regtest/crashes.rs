//! The process dies, a write fails, or a reply is lost.

use std::collections::HashSet;
use std::process::Stdio;
use std::sync::{Arc, Mutex};

use payoutd_testkit::*;

/// Takes a pair through sending, releasing, bumping and confirming, with a fault in each cycle.
fn live_through(rig: &mut Rig, name: &str, mut faulty_cycle: impl FnMut(&Rig)) {
    let mut cycle = |rig: &Rig| {
        faulty_cycle(rig);
        rig.cycle();
    };
    rig.fund(&[Rig::PAIR_COIN]);
    rig.set("priority.normal.target_blocks", 1).set("fees.fixed_rate", 10);
    rig.pay_pair(name);
    cycle(rig);
    rig.mine(1);
    cycle(rig);
    rig.mine_empty(1);
    rig.set("fees.fixed_rate", 20);
    cycle(rig);
    rig.mine(1);
    cycle(rig);
    assert_eq!(rig.received(1).len(), rig.owed.len(), "{name}");
}

/// Kills a cycle at its call of this number. Says whether it got that far.
fn kill_at(rig: &Rig, proxy: &Proxy, fatal_call: usize, node_acts: bool) -> bool {
    let cycle = Arc::new(Mutex::new(None::<Running>));
    let (victim, mut calls) = (cycle.clone(), 0..);
    proxy.rule(move |_, _| {
        let victim = victim.clone();
        let kill = move || _ = victim.lock().unwrap().as_mut().unwrap().0.kill();
        match calls.next() {
            call if call != Some(fatal_call) => Action::Pass,
            _ if node_acts => Action::LoseReply(Box::new(kill)),
            _ => {
                kill();
                Action::Drop
            }
        }
    });
    let mut command = rig.command("run --once");
    command.stdout(Stdio::null()).stderr(Stdio::null());
    cycle.lock().map(|mut cycle| *cycle = Some(Running(command.spawn().unwrap()))).unwrap();
    wait_until("the cycle ends", || !cycle.lock().unwrap().as_mut().unwrap().is_alive());
    proxy.heal();
    cycle.lock().unwrap().as_mut().unwrap().0.wait().unwrap().code().is_none()
}

#[test]
fn sigkill_before_and_after_every_call_to_the_node() {
    // A pair needs an exact fit.
    let mut rig = Rig::at_fixed_rate(&[9_000_000]);
    let proxy = rig.proxy();
    for moment in 0.. {
        let mut was_killed = false;
        live_through(&mut rig, &format!("k{moment}-"), |rig| {
            was_killed |= kill_at(rig, &proxy, moment / 2, moment % 2 == 1);
        });
        if !was_killed {
            assert!(moment > 24, "a cycle makes more calls than that");
            break;
        }
    }
    rig.assert_paid_once();
}

/// Runs the command until it succeeds, with each kind of write that it makes failing once. Returns
/// the tables of those.
fn fail_each_write(rig: &Rig, words: &str) -> HashSet<String> {
    let tables = rig.tables();
    let verbs = |table| ["INSERT", "UPDATE", "DELETE"].map(|verb| (verb, table));
    let mut failing: Vec<(&str, &str)> = tables.iter().flat_map(|it| verbs(&**it)).collect();
    rig.fail_writes(&failing);
    let mut failed = HashSet::new();
    loop {
        let outcome = rig.command(words).output().unwrap();
        if outcome.status.success() {
            rig.fix(&failing);
            return failed;
        }
        let error = String::from_utf8_lossy(&outcome.stderr);
        let is_named = |(verb, table): &(&str, &str)| error.contains(&format!("{verb} {table};"));
        let write = failing.remove(failing.iter().position(is_named).expect(&error));
        rig.fix(&[write]);
        failed.insert(write.1.to_owned());
    }
}

#[test]
fn every_kind_of_write_to_every_table_fails_in_turn() {
    // A pair needs an exact fit.
    let mut rig = Rig::at_fixed_rate(&[9_000_000]);
    let mut failed = HashSet::new();
    let mut run = |rig: &Rig, words: &str| failed.extend(fail_each_write(rig, words));
    live_through(&mut rig, "p", |rig| run(rig, "run --once"));

    // A payment by hand is a finding for one payout, and blocks the next.
    let (address, sat) = rig.owed[0].clone();
    let by_hand = rig.pay_by_hand(&rig.free_coins(), &[(address.clone(), sat)]);
    rig.mine(1);
    run(&rig, "run --once");
    run(&rig, &format!(r#"pay --id next {address} 20000sat --metadata {{"account":7}}"#));
    let coin = rig.free_coins()[0];
    run(&rig, &format!("freeze {coin}"));
    run(&rig, "run --once");
    run(&rig, &format!("unfreeze {coin}"));
    run(&rig, "run --once");
    run(&rig, "resolve next --release");
    run(&rig, &format!("dismiss {}", by_hand.compute_txid()));
    run(&rig, "token create client --role submit");
    run(&rig, "run --once");

    rig.owed.push((address.clone(), 20_000));
    rig.mine(1);
    rig.cycle();
    rig.mine(1);
    rig.owed.push((address, sat));
    rig.owed.sort();
    assert_eq!(rig.received(0), rig.owed);
    assert_eq!((rig.count("confirmed"), &rig.json("audit")["ok"]), (3, &true.into()));

    rig.set("controls.approval_above", "100000sat");
    run(&rig, &format!("pay --id large {} 200000sat", payoutd_testkit::address(7)));
    rig.sql("UPDATE payouts SET submitted_by = 'token:client' WHERE id = 'large'");
    for words in ["approve large", "block large", "restore", "run --once", "resume"] {
        run(&rig, words);
    }
    assert_eq!(rig.state("large"), "blocked");
    let spared: Vec<_> = rig.tables().into_iter().filter(|it| !failed.contains(it)).collect();
    assert!(spared.is_empty(), "this story never writes to {spared:?}");
}

#[test]
fn a_running_daemon_outlives_failed_writes_and_sends_nothing_unstored() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.pay("a", 10_000);
    rig.fail_writes(&[("INSERT", "spends")]);
    let daemon = rig.spawn();
    wait_until("status names the cause", || rig.shows("status").contains("disk full"));
    assert_eq!(rig.mempool().len(), 0);
    rig.fix(&[("INSERT", "spends")]);
    wait_until("it is sent", || rig.mempool().len() == 1);
    drop(daemon);
    rig.assert_paid_once();
}

#[test]
fn a_lost_or_late_reply_to_a_broadcast_pays_once() {
    let mut rig = Rig::at_defaults(&[1_000_000; 4]);
    let proxy = rig.proxy();
    rig.set("node.timeout", "2s");
    for delay in [0, 3] {
        rig.pay(&format!("after-{delay}"), 10_000);
        let wait = move || std::thread::sleep(std::time::Duration::from_secs(delay));
        proxy.on("sendrawtransaction", move || Action::LoseReply(Box::new(wait)));
        assert!(!rig.try_cycle());
        assert_eq!(
            rig.show(&format!("after-{delay}"))["txid"],
            rig.pending().compute_txid().to_string()
        );
        proxy.heal();
        rig.assert_paid_once();
    }
}

#[test]
fn ten_failed_broadcasts_keep_the_same_coins_and_never_requeue() {
    let mut rig = Rig::at_defaults(&[1_000_000; 12]);
    let proxy = rig.proxy();
    rig.pay("a", 10_000);
    let failures: [fn() -> Action; 10] = [
        || Action::Drop,
        || Action::Error(-25, "bad-txns-inputs-missingorspent"),
        || Action::Error(-26, "insufficient fee, rejecting replacement"),
        || Action::Error(-26, "min relay fee not met"),
        || Action::Error(-26, "too-long-mempool-chain"),
        || Action::Error(-27, "Transaction outputs already in utxo set"),
        || Action::Error(-28, "Loading block index"),
        || Action::Http(503, "Work queue depth exceeded"),
        || Action::Http(401, ""),
        || Action::Http(200, "{not json"),
    ];
    for failure in failures {
        proxy.on("sendrawtransaction", failure);
        rig.try_cycle();
        assert_eq!(rig.state("a"), "sent");
        rig.mine(1);
    }
    proxy.heal();
    rig.assert_paid_once();
    let sent = proxy.calls("sendrawtransaction");
    assert!(sent.len() > 10);
    // A refusal of its fee may get the batch bumped, but never onto other coins.
    let coins = |call: &serde_json::Value| {
        let version: bitcoin::Transaction =
            bitcoin::consensus::encode::deserialize_hex(text(&call[0])).unwrap();
        version.input.iter().map(|input| input.previous_output).collect::<Vec<_>>()
    };
    assert_eq!(sent.iter().map(coins).collect::<HashSet<_>>().len(), 1);
}

macro_rules! also_on_postgres {
    ($($test:ident),* $(,)?) => {
        mod on_postgres {
            $(#[test]
            fn $test() {
                super::on_postgres(super::$test);
            })*
        }
    };
}

also_on_postgres!(
    sigkill_before_and_after_every_call_to_the_node,
    every_kind_of_write_to_every_table_fails_in_turn,
    a_running_daemon_outlives_failed_writes_and_sends_nothing_unstored,
    a_lost_or_late_reply_to_a_broadcast_pays_once,
    ten_failed_broadcasts_keep_the_same_coins_and_never_requeue,
);
