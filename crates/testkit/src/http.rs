//! A client for the API, and a server that can misbehave.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use serde_json::Value;

#[derive(Clone)]
pub struct Client {
    pub url: String,
    pub agent: ureq::Agent,
    authorization: String,
}

type Response = Result<ureq::http::Response<ureq::Body>, ureq::Error>;

fn read_text(response: Response) -> (u16, String) {
    let mut response = response.unwrap();
    (response.status().as_u16(), response.body_mut().with_config().read_to_string().unwrap())
}

/// A body that is not JSON comes back as a JSON string.
pub(crate) fn parsed((status, body): (u16, String)) -> (u16, Value) {
    (status, serde_json::from_str(&body).unwrap_or(body.into()))
}

impl Client {
    pub fn new(url: String) -> Self {
        let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        Self { url, agent: agent.build().into(), authorization: String::new() }
    }

    pub fn authorized(&self, authorization: String) -> Self {
        Self { authorization, ..Self::new(self.url.clone()) }
    }

    pub fn with(&self, token: &str) -> Self {
        self.authorized(format!("Bearer {token}"))
    }

    pub fn request(&self, path: &str) -> ureq::RequestBuilder<ureq::typestate::WithoutBody> {
        self.agent.get(format!("{}{path}", self.url)).header("Authorization", &self.authorization)
    }

    pub fn get(&self, path: &str) -> (u16, Value) {
        parsed(read_text(self.request(path).call()))
    }

    /// Each route of the OpenAPI document: its method, its path, and the role that it needs or `none`.
    pub fn routes(&self) -> Vec<(String, String, String)> {
        let mut routes = Vec::new();
        for (path, methods) in self.get("/openapi.json").1["paths"].as_object().unwrap() {
            for (method, operation) in methods.as_object().unwrap() {
                let role = operation["security"][0]["token"][0].as_str().unwrap_or("none");
                routes.push((method.to_uppercase(), path.clone(), role.to_owned()));
            }
        }
        routes
    }

    pub fn post(&self, path: &str, body: impl ToString) -> (u16, Value) {
        self.post_bytes(path, body.to_string().into_bytes())
    }

    pub fn post_bytes(&self, path: &str, body: Vec<u8>) -> (u16, Value) {
        parsed(self.post_unparsed(path, body))
    }

    pub(crate) fn post_unparsed(&self, path: &str, body: Vec<u8>) -> (u16, String) {
        let request =
            self.agent.post(format!("{}{path}", self.url)).content_type("application/json");
        read_text(request.header("Authorization", &self.authorization).send(body))
    }
}

#[derive(Clone, Debug)]
pub struct Request {
    pub path: String,
    /// By their names in lower case.
    pub headers: HashMap<String, String>,
    pub body: String,
}

fn receive(stream: &TcpStream) -> Option<Request> {
    let mut reader = BufReader::new(stream);
    let mut head =
        reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let path = head.next()?.split(' ').nth(1)?.to_owned();
    let header =
        |line: String| line.split_once(": ").map(|(k, v)| (k.to_lowercase(), v.to_owned()));
    let headers: HashMap<_, _> = head.filter_map(header).collect();
    let mut body = String::new();
    reader.take(headers.get("content-length")?.parse().ok()?).read_to_string(&mut body).ok()?;
    Some(Request { path, headers, body })
}

/// Answers on a loopback port, and returns its URL. `None` hangs up without a word.
pub fn serve(answer: impl Fn(Request) -> Option<(u16, String)> + Send + Sync + 'static) -> String {
    let (listener, answer) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(answer));
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let answer = answer.clone();
            std::thread::spawn(move || {
                if let Some((status, body)) = receive(&stream).and_then(&*answer) {
                    let head = format!("Connection: close\r\nContent-Length: {}", body.len());
                    _ = stream.write_all(
                        format!("HTTP/1.1 {status} X\r\n{head}\r\n\r\n{body}").as_bytes(),
                    );
                }
            });
        }
    });
    url
}
