//! The link to the server is cut, or the server itself is lost.

use serde_json::{Value, json};
use sqlx::{Connection, PgConnection};

use super::hosts::{Hosts, leads};
use payoutd_testkit::*;

fn payout(id: &str) -> Value {
    json!({"id": id, "address": address(1), "amount_sat": 20_000})
}

/// Spoils the commit of the first write that holds these words, and then all else with `then`.
fn spoil_commit(link: &Link, words: &'static str, fate: Finality, then: Finality) {
    let (mut is_due, mut is_done) = (false, false);
    link.rule(move |message| {
        is_due |= message.contains(words);
        match is_done {
            true => then,
            false if is_due && is_commit(message) => {
                is_done = true;
                fate
            }
            false => Finality::Pass,
        }
    });
}

#[test]
fn a_commit_whose_answer_is_lost_is_read_back() {
    let (mut app, server) = (App::without_node(), Postgres::shared());
    let link = Link::new(&server.new_database(), server.port);
    app.set("database", &link.url);
    let pay = |id| format!("pay --id {id} {} 20000sat", address(1));
    let stored = || {
        server
            .sql(&link.url, "SELECT string_agg(id || ' ' || state, ', ' ORDER BY id) FROM payouts")
    };

    spoil_commit(&link, "INSERT INTO payouts", Finality::Cut, Finality::Pass);
    assert!(!app.refuses(&pay("a")).contains("may have been stored"));
    assert_eq!(stored(), "");
    spoil_commit(&link, "INSERT INTO payouts", Finality::LoseAnswer, Finality::Pass);
    assert_eq!(app.json(&pay("a"))["state"], "queued");
    spoil_commit(&link, "INSERT INTO payouts", Finality::LoseAnswer, Finality::Cut);
    assert_says(app.refuses(&pay("b")), "may have been stored");
    link.heal();
    app.json(&pay("b"));

    spoil_commit(&link, "UPDATE payouts", Finality::Cut, Finality::Pass);
    app.refuses("block a");
    spoil_commit(&link, "UPDATE payouts", Finality::LoseAnswer, Finality::Pass);
    app.json("block b");
    assert_eq!(stored(), "a queued, b blocked");
}

#[test]
fn the_link_is_cut_as_a_signed_transaction_is_committed() {
    let mut both = Hosts::new();
    let cases = [
        (Finality::Cut, Finality::Pass, "queued", false),
        (Finality::Swallow, Finality::Pass, "queued", false),
        (Finality::LoseAnswer, Finality::Pass, "sent", true),
        (Finality::LoseAnswer, Finality::Cut, "sent", false),
    ];
    for (number, (fate, then, state, is_sent)) in cases.into_iter().enumerate() {
        let id = format!("p{number}");
        both.rig.pay(&id, 20_000);
        spoil_commit(&both.hosts[0].link, "INSERT INTO payments", fate, then);
        assert_eq!(both.hosts[0].app.try_cycle(), is_sent, "{id}");
        assert_eq!(
            (&*both.rig.state(&id), both.rig.mempool().len()),
            (state, is_sent.into()),
            "{id}"
        );
        both.hosts[1].app.cycle();
        assert!(both.has_sent(1, &id));
        both.mine_both(0);
    }
    both.assert_paid_once();
}

#[test]
fn a_dead_link_is_a_503_and_a_takeover_and_the_daemon_recovers() {
    let mut both = Hosts::new();
    let token = both.rig.token("wallet", "submit");
    let (first, api) = both.hosts[0].app.serve();
    let api = api.with(&token);
    wait_until("it leads", || leads(&both.rig, &first));
    let second = both.hosts[1].app.spawn();

    both.hosts[0].link.rule(|_| Finality::Swallow);
    both.rig.pay("a", 20_000);
    std::thread::scope(|scope| {
        for _ in 0..20 {
            scope.spawn(|| {
                let (status, body) = api.post("/v1/payouts", payout("never"));
                assert_eq!(status, 503);
                assert_says(body, "cannot reach the database");
            });
        }
    });
    wait_until("the standby pays", || both.has_sent(1, "a"));
    both.hosts[0].wait_for_log("no longer leading");

    both.hosts[0].link.heal();
    wait_until("the API is back", || api.get("/v1/payouts/a").0 == 200);
    drop(second);
    both.rig.pay("b", 20_000);
    wait_until("it leads again", || both.has_sent(0, "b"));
    drop(first);
    both.assert_paid_once();
}

#[test]
fn daemons_outlive_a_restart_and_one_can_start_while_the_server_is_down() {
    let mut server = Postgres::start(&[]);
    let mut both = Hosts::on(&server.url(), server.port);
    let (first, api) = both.hosts[0].app.serve();
    both.rig.pay("a", 20_000);
    wait_until("it pays", || both.has_sent(0, "a"));
    server.crash();
    assert_eq!(api.get("/health").0, 503);
    assert_says(both.rig.refuses("status"), "Connection refused");
    let second = both.hosts[1].app.spawn();
    both.hosts[1].wait_for_log("waiting for it");

    server.start_again(&[]);
    both.rig.pay("b", 30_000);
    wait_until("one pays", || both.has_sent(0, "b") || both.has_sent(1, "b"));
    wait_until("the other stands by", || both.rig.json("status")["standbys"] == 1);
    assert_eq!(api.get("/health").0, 200);
    drop((first, second));
    both.assert_paid_once();
}

fn fail_over(both: &mut Hosts, mut primary: Postgres, replica: &Postgres) {
    primary.crash();
    both.rig.set("database", replica.url());
    both.hosts.iter().for_each(|host| host.link.point_at(replica.port));
    assert_says(both.rig.refuses("status"), "it is a replica");
    replica.promote();
}

#[test]
fn a_synchronous_replica_is_promoted_and_nothing_is_lost() {
    let primary = Postgres::start(&[]);
    let mut replica = primary.replica();
    let mut both = Hosts::on(&primary.url(), primary.port);
    assert_says(both.rig.shows("check"), "wait for no replica");
    primary.sql("postgres", "ALTER SYSTEM SET synchronous_standby_names = '*'");
    primary.sql("postgres", "SELECT pg_reload_conf()");
    wait_until("commits are replicated", || {
        primary.sql("postgres", "SELECT sync_state FROM pg_stat_replication") == "sync"
    });

    replica.crash();
    assert_says(both.rig.refuses("flush"), "wait for a synchronous replica");
    replica.start_again(&[]);

    let daemons = [both.hosts[0].app.spawn(), both.hosts[1].app.spawn()];
    (0..6).for_each(|number| _ = both.rig.pay(&format!("before{number}"), 20_000));
    fail_over(&mut both, primary, &replica);
    both.rig.pay("after", 20_000);
    wait_until("all are sent", || {
        both.mine_both(0);
        both.rig.count("confirmed") == 7
    });
    drop(daemons);
    both.assert_paid_once();
}

#[test]
fn a_replica_that_lags_is_a_restore() {
    let primary = Postgres::start(&[]);
    let mut both = Hosts::on(&primary.url(), primary.port);
    both.rig.cycle();
    let known = both.rig.pay("known", 20_000);
    let mut replica = primary.replica();
    replica.crash();
    let lost = both.rig.pay("lost", 30_000);
    both.rig.cycle();
    let epoch = "SELECT leader_epoch FROM wallet";
    let last_epoch = primary.sql("postgres", epoch);
    replica.start_again(&["primary_conninfo="]);
    fail_over(&mut both, primary, &replica);

    // A client would refund what is cancelled.
    assert_eq!(both.rig.state("known"), "queued");
    assert_says(both.rig.refuses("cancel known"), "cannot be cancelled");
    both.rig.json(&format!("pay --id known {known} 20000sat"));
    both.rig.json(&format!("pay --id lost {lost} 30000sat"));
    both.rig.cycle();
    assert_ne!(replica.sql("postgres", epoch), last_epoch, "the last leader could write again");
    assert_eq!(["known", "lost"].map(|id| both.rig.state(id)), ["sent", "sent"]);
    both.rig.json("resume");
    both.assert_paid_once();
}

/// A process that froze halfway through a message is such a holder.
#[test]
fn a_silent_holder_of_the_write_lock_is_ended_even_if_no_time_out_applies_to_it() {
    let (mut app, url) = (App::without_node(), Postgres::shared().new_database());
    app.set("database", &url).json("status");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut holder =
        runtime.block_on(PgConnection::connect(&(url + "?application_name=payoutd"))).unwrap();
    let mut run = |statements| runtime.block_on(sqlx::raw_sql(statements).execute(&mut holder));
    run("BEGIN; LOCK wallet IN EXCLUSIVE MODE").unwrap();
    app.set("postgres.takeover_after", "2s").json("pause");
    assert!(run("COMMIT").is_err());
}
