//! Clients that hold connections and say nothing.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use payoutd_testkit::*;

#[test]
fn more_idle_clients_than_files_stop_neither_paying_nor_the_api() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let token = rig.token("shop", "read");
    let (daemon, api) = rig.serve();
    let files = Rlimit { current: Some(128), maximum: Some(128) };
    prlimit(Some(Pid::from_child(&daemon.0)), Resource::Nofile, files).unwrap();
    let connect = |number: usize| {
        let mut client = TcpStream::connect(&api.url["http://".len()..]).unwrap();
        let said = ["", "GET /hea", "GET /health HTTP/1.1\r\n\r\n"][number % 3];
        client.write_all(said.as_bytes()).unwrap();
        client
    };
    let _idle: Vec<TcpStream> = (0..300).map(connect).collect();
    assert_eq!(api.with(&token).get("/v1/status").0, 200);
    rig.pay("a", 10_000);
    wait_until("it is paid", || rig.received(0) == rig.owed);
}

#[test]
fn a_silent_client_and_a_stalled_body_are_timed_out() {
    let mut app = App::without_node();
    let token = app.token("shop", "submit");
    let (_daemon, api) = app.serve();
    let stalled = format!(
        "POST /v1/payouts HTTP/1.1\r\nAuthorization: Bearer {token}\r\nContent-Length: 9\r\n\r\n{{"
    );
    let clients = ["", &stalled].map(|said| {
        let mut client = TcpStream::connect(&api.url["http://".len()..]).unwrap();
        client.set_read_timeout(Some(std::time::Duration::from_secs(120))).unwrap();
        client.write_all(said.as_bytes()).unwrap();
        client
    });
    let [silent, stalled] = clients.map(|mut client| {
        let mut heard = String::new();
        client.read_to_string(&mut heard).unwrap();
        heard
    });
    assert_eq!(silent, "");
    assert_says(stalled, "too_slow");
}
