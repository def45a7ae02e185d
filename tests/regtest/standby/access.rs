//! Passwords, TLS, and what `check` and `backup` say.

use std::process::Command;

use payoutd_testkit::*;

const PASSWORD: &str = "correct-horse";

/// All that a command prints, whether or not it succeeds.
fn printed(app: &App, words: &str) -> String {
    let output = app.command(words).output().unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

/// Writes `NAME.crt` and `NAME.key`. The certificate is its own authority, and is for 127.0.0.1.
fn certify(app: &App, name: &str) {
    let words = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout {name}.key -out {name}.crt \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"
    );
    let made =
        Command::new("openssl").args(words.split_whitespace()).current_dir(&app.folder).output();
    assert!(made.unwrap().status.success());
}

#[test]
fn the_server_is_verified_and_the_password_is_never_printed() {
    let (mut app, mut server) = (App::without_node(), Postgres::start(&[]));
    ["server", "other"].into_iter().for_each(|name| certify(&app, name));
    server.sql("postgres", &format!("ALTER USER payoutd PASSWORD '{PASSWORD}'"));
    server
        .write("pg_hba.conf", "local all all trust\nhostssl all all 127.0.0.1/32 scram-sha-256\n");
    ["server.crt", "server.key"].into_iter().for_each(|name| server.write(name, app.read(name)));
    server.crash();
    server.start_again(&["ssl=on"]);
    let trusting = |name| {
        format!("{}?sslmode=verify-full&sslrootcert={}", server.url(), app.path(name).display())
    };
    let (url, other_authority) = (trusting("server.crt"), trusting("other.crt"));

    app.write("password", format!("{PASSWORD}\n"));
    app.set("postgres.password_file", "password").set("database", &url).json("status");
    // verify-ca asks for the authority, and not for the name.
    let by_authority = |url: &str| url.replace("-full", "-ca").replace("127.0.0.1", "localhost");
    app.set("database", by_authority(&url)).json("status");
    for refused in [by_authority(&other_authority), other_authority] {
        assert_says(app.set("database", refused).refuses("run"), "failed over a certificate");
    }
    assert_says(
        app.set("database", url.replace("127.0.0.1", "localhost")).refuses("status"),
        "certificate",
    );
    assert_says(
        app.set("database", server.url() + "?sslmode=disable").refuses("status"),
        "no encryption",
    );

    app.set("database", &url).write("password", "wrong-horse");
    assert_says(app.refuses("run"), "password authentication failed");
    std::fs::create_dir(app.path("credentials")).unwrap();
    app.write("credentials/password", PASSWORD);
    let mut under_systemd = app.command("status");
    assert!(
        under_systemd
            .env("CREDENTIALS_DIRECTORY", app.path("credentials"))
            .output()
            .unwrap()
            .status
            .success()
    );

    app.unset("postgres.password_file");
    for password in [PASSWORD, "wrong-horse", "1/horse"] {
        let url = url.replace('@', &format!(":{password}@"));
        let moving = printed(&App::without_node(), &format!("move-database {url}"));
        app.set("database", url);
        let commands =
            ["check", "status", "status --json", "run --once", "events", "backup copy.db"];
        for said in commands.map(|words| printed(&app, words)).into_iter().chain([moving]) {
            assert!(!said.contains("horse"), "{said}");
        }
    }
    app.set("database", url.replace('@', &format!(":{PASSWORD}@")));
    let (daemon, _) = app.serve();
    wait_until("it leads", || app.json("status")["daemon_running"] == true);
    assert_says(app.read("daemon.log"), "holds a password");
    assert!(daemon.terminate().success() && !app.read("daemon.log").contains("horse"));
}

#[test]
fn a_server_that_refuses_our_certificate_is_not_waited_for() {
    let (mut app, mut server) = (App::without_node(), Postgres::start(&[]));
    ["server", "stranger"].into_iter().for_each(|name| certify(&app, name));
    server.write("pg_hba.conf", "local all all trust\nhostssl all all 127.0.0.1/32 cert\n");
    ["server.crt", "server.key"].into_iter().for_each(|name| server.write(name, app.read(name)));
    server.crash();
    server.start_again(&["ssl=on", "ssl_ca_file=server.crt"]);
    for ours in ["", "&sslcert=stranger.crt&sslkey=stranger.key"] {
        app.set("database", format!("{}?sslmode=require{ours}", server.url()));
        for _ in 0..10 {
            assert_says(app.refuses("status"), "failed over a certificate");
        }
    }
}

#[test]
fn check_warns_of_commits_that_are_not_durable_and_backup_says_what_to_use() {
    let (mut app, server) =
        (App::without_node(), Postgres::start(&["fsync=off", "synchronous_commit=off"]));
    assert_says(app.set("database", server.url()).refuses("pause"), "no database at");
    let report = printed(&app, "check");
    assert_says(&report, "fsync is off");
    assert_says(&report, "synchronous_commit is off");
    assert_says(app.refuses("backup copy.db"), "pg_dump");
    app.set("database", Postgres::shared().new_database());
    assert!(!printed(&app, "check").contains("not durable"));
}
