//! Stands between a daemon and PostgreSQL, to cut the link at a chosen statement.
//!
//! The crate's own tests include this file by its path, so it uses nothing else.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

/// What becomes of a message to the server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Finality {
    Pass,
    /// Hangs up before the server hears of it.
    Cut,
    /// The server acts, and the client is hung up on.
    LoseAnswer,
    /// It vanishes, and nobody is told.
    Swallow,
}

type Rule = Box<dyn FnMut(&str) -> Finality + Send>;

pub struct Link {
    pub url: String,
    port: Arc<Mutex<u16>>,
    rule: Arc<Mutex<Rule>>,
}

/// Whether the message commits a transaction that earlier ones began.
pub fn is_commit(message: &str) -> bool {
    message.ends_with("\u{b}COMMIT\0")
}

impl Link {
    /// `url` names a database on the server at `port`.
    pub fn new(url: &str, port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url =
            url.replace(&format!("127.0.0.1:{port}"), &listener.local_addr().unwrap().to_string());
        let link = Self {
            url,
            port: Arc::new(Mutex::new(port)),
            rule: Arc::new(Mutex::new(Box::new(|_| Finality::Pass))),
        };
        let (port, rule) = (link.port.clone(), link.rule.clone());
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let (port, rule) = (*port.lock().unwrap(), rule.clone());
                std::thread::spawn(move || carry(client, port, &rule));
            }
        });
        link
    }

    pub fn rule(&self, rule: impl FnMut(&str) -> Finality + Send + 'static) {
        *self.rule.lock().unwrap() = Box::new(rule);
    }

    pub fn heal(&self) {
        self.rule(|_| Finality::Pass);
    }

    /// Sends new connections to another server, as an address that follows the primary would.
    pub fn point_at(&self, port: u16) {
        *self.port.lock().unwrap() = port;
    }
}

fn carry(mut client: TcpStream, port: u16, rule: &Mutex<Rule>) -> std::io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", port))?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut from_server, mut to_client) = (server.try_clone()?, client.try_clone()?);
    let is_dead = Arc::new(Mutex::new(false));
    let is_silent = is_dead.clone();
    std::thread::spawn(move || {
        _ = std::io::copy(&mut from_server, &mut to_client);
        if !*is_silent.lock().unwrap() {
            _ = to_client.shutdown(Shutdown::Both);
        }
    });
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = client.read(&mut buffer) {
        let message = &buffer[..length];
        let fate = rule.lock().unwrap()(&String::from_utf8_lossy(message));
        let mut is_dead = is_dead.lock().unwrap();
        *is_dead |= fate == Finality::Swallow;
        match fate {
            _ if *is_dead => {}
            Finality::Pass | Finality::Swallow => server.write_all(message)?,
            Finality::Cut => break,
            Finality::LoseAnswer => {
                client.shutdown(Shutdown::Both)?;
                server.write_all(message)?;
                break;
            }
        }
    }
    // Over a dead link, the server does not hear that the client has left.
    if !*is_dead.lock().unwrap() {
        server.shutdown(Shutdown::Write)?;
    }
    Ok(())
}
