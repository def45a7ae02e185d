//! The page, when things go wrong and wherever it is served from.

use serde_json::json;

use super::{body, problems, reader};
use crate::page::browse;
use payoutd_testkit::*;

#[test]
fn a_stopped_node_stops_payments_since_a_time_and_marks_the_figures() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.cycle();
    rig.node.stop().unwrap();
    assert!(!rig.try_cycle());
    rig.sql("UPDATE wallet SET trouble_since = trouble_since - 600000");
    assert!(!rig.try_cycle());
    assert_says(&problems(&rig)[0]["text"], "(10 min ago): the node is not running");
    let (_daemon, api) = reader(&mut rig);
    assert_says(body(&api, "/"), "<h1>Payments have stopped");
    assert_says(body(&api, "/"), "as of when the node last answered");
    rig.node.start_again(&[]).unwrap();
    wait_until("it pays again", || rig.json("status")["trouble_since"].is_null());
}

#[test]
fn the_market_is_not_the_fixed_rate() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.set("fees.fixed_rate", 77);
    rig.pay("a", 10_000);
    rig.cycle();
    let (_daemon, api) = reader(&mut rig);
    let page = body(&api, "/");
    let market = page.split_once("data-label=\"market\">").unwrap().1.split_once(" sat/vB");
    assert!(
        (2.0..9.0).contains(&market.unwrap().0.parse().unwrap_or(0.0)),
        "{}",
        rig.shows("status")
    );
}

#[test]
fn every_refusal_under_the_pages_routes_is_a_page_that_says_why() {
    let mut app = App::without_node();
    let (_daemon, api) = reader(&mut app);
    let mainnet = "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4";
    for ((status, page), expected, words) in [
        (api.with("payoutd_wrong").get("/"), 401, "token was refused"),
        (Client::new(api.url.clone()).get("/"), 401, "Log in"),
        (api.get("/batch?id=x"), 422, "invalid digit"),
        (api.get("/payout"), 422, "missing field"),
        (api.get("/batch/1"), 404, "no such route"),
        (api.post("/search", ""), 405, "no such method"),
        (api.get(&format!("/search?q={mainnet}")), 200, "for another network"),
        (api.get(&format!("/search?q={}x", address(1))), 200, "checksum"),
    ] {
        assert_eq!(status, expected, "{page}");
        assert_says(text(&page), "width=device-width");
        assert_says(text(&page), words);
    }
}

/// Serves the daemon under `/payouts/`, as a reverse proxy would, and nothing outside that.
fn under_a_path(api: Client) -> String {
    use std::io::{BufRead, BufReader, Write};
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/payouts/", listener.local_addr().unwrap());
    let answer = move |mut stream: std::net::TcpStream| {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let path = head.first()?.split(' ').nth(1)?.strip_prefix("/payouts")?;
        let request = api.request(path).config().max_redirects(0).build();
        let (head, mut page) = request.call().ok()?.into_parts();
        write!(stream, "HTTP/1.0 {}\r\n", head.status).ok()?;
        for (name, value) in &head.headers {
            write!(stream, "{name}: {}\r\n", value.to_str().ok()?).ok()?;
        }
        write!(stream, "\r\n{}", page.read_to_string().ok()?).ok()
    };
    std::thread::spawn(move || {
        for (stream, answer) in listener.incoming().flatten().zip(std::iter::repeat(answer)) {
            std::thread::spawn(move || answer(stream));
        }
    });
    url
}

#[test]
fn a_standby_serves_it_under_a_path_and_a_refresh_keeps_what_is_typed() {
    on_postgres(|| {
        let mut rig = Rig::at_defaults(&[1_000_000]);
        rig.pay("a", 10_000);
        let _leader = rig.spawn();
        wait_until("it is sent", || rig.state("a") == "sent");
        let (_standby, api) = reader(&mut rig);
        wait_until("it stands by", || rig.json("status")["standbys"] == 1);
        let url = under_a_path(api);
        let [overview, found] = browse([
            (
                &url,
                "const [input, first] = [all('input')[0], all('h1')[0]];
                 input.value = 'half an addr';
                 // The page's own script runs again, on a clock that is a hundred times as fast.
                 window.setInterval = (work, period) => setTimeout(work, period / 100);
                 document.body.onload();
                 while (first.isConnected) await new Promise(done => setTimeout(done, 200));
                 const links = await Promise.all(all('a').map(async link => (await fetch(link.href)).status));
                 return [all('input')[0].value, all('h1')[0].innerText, all('p.dim')[0].innerText, links];",
            ),
            (&format!("{url}search?q=a"), "return [location.pathname, all('h1')[0].innerText];"),
        ]);
        assert_eq!(items(&overview)[..2], ["half an addr", "All is well"]);
        assert_says(&overview[2], "1 standing by");
        assert!(
            items(&overview[3]).len() > 1 && items(&overview[3]).iter().all(|status| status == 200)
        );
        assert_eq!(found, json!(["/payouts/payout", "Payout a sent"]));
    });
}
