//! Life under systemd.

use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};

use payoutd_testkit::*;

#[test]
fn a_second_daemon_is_refused_and_sigterm_stops_the_first_while_the_node_hangs() {
    let mut rig = Rig::at_defaults(&[]);
    let proxy = rig.proxy();
    proxy.rule(|_, _| Action::Hang);
    let daemon = rig.set("node.timeout", "1h").spawn();
    wait_until("it calls the node", || !proxy.methods().is_empty());
    assert_says(rig.refuses("run --once"), "already running");
    assert_eq!(daemon.terminate().code(), Some(0));
    proxy.heal();
    rig.cycle();
}

#[test]
fn it_tells_systemd_that_it_is_ready_and_alive_and_logs_for_the_journal() {
    let app = App::without_node();
    let socket = UnixDatagram::bind(app.path("notify")).unwrap();
    socket.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let mut command = Command::new("sh");
    command
        .args(["-c", "WATCHDOG_PID=$$ exec \"$0\" run --config payoutd.toml 2>log", &exe()])
        .current_dir(&app.folder);
    command
        .env("NOTIFY_SOCKET", app.path("notify"))
        .env("WATCHDOG_USEC", "300000")
        .env("JOURNAL_STREAM", "1:1");
    let daemon = Running(command.spawn().unwrap());
    let mut heard = String::new();
    while heard.matches("WATCHDOG=1").count() < 3 || !heard.contains("STATUS=") {
        let mut message = [0; 1024];
        let length = socket.recv(&mut message).unwrap();
        heard += str::from_utf8(&message[..length]).unwrap();
    }
    assert!(heard.starts_with("READY=1"));
    assert!(daemon.terminate().success());
    assert_says(app.read("log"), "<4>cannot pay reason=");
}

const UNIT: &str = include_str!("../../systemd/payoutd.service");
const TEMPLATE: &str = include_str!("../../systemd/payoutd@.service");

#[test]
fn the_units_are_valid_and_exposed_at_most_two() {
    let app = App::without_node();
    app.write("payoutd.service", UNIT.replace("/usr/bin/payoutd", &exe()));
    app.write("payoutd@.service", TEMPLATE.replace("/usr/bin/payoutd", &exe()));
    for unit in ["payoutd.service", "payoutd@eu.service"] {
        for words in ["verify --man=no", "security --offline=true --threshold=20"] {
            let mut analyze = Command::new("systemd-analyze");
            analyze.args(words.split(' ')).arg(app.path(unit)).stdin(Stdio::null());
            let output = analyze.output().expect("install systemd, for systemd-analyze");
            let [said, warned] =
                [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
            assert!(output.status.success() && !warned.contains("payoutd"), "{said}{warned}");
        }
    }
}

#[test]
fn an_instance_differs_from_the_plain_unit_only_in_having_its_own_files() {
    for own in
        TEMPLATE.lines().filter(|line| line.contains("/payoutd") || line.contains("Directory="))
    {
        assert_says(own, "/%i");
    }
    let plain = TEMPLATE.replace(" --config /etc/payoutd/%i/payoutd.toml", "").replace("/%i", "");
    let after_description =
        |unit: &str| unit.lines().skip(2).map(str::to_owned).collect::<Vec<_>>();
    assert_eq!(after_description(&plain), after_description(UNIT));
}
