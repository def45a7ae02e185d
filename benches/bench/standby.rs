//! PostgreSQL beside SQLite and beside its own bare commits, and the time to take over.

use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use sqlx::{Connection, PgConnection};

use crate::data::PAYOUTS;
use crate::load::{funded, import};
use crate::{heading, median, seconds};
use payoutd_testkit::{Postgres, Rig, address, wait_until};

const CLIENTS: usize = 32;
const EACH: usize = 500;
const RUNS: usize = 3;

pub fn compare() {
    let server = Postgres::start(&[]);
    queue_to_mempool(&server);
    submissions(&server);
    takeovers(&server);
}

fn queue_to_mempool(server: &Postgres) {
    let amounts = PAYOUTS.draw(3000, 2);
    let pay_all = |database: String| {
        let mut rig = funded(2500);
        rig.set("database", database).set("selection.batch_size", 10).json("check");
        let mut took = seconds(|| import(&rig, &amounts));
        // Held transactions need a block. Mining it is not the daemon's time.
        while rig.count("queued") + rig.count("held") > 0 {
            rig.mine(1);
            took += seconds(|| rig.cycle());
        }
        took
    };
    let both = |_| (pay_all("payoutd.db".to_owned()), pay_all(server.new_database()));
    let (sqlite, postgres) = (0..RUNS).map(both).unzip();
    let (sqlite, postgres) = (median(sqlite), median(postgres));
    heading("3,000 payouts to the mempool, in batches of 10 | Seconds | Speed");
    println!(
        "| SQLite | {sqlite:.1} | 1 |\n| PostgreSQL | {postgres:.1} | {:.2} |",
        sqlite / postgres
    );
}

/// Each writer commits one row at a time, on a connection of its own.
fn bare_commits_per_second(server: &Postgres, writers: usize) -> f64 {
    let url = server.new_database();
    server.sql(&url, "CREATE TABLE payouts (id TEXT PRIMARY KEY, address TEXT, amount_sat BIGINT)");
    let write = async |writer: usize| {
        let mut connection = PgConnection::connect(&url).await.unwrap();
        for id in (writer..CLIENTS * EACH).step_by(writers) {
            let insert = sqlx::query("INSERT INTO payouts VALUES ($1, $2, 1000)");
            insert.bind(id.to_string()).bind(address(id)).execute(&mut connection).await.unwrap();
        }
    };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let took =
        seconds(|| _ = runtime.block_on(futures_util::future::join_all((0..writers).map(write))));
    (CLIENTS * EACH) as f64 / took
}

fn submissions(server: &Postgres) {
    let mut rig = funded(2500);
    let token = rig.set("database", server.new_database()).token("wallet", "submit");
    let (daemon, api) = rig.serve();
    let client = |number: usize| {
        let api = api.with(&token);
        for id in number * EACH..(number + 1) * EACH {
            let payout =
                json!({"id": id.to_string(), "address": address(id), "amount_sat": 50_000 + id});
            assert_eq!(api.post("/v1/payouts", payout).0, 201);
        }
    };
    let took = seconds(|| {
        std::thread::scope(|scope| (0..CLIENTS).for_each(|n| _ = scope.spawn(move || client(n))))
    });
    drop(daemon);
    let rate = (CLIENTS * EACH) as f64 / took;
    heading("Bare writers | Their commits a second | Submissions a second, while paying | Ratio");
    for writers in [1, CLIENTS] {
        let bare = bare_commits_per_second(server, writers);
        println!("| {writers} | {bare:.0} | {rate:.0} | {:.2} |", rate / bare);
    }
}

/// From the blow to the leader until a payout that was queued after it is in the mempool.
fn takeover(rig: &mut Rig, id: &str, blow: Signal) -> f64 {
    let leader = rig.spawn();
    wait_until("it leads", || rig.json("status")["daemon_running"] == true);
    let _standby = rig.spawn();
    wait_until("the other stands by", || rig.json("status")["standbys"] == 1);
    let before = rig.mempool();
    let took = seconds(|| {
        kill_process(Pid::from_child(&leader.0), blow).unwrap();
        std::thread::sleep(Duration::from_millis(10));
        rig.json(&format!("pay --id {id} {} 50000sat --priority high", address(0)));
        wait_until("it is sent", || rig.mempool().iter().any(|txid| !before.contains(txid)));
    });
    rig.mine(1);
    took
}

fn takeovers(server: &Postgres) {
    let mut rig = funded(100);
    rig.set("database", server.new_database());
    heading("The leader | Seconds until a standby pays, median | Longest");
    for (fate, blow) in [("is killed", Signal::KILL), ("freezes", Signal::STOP)] {
        let id = |run| format!("{}-{run}", blow.as_raw());
        let times: Vec<f64> = (0..5).map(|run| takeover(&mut rig, &id(run), blow)).collect();
        let longest = times.iter().copied().fold(0.0, f64::max);
        println!("| {fate} | {:.1} | {longest:.1} |", median(times));
    }
}
