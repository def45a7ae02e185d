//! The status page, in Chromium.

use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::*;

/// Opens the page, runs the script in it, and returns the script's result.
fn browse(url: &str, script: &str) -> Value {
    let port = free_port().unwrap();
    let mut command = Command::new("chromedriver");
    command.arg(format!("--port={port}")).stdout(Stdio::null());
    let _driver = Running(command.spawn().expect("install Chromium and its chromedriver"));
    wait_until("chromedriver listens", || {
        std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
    let mut arguments = vec![
        "--headless",
        "--disable-gpu",
        "--disable-background-networking",
        "--disable-dev-shm-usage",
    ];
    arguments.extend([
        "--disable-component-update",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]);
    arguments.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    let driver = Client::new(format!("http://127.0.0.1:{port}"));
    let options =
        json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": arguments}}}});
    let started = driver.post("/session", options).1;
    let session = format!(
        "/session/{}",
        started["value"]["sessionId"].as_str().unwrap_or_else(|| panic!("{started}"))
    );
    driver.post(&format!("{session}/url"), json!({"url": url}));
    let mut answer =
        driver.post(&format!("{session}/execute/sync"), json!({"script": script, "args": []})).1;
    driver.agent.delete(format!("{}{session}", driver.url)).call().unwrap();
    answer["value"].take()
}

#[test]
fn it_shows_a_hold_under_its_parent_and_a_hostile_id_as_text() {
    let mut rig = Rig::new(&[Rig::PAIR_COIN]);
    for _ in 0..3 {
        rig.cycle();
        rig.mine(1);
    }
    rig.pay_pair("p");
    let hostile = "<img/src=x/onerror=alert(1)>";
    rig.pay(hostile, 9_000_000);
    rig.cycle();
    let token = rig.token("viewer", "read");
    let (_daemon, api) = rig.serve();

    let page = browse(
        &api.url.replace("//", &format!("//any:{token}@")),
        "const all = query => [...document.querySelectorAll(query)];
         const rows = table => all(table + ' tr').slice(1).map(row => [...row.cells].map(cell => cell.innerText));
         return {
             queue: rows('#queue'), batches: rows('#batches'), problems: all('.problems li').map(li => li.innerText),
             charts: all('svg').filter(svg => svg.getBoundingClientRect().height > 50).length,
             foreign: all('img, script').length + performance.getEntriesByType('resource').length,
         };",
    );
    assert_eq!(page["queue"][0][0], hostile, "{page}");
    assert_says(&page["problems"][0], "insufficient funds");
    assert_eq!(items(&page["batches"][0])[..3], ["1", "leverage-first", "sent"]);
    assert_eq!(items(&page["batches"][1])[..3], ["↳ 2", "leverage-second", "held"]);
    assert_eq!((int(&page["charts"]), int(&page["foreign"])), (2, 0));
}
