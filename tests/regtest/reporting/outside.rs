//! What the node, PostgreSQL, systemd and clients really do.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::reader;
use crate::events::set_webhook;
use payoutd_testkit::*;

/// A line of the process's status, in kB.
fn memory(daemon: &Running, name: &str) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", daemon.0.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn the_node_may_have_an_ipv6_address() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let (listener, node) =
        (TcpListener::bind("[::1]:0").unwrap(), rig.node.url().replace("http://", ""));
    rig.set("node.url", format!("http://{}", listener.local_addr().unwrap()));
    std::thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let far = TcpStream::connect(&node).unwrap();
            for (mut from, mut to) in
                [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)]
            {
                std::thread::spawn(move || {
                    (std::io::copy(&mut from, &mut to), to.shutdown(std::net::Shutdown::Write))
                });
            }
        }
    });
    rig.pay("a", 10_000);
    rig.cycle();
    assert_eq!(rig.received(0), rig.owed);
}

#[test]
fn calls_that_hang_at_the_node_do_not_hold_up_a_login_to_postgres() {
    let (mut rig, server) = (Rig::at_defaults(&[1_000_000; 4]), Postgres::shared());
    let url = server.new_database();
    let proxy = rig.proxy();
    proxy.on("signrawtransactionwithwallet", || Action::Hang);
    rig.set("database", url.replace("127.0.0.1", "localhost")).set("node.timeout", "1h");
    rig.set("selection.batch_size", 1).set("selection.top_up", false);
    rig.import("p", &[10_000; 4]);
    let (_daemon, api) = reader(&mut rig);
    let hanging = || proxy.calls("signrawtransactionwithwallet").len();
    wait_until("three calls hang", || hanging() == 3);
    let readers = "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
        WHERE datname = current_database() AND application_name = 'payoutd' AND pid NOT IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory')";
    assert_says(server.sql(&url, readers), "t");
    wait_until("it logs in again", || api.get("/v1/status").0 == 200);
}

#[test]
fn systemd_is_asked_for_time_while_postgres_is_away() {
    let mut app = App::without_node();
    app.set("database", format!("postgres://payoutd@127.0.0.1:{}/payoutd", free_port().unwrap()));
    let systemd = UnixDatagram::bind(app.path("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut run = app.command("run");
    let _daemon = Running(
        run.env("NOTIFY_SOCKET", app.path("notify")).stderr(Stdio::null()).spawn().unwrap(),
    );
    let mut heard = String::new();
    while !heard.contains("EXTEND_TIMEOUT_USEC=") {
        let mut message = [0; 1024];
        let length = systemd.recv(&mut message).unwrap();
        heard += str::from_utf8(&message[..length]).unwrap();
    }
    assert!(heard.contains("cannot reach the database") && !heard.contains("READY"), "{heard}");
}

#[test]
fn the_servers_time_outs_are_named() {
    let (mut app, server) = (App::without_node(), Postgres::shared());
    let url = server.new_database();
    app.set("database", &url).json("status");
    let on_insert = |does: &str| {
        let trigger = format!(
            "CREATE OR REPLACE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {does}; END $$;
             CREATE OR REPLACE TRIGGER fail BEFORE INSERT ON payouts FOR EACH ROW EXECUTE FUNCTION fail()"
        );
        server.sql(&url, &trigger);
    };
    let pay = format!("pay --id a {} 1000sat", address(1));
    // Only PostgreSQL 17 and later have the setting, so its error is raised by hand.
    on_insert("RAISE SQLSTATE '25P04'");
    assert_says(app.refuses(&pay), "SET transaction_timeout = 0");
    on_insert("PERFORM pg_sleep(60)");
    app.set("database", format!("{url}?options=-c%20statement_timeout%3D2s"));
    assert_says(app.refuses(&pay), "SET statement_timeout = 0");
}

#[test]
fn health_fails_while_writes_do() {
    let mut app = App::without_node();
    let token = app.token("shop", "submit");
    let (_daemon, api) = app.serve();
    assert_eq!(api.get("/health").0, 200);
    app.fail_writes(&[("UPDATE", "wallet")]);
    wait_until("it is not ok", || api.get("/health").0 == 503);
    app.fix(&[("UPDATE", "wallet")]);
    wait_until("it is ok", || api.get("/health").0 == 200);

    app.fail_writes(&[("INSERT", "payouts")]);
    let submit = || {
        api.with(&token)
            .post("/v1/payouts", json!({"id": "a", "address": address(1), "amount_sat": 1000}))
            .0
    };
    assert_eq!([submit(), api.get("/health").0], [503, 503]);
    app.fix(&[("INSERT", "payouts")]);
    assert_eq!([submit(), api.get("/health").0], [201, 200]);
}

#[test]
fn a_receiver_is_left_alone_for_as_long_as_it_asks() {
    let (mut app, receiver) = (App::without_node(), TcpListener::bind("127.0.0.1:0").unwrap());
    set_webhook(&mut app, &format!("http://{}", receiver.local_addr().unwrap()));
    app.json("flush");
    let _daemon = app.spawn();
    let (mut first, _) = receiver.accept().unwrap();
    assert!(first.read(&mut [0; 4096]).unwrap() > 0);
    let asked_at = Instant::now();
    first
        .write_all(
            b"HTTP/1.1 429 X\r\nRetry-After: 3\r\nConnection: close\r\nContent-Length: 0\r\n\r\n",
        )
        .unwrap();
    receiver.accept().unwrap();
    assert!(asked_at.elapsed() >= Duration::from_secs(3));
}

#[test]
fn help_shows_its_example_and_is_no_error() {
    assert_says(
        App::without_node().shows("move-database --help"),
        "postgres://USER@HOST:PORT/NAME",
    );
}

#[test]
fn a_large_body_for_psbts_takes_under_three_times_its_size() {
    const BYTES: usize = 16 << 20;
    let base64 = format!("cHNidP8B{}", "A".repeat(BYTES));
    let wide = format!("\u{feff}{}", &base64[..BYTES / 2]);
    for (form, body) in [
        ("JSON", format!(r#"{{"psbt": "{base64}\n"}}"#).into_bytes()),
        ("a JSON array", format!(r#"["{base64}"]"#).into_bytes()),
        ("hex", format!("70736274ff{}", "0".repeat(BYTES)).into_bytes()),
        ("UTF-16", wide.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("base64", base64.into_bytes()),
    ] {
        let mut app = App::without_node();
        let token = app.token("signer", "sign");
        let (daemon, api) = app.serve();
        let api = api.with(&token);
        assert_eq!(api.post("/v1/psbts", "x").0, 422);
        let before = memory(&daemon, "VmHWM:");
        assert_eq!(api.post_bytes("/v1/psbts", body).0, 422, "{form}");
        let grown = memory(&daemon, "VmHWM:") - before;
        assert!(grown * 1024 < 3 * BYTES, "{form}: {grown} kB");
    }
}

#[test]
fn stalled_streams_are_small_and_hold_up_neither_paying_nor_a_live_one() {
    const STREAMS: usize = 100;
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let token = rig.token("shop", "submit");
    let (daemon, api) = rig.set("controls.approval_above", "20000sat").serve();
    let api = api.with(&token);
    let row = |number| json!({"id": format!("p{number}"), "address": address(1), "amount_sat": 30_000, "metadata": {"note": "x".repeat(900)}});
    assert_eq!(api.post("/v1/bulk-payouts", Value::from_iter((0..900).map(row))).0, 201);
    let follow = |after: usize| {
        let mut stream = TcpStream::connect(&api.url["http://".len()..]).unwrap();
        write!(
            stream,
            "GET /v1/events/stream?after={after} HTTP/1.1\r\nAuthorization: Bearer {token}\r\n\r\n"
        )
        .unwrap();
        stream
    };
    // The streams read in turn, so once a live one is at the end the others have long been full.
    let read_up_to = |live: &mut TcpStream, words: &str| {
        let mut heard = Vec::new();
        while !String::from_utf8_lossy(&heard[heard.len().saturating_sub(70_000)..]).contains(words)
        {
            let mut piece = [0; 65_536];
            let length = live.read(&mut piece).unwrap();
            assert!(length > 0);
            heard.extend(&piece[..length]);
        }
    };
    // The first hundred fill the caches of the database's connections, which no stream adds to later.
    let _first: Vec<_> = (0..STREAMS).map(|_| follow(0)).collect();
    read_up_to(&mut follow(0), "p899");
    let before = memory(&daemon, "RssAnon:");
    let _stalled: Vec<_> = (0..STREAMS).map(|_| follow(0)).collect();
    let mut live = follow(0);
    rig.pay_with("urgent", 10_000, "--priority high");
    wait_until("it is paid", || rig.received(0) == rig.owed);
    read_up_to(&mut live, "payout.sent");
    let each = memory(&daemon, "RssAnon:").saturating_sub(before) / STREAMS;
    assert!(each < 200, "{each} kB");

    rig.json("token revoke shop");
    live.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut rest = std::io::BufRead::lines(std::io::BufReader::new(live)).map(Result::unwrap);
    assert!(rest.any(|line| line == "0"), "the stream ends with its token");
}
