//! API submissions while the daemon pays, beside what the disk allows one writer.

use serde_json::json;
use sqlx::ConnectOptions;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};

use crate::load::funded;
use crate::{heading, seconds};
use payoutd_testkit::{App, address};

const CLIENTS: usize = 32;
const EACH: usize = 500;

fn bare_commits_per_second(app: &App) -> f64 {
    const COMMITS: usize = 5000;
    let options = SqliteConnectOptions::new().filename(app.path("bare.db")).create_if_missing(true);
    let options = options.journal_mode(SqliteJournalMode::Wal).synchronous(SqliteSynchronous::Full);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut database = runtime.block_on(options.connect()).unwrap();
    // One script, so that no time goes to the driver between commits.
    let inserts = (0..COMMITS)
        .map(|n| format!("INSERT INTO payouts VALUES ('p{n}', '{}', 1000);", address(n)));
    let script = "CREATE TABLE payouts (id TEXT PRIMARY KEY, address, amount_sat);".to_owned()
        + &inserts.collect::<String>();
    let commit = sqlx::raw_sql(sqlx::AssertSqlSafe(script)).execute(&mut database);
    COMMITS as f64 / seconds(|| _ = runtime.block_on(commit).unwrap())
}

pub fn compare() {
    let mut rig = funded(2500);
    let (bare, token) = (bare_commits_per_second(&rig), rig.token("wallet", "submit"));
    let (_daemon, api) = rig.serve();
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
    let (sent, rate) = (rig.count("sent"), (CLIENTS * EACH) as f64 / took);
    let stored = payoutd_testkit::items(&rig.json("list")).len();
    heading(
        "Bare commits a second | Submissions a second | Ratio | Accepted | Stored | Sent meanwhile",
    );
    println!(
        "| {bare:.0} | {rate:.0} | {:.2} | {} | {stored} | {sent} |",
        rate / bare,
        CLIENTS * EACH
    );
}
