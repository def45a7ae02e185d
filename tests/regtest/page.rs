//! The status page, in Chromium.

use std::process::{Command, Stdio};

use serde_json::{Value, json};

use payoutd_testkit::*;

const HELPERS: &str = "const all = query => [...document.querySelectorAll(query)];
    const rows = table => all(table + ' tbody tr').map(row => [...row.cells].map(cell => cell.innerText));";

/// Opens each page on a phone, runs its script there, and returns the scripts' results.
pub fn browse<const N: usize>(visits: [(&str, &str); N]) -> [Value; N] {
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
    let phone = json!({"deviceMetrics": {"width": 390, "height": 800}});
    let chrome = json!({"args": arguments, "mobileEmulation": phone});
    let options = json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": chrome, "timeouts": {"script": 120_000}}}});
    let started = driver.post("/session", options).1;
    let session = format!(
        "/session/{}",
        started["value"]["sessionId"].as_str().unwrap_or_else(|| panic!("{started}"))
    );
    let answers = visits.map(|(url, script)| {
        driver.post(&format!("{session}/url"), json!({"url": url}));
        let script = json!({"script": format!("{HELPERS} return (async () => {{ {script} }})();"), "args": []});
        driver.post(&format!("{session}/execute/sync"), script).1["value"].take()
    });
    driver.agent.delete(format!("{}{session}", driver.url)).call().unwrap();
    answers
}

#[test]
fn it_leads_with_what_needs_a_person_and_fits_a_phone() {
    // The pair fits at one rate only.
    let mut rig = Rig::at_fixed_rate(&[Rig::PAIR_COIN]);
    rig.set("controls.approval_above", "1000000sat");
    rig.pay_pair("p");
    let hostile = "<img/src=x/onerror=alert(1)>";
    let address = rig.pay(hostile, 9_000_000);
    rig.cycle();
    let token = rig.token("viewer", "read");
    let (_daemon, api) = rig.serve();
    let url = api.url.replace("//", &format!("//any:{token}@"));

    let [page, found, batch] = browse([
        (
            &url,
            "return {
                 headline: all('h1')[0].innerText, command: all('kbd')[0].innerText,
                 queue: rows('#queue'), batches: rows('#unconfirmed'),
                 rowHeight: Math.round(all('#queue tbody tr')[0].offsetHeight), width: document.documentElement.scrollWidth,
                 charts: all('svg').filter(svg => svg.getBoundingClientRect().height > 50).length,
                 foreign: all('img, script').length + performance.getEntriesByType('resource').length,
             };",
        ),
        (&format!("{url}/search?q={address}"), "return rows('#payouts');"),
        (&format!("{url}/batch?id=1"), "return [rows('#versions'), rows('#payouts')];"),
    ]);
    assert_eq!(page["headline"], "1 thing needs a person", "{page}");
    assert_eq!(page["command"], format!("payoutd approve '{hostile}'"));
    assert_eq!(items(&page["queue"][0])[..3], [hostile, "blocked", "9,000,000 sat 0.09 BTC"]);
    assert_eq!(items(&page["batches"][0])[..3], ["1", "leverage-first", "sent"]);
    assert_says(&page["batches"][0][7], "in 6 blocks");
    assert_eq!(items(&page["batches"][1])[..3], ["↳ 2", "leverage-second", "held"]);
    assert!(int(&page["rowHeight"]) < 160 && int(&page["width"]) <= 390, "{page}");
    assert_eq!((int(&page["charts"]), int(&page["foreign"])), (2, 0));
    assert_eq!(found[0][0], hostile);
    assert_eq!([&batch[0][0][0], &batch[1][0][0]], [&rig.mempool()[0], &json!("p0")]);
}

#[test]
fn every_page_needs_a_token_and_a_search_finds_an_id_or_a_short_txid() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.pay("a/../b", 10_000);
    rig.assert_paid_once();
    let (_daemon, open) = rig.serve();
    let api = open.with(&rig.token("viewer", "read"));
    let txid = text(&rig.show("a/../b")["txid"]).to_owned();
    for (path, words) in [
        ("/".to_owned(), "All is well"),
        ("/payout?id=a%2F..%2Fb".to_owned(), &txid),
        (format!("/search?q={}%E2%80%A6", &txid[..12]), "a/../b"),
        ("/search?q=unheard-of".to_owned(), "Nothing was found"),
        ("/batch?id=9".to_owned(), "there is no batch 9"),
    ] {
        assert_eq!(open.get(&path).0, 401, "{path}");
        assert_says(api.get(&path).1, words);
    }
}
