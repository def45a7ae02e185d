//! The status page, in Chromium.

use std::process::{Command, Stdio};

use serde_json::{Value, json};

use payoutd_testkit::*;

const HELPERS: &str = "const all = query => [...document.querySelectorAll(query)];
    const rows = table => all(table + ' tbody tr').map(row => [...row.cells].map(cell => cell.innerText));";

/// Opens each page on a phone, runs its script there, and returns the scripts' results. No page may
/// be wider than the screen.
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
    let run = |script: &str| {
        let script = json!({"script": format!("{HELPERS} return (async () => {{ {script} }})();"), "args": []});
        driver.post(&format!("{session}/execute/sync"), script).1["value"].take()
    };
    let answers = visits.map(|(url, script)| {
        driver.post(&format!("{session}/url"), json!({"url": url}));
        (url, run("return document.documentElement.scrollWidth;"), run(script))
    });
    driver.agent.delete(format!("{}{session}", driver.url)).call().unwrap();
    answers.map(|(url, width, answer)| {
        assert!(int(&width) <= 390, "{url} is {width} pixels wide");
        answer
    })
}

/// Starts the daemon, and returns the first page's URL with a login.
fn logged_in(rig: &mut Rig) -> (Running, String) {
    let token = rig.token("viewer", "read");
    let (daemon, api) = rig.serve();
    (daemon, api.url.replace("//", &format!("//any:{token}@")))
}

const TEXT: &str = "return all('main')[0].innerText;";

#[test]
fn it_leads_with_what_needs_a_person_and_fits_a_phone() {
    // The pair fits at one rate only.
    let mut rig = Rig::at_fixed_rate(&[Rig::PAIR_COIN]);
    rig.set("controls.approval_above", "1000000sat");
    rig.pay_pair("p");
    let hostile = "<img/src=x/onerror=alert(1)>";
    let address = rig.pay(hostile, 9_000_000);
    rig.cycle();
    let (_daemon, url) = logged_in(&mut rig);

    let [page, found, batch] = browse([
        (
            &url,
            "return {
                 headline: all('h1')[0].innerText, command: all('kbd')[0].innerText,
                 queue: rows('#queue'), batches: rows('#unconfirmed'),
                 rowHeight: Math.round(all('#queue tbody tr')[0].offsetHeight),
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
    assert!(int(&page["rowHeight"]) < 160, "{page}");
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

#[test]
fn the_deposit_that_it_asks_for_covers_a_payout_that_awaits_approval() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.set("controls.approval_above", "5000000sat");
    rig.pay("small", 2_000_000);
    let address = rig.recipient("bech32");
    let mut pay = rig.command(&format!("pay --id large {address} 9000000sat"));
    assert!(pay.env("SUDO_USER", "another").output().unwrap().status.success());
    rig.owed.push((address, 9_000_000));
    rig.cycle();
    let (daemon, url) = logged_in(&mut rig);
    let [page] = browse([(&url, TEXT)]);
    drop(daemon);
    let sum_after = |words: &str| -> u64 {
        let rest = text(&page).split_once(words).unwrap_or_else(|| panic!("{page}")).1;
        rest.split(' ').next().unwrap().replace(',', "").parse().unwrap()
    };
    let whole = sum_after("1 payout awaiting approval, deposit ");
    assert!((9_000_000..9_020_000).contains(&(whole - sum_after("short by "))), "{page}");
    rig.fund(&[whole]);
    rig.cycle();
    rig.json("approve large");
    rig.assert_paid_once();
}

#[test]
fn a_search_finds_deposits_frozen_coins_and_a_transfer_by_its_name() {
    let mut rig = Rig::at_fixed_rate(&[1_000_000]);
    let coin = |rig: &Rig| rig.rpc("listunspent", json!([]))[0].take();
    let spent = coin(&rig);
    rig.pay("a", 997_000);
    rig.cycle();
    rig.fund(&[70_000]);
    let frozen = coin(&rig);
    let (txid, to) = (text(&frozen["txid"]), text(&frozen["address"]));
    rig.json(&format!("freeze {txid} --note court-order"));
    rig.mine(1);
    rig.set("treasury.cold", address(9)).json("transfer --id october 50000sat");
    rig.cycle();
    let (_daemon, url) = logged_in(&mut rig);
    let search = |words: &str| format!("{url}/search?q={words}");
    let deposits = "return rows('#deposits');";
    let [by_txid, by_coin, by_digits, by_address, old, old_digits, transfer, unknown] = browse([
        (&search(txid), deposits),
        (&search(&format!("{txid}:{}", frozen["vout"])), deposits),
        (&search(&txid[..8]), deposits),
        (&search(to), deposits),
        (&search(text(&spent["address"])), deposits),
        (&search(&text(&spent["txid"])[..8]), deposits),
        (&search("october"), TEXT),
        (&search(&"ab".repeat(32)), TEXT),
    ]);
    for found in [by_txid, by_coin, by_digits, by_address] {
        assert_eq!(items(&found).len(), 1, "{found}");
        assert_eq!(items(&found[0])[1..5], ["deposit", "frozen", "70,000 sat 0.0007 BTC", to]);
        assert_says(&found[0][6], "Frozen since 2");
        assert!(!found.to_string().contains("court-order"));
    }
    for found in [old, old_digits] {
        assert_eq!(found[0][2], "spent", "{found}");
        assert_says(&found[0][6], "Spent by batch 1");
    }
    assert_says(transfer, "Transfer transfer:october");
    assert_says(unknown, "Nothing was found");
}

#[test]
fn a_recalled_batch_says_that_it_paid_nobody() {
    let mut rig = Rig::at_fixed_rate(&[1_000_000]);
    rig.pay("a", 123_456);
    rig.cycle();
    rig.json("recall 1");
    let (_daemon, url) = logged_in(&mut rig);
    // Once it is mined, and once it is final.
    for blocks in [1, 6] {
        rig.mine(blocks);
        wait_until("it is seen", || int(&rig.json("batch 1")["confirmations"]) >= blocks as i64);
        let [facts, overview] = browse([
            (
                &format!("{url}/batch?id=1"),
                "return [all('.verdict, .facts').map(it => it.innerText).join(), rows('#payouts'), rows('#left-out')];",
            ),
            (&url, "return [...rows('#unconfirmed'), ...rows('#batches')][0];"),
        ]);
        assert_says(&facts[0], "This batch paid nobody. It was recalled");
        assert!(!text(&facts[0]).contains("123,456") && items(&facts[1]).is_empty(), "{facts}");
        assert_eq!([&facts[2][0][0], &overview[4]], ["a", "paid nobody"]);
    }
}

#[test]
fn a_batch_and_the_child_that_lifts_it_show_the_packages_rate_and_link_each_other() {
    let mut rig = Rig::at_fixed_rate(&[1_000_000]);
    let to = rig.pay("a", 500_000);
    rig.cycle();
    // A recipient's large spend makes a replacement cost more than a child.
    let parent = rig.mempool().remove(0);
    let input = json!([{"txid": parent, "vout": rig.show("a")["vout"]}]);
    let outputs: Vec<_> = (0..200).map(|number| json!({address(number): btc(600)})).collect();
    let options =
        json!({"inputs": input, "add_inputs": false, "fee_rate": 9, "change_address": to});
    rig.node.call("recipients", "send", json!([outputs, null, "unset", null, options])).unwrap();
    rig.json("bump a --fee-rate 30");
    let child = rig.json("batch 2");
    assert_eq!(child["method"], "child");
    let rate = child["package"]["fee_rate"].as_f64().unwrap();
    assert!((rate - rig.package_rate(&child["txid"])).abs() < 0.01, "{child}");

    let (_daemon, url) = logged_in(&mut rig);
    let package = "const fact = all('dt').find(it => it.innerText == 'Package').nextSibling;
        return [fact.innerText, fact.querySelector('a').search];";
    let pages =
        browse([(&format!("{url}/batch?id=1"), package), (&format!("{url}/batch?id=2"), package)]);
    for (page, other) in pages.iter().zip(["?id=2", "?id=1"]) {
        assert!(text(&page[0]).starts_with(&format!("{rate} sat/vB")), "{page}");
        assert_eq!(page[1], other);
    }
}

#[test]
fn the_statement_links_to_its_rows_and_the_export_for_the_same_days() {
    let mut rig = Rig::at_fixed_rate(&[1_000_000]);
    rig.pay("w-1041", 10_000);
    rig.assert_paid_once();
    let (_daemon, url) = logged_in(&mut rig);
    let files = "return Promise.all(all('.files a').filter(link => link.offsetHeight > 30).map(async link =>
        (await fetch(location.origin + link.pathname + link.search)).text()));";
    let [whole, earlier] = browse([
        (&format!("{url}/statement?from=&to="), files),
        (&format!("{url}/statement?from=2015-01-01&to=2015-01-31"), files),
    ]);
    for (file, command) in ["statement", "export"].into_iter().enumerate() {
        assert_says(&whole[file], "w-1041");
        let words = format!("{command} --format csv --from 2015-01-01 --to 2015-01-31");
        assert_eq!(earlier[file], rig.shows(&words));
    }
}
