//! The leader dies, freezes or loses its node.

use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use rustix::process::{Pid, Signal};
use serde_json::json;

use super::hosts::{Host, Hosts, leads, pid, signal};
use payoutd_testkit::*;

/// Strikes a daemon at one of its steps: its calls to the node, and the start and end of each write.
struct Trap {
    victim: Option<Pid>,
    steps_left: usize,
    blow: Signal,
    has_struck: bool,
}

impl Trap {
    fn step(&mut self) {
        if self.steps_left == 0 && !self.has_struck {
            signal(self.victim.unwrap(), self.blow);
            self.has_struck = true;
        }
        self.steps_left = self.steps_left.saturating_sub(1);
    }
}

/// Starts a leader, and returns it once it is struck. The step itself is still carried out. `None` if
/// its cycle ended first.
fn strike(rig: &Rig, host: &Host, step: usize, blow: Signal) -> Option<Running> {
    let trap =
        Arc::new(Mutex::new(Trap { victim: None, steps_left: step, blow, has_struck: false }));
    let (at_node, at_server) = (trap.clone(), trap.clone());
    host.proxy.rule(move |_, _| {
        at_node.lock().unwrap().step();
        Action::Pass
    });
    host.link.rule(move |message| {
        if message.contains("txid_current") || is_commit(message) {
            at_server.lock().unwrap().step();
        }
        Finality::Pass
    });
    let last_cycle = rig.json("status")["cycle_at"].take();
    // It is shown in whole seconds, and the leader's one cycle must not end in the same second.
    let into_second = UNIX_EPOCH.elapsed().unwrap().subsec_millis();
    std::thread::sleep(Duration::from_millis(u64::from(1000 - into_second)));
    let mut armed = trap.lock().unwrap();
    let leader = host.spawn_resting();
    armed.victim = Some(pid(&leader));
    drop(armed);
    let has_struck = || trap.lock().unwrap().has_struck;
    wait_until("the blow falls, or the cycle ends", || {
        std::thread::sleep(Duration::from_millis(200));
        has_struck() || rig.json("status")["cycle_at"] != last_cycle
    });
    host.proxy.heal();
    host.link.heal();
    has_struck().then_some(leader)
}

/// A takeover is mostly waiting, so this many pairs of hosts share the steps.
const PAIRS: usize = 3;

fn take_over_at_every_step(blow: Signal) {
    std::thread::scope(|scope| {
        (0..PAIRS).for_each(|first| _ = scope.spawn(move || take_over_from(first, blow)));
    });
}

/// The hosts take turns at being struck.
fn take_over_from(first: usize, blow: Signal) {
    let mut both = Hosts::new();
    both.rig.cycle();
    for step in (first..).step_by(PAIRS) {
        let (id, old, new) = (format!("step{step}"), step % 2, 1 - step % 2);
        both.rig.pay(&id, 20_000);
        let Some(leader) = strike(&both.rig, &both.hosts[old], step, blow) else {
            assert!(step > 20, "a cycle has more steps than that");
            break;
        };
        let successor = both.hosts[new].app.spawn();
        wait_until("the successor sends it", || both.has_sent(new, &id));
        if blow == Signal::STOP {
            signal(pid(&leader), Signal::CONT);
            both.hosts[old].wait_for_log("standing by");
        }
        drop((leader, successor));
        both.mine_both(old);
    }
    both.assert_paid_once();
}

#[test]
fn the_leader_is_killed_at_every_step() {
    take_over_at_every_step(Signal::KILL);
}

#[test]
fn the_leader_freezes_at_every_step_and_wakes_up_deposed() {
    take_over_at_every_step(Signal::STOP);
}

#[test]
fn a_new_leader_waits_for_its_node_to_catch_up() {
    let mut both = Hosts::new();
    both.rig.pay("a", 20_000);
    both.rig.cycle();
    both.rig.mine(3);
    both.rig.cycle();
    both.rig.pay("b", 30_000);
    let assert_waits = |both: &Hosts| {
        assert_says(both.hosts[1].app.refuses("run --once"), "behind");
        assert_eq!([both.rig.state("a"), both.rig.state("b")], ["confirmed", "queued"]);
    };
    assert_waits(&both);

    // It has the blocks now, but they are not its chain.
    both.relay(0);
    let first =
        both.call(1, "getblockhash", json!([int(&both.call(1, "getblockcount", json!([]))) - 2]));
    both.call(1, "invalidateblock", json!([first]));
    assert_waits(&both);

    let daemon = both.hosts[1].app.spawn();
    both.hosts[1].wait_for_log("behind");
    both.call(1, "reconsiderblock", json!([first]));
    wait_until("it pays", || both.has_sent(1, "b"));
    drop(daemon);
    both.assert_paid_once();
}

#[test]
fn a_new_leader_resends_bumps_and_spends_what_its_wallet_has_never_seen() {
    let mut both = Hosts::new();
    both.rig.set("selection.top_up", false).set("selection.batch_size", 1);
    both.rig.import("a", &[900_000; 8]);
    both.rig.cycle();
    // Only unconfirmed change can pay these.
    both.rig.import("b", &[50_000; 2]);
    both.rig.cycle();
    assert_eq!(both.rig.mempool().len(), 10);

    both.hosts[1].app.set("selection.top_up", false).cycle();
    let mempool = both.call(1, "getrawmempool", json!([]));
    assert!(both.rig.mempool().iter().all(|txid| items(&mempool).contains(txid)));
    both.hosts[1].app.json("bump b0 --fee-rate 30");
    both.rig.pay("c", 40_000);
    both.hosts[1].app.cycle();
    assert!(both.has_sent(1, "b0") && both.has_sent(1, "c"));
    // The first node mines the older version.
    both.assert_paid_once();
}

#[test]
fn a_leader_whose_node_is_down_steps_aside() {
    let mut both = Hosts::new();
    let first = both.hosts[0].app.spawn();
    wait_until("it leads", || leads(&both.rig, &first));
    let second = both.hosts[1].app.spawn();
    both.hosts[0].proxy.rule(|_, _| Action::Drop);
    both.rig.pay("a", 20_000);
    wait_until("the standby pays", || both.has_sent(1, "a"));
    drop((first, second));
    both.assert_paid_once();
}

#[test]
fn a_leader_that_waits_for_its_node_or_for_a_long_write_keeps_the_lead() {
    let mut both = Hosts::new();
    both.hosts[0].app.set("postgres.takeover_after", "4s");
    let first = both.hosts[0].app.spawn();
    wait_until("it leads", || leads(&both.rig, &first));
    let second = both.hosts[1].app.spawn();
    both.hosts[0].proxy.on("signrawtransactionwithwallet", || {
        std::thread::sleep(Duration::from_secs(6));
        Action::Pass
    });
    both.rig.pay("a", 20_000);
    wait_until("it pays", || both.has_sent(0, "a"));
    Postgres::shared().sql(
        &both.hosts[1].link.url,
        "BEGIN; LOCK wallet IN EXCLUSIVE MODE; SELECT pg_sleep(9); COMMIT",
    );
    assert!(leads(&both.rig, &first));
    let log = both.hosts[0].app.read("daemon.log");
    assert!(!log.contains("no longer") && !log.contains("cannot"), "{log}");
    drop((first, second));
    both.assert_paid_once();
}
