//! Stands between the daemon and its node, to record calls and to spoil them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::{Value, json};

use super::http::parsed;
use super::{Client, serve};

pub enum Action {
    Pass,
    /// Hangs up before the node hears of it.
    Drop,
    /// The node acts, and then this runs in the place of a reply.
    LoseReply(Box<dyn FnOnce()>),
    Hang,
    Http(u16, &'static str),
    Error(i32, &'static str),
    /// Answers in the node's place.
    Reply(Value),
    /// Edits the node's result.
    Edit(Box<dyn FnOnce(&mut Value)>),
}

type Rule = Box<dyn FnMut(&str, &Value) -> Action + Send>;

pub struct Proxy {
    pub url: String,
    rule: Arc<Mutex<Rule>>,
    calls: Arc<Mutex<Vec<Value>>>,
    /// The size of the replies to each method.
    bytes: Arc<Mutex<HashMap<String, usize>>>,
}

impl Proxy {
    pub fn new(node_url: String) -> Self {
        let rule: Arc<Mutex<Rule>> = Arc::new(Mutex::new(Box::new(|_, _| Action::Pass)));
        let calls = Arc::<Mutex<Vec<Value>>>::default();
        let bytes = Arc::<Mutex<HashMap<String, usize>>>::default();
        let (node, shared) = (Client::new(node_url), (rule.clone(), calls.clone(), bytes.clone()));
        let url = serve(move |request| {
            let call: Value = serde_json::from_str(&request.body).ok()?;
            shared.1.lock().unwrap().push(call.clone());
            let action = shared.0.lock().unwrap()(call["method"].as_str()?, &call["params"]);
            let node = node.authorized(request.headers["authorization"].clone());
            // A listing can have megabytes, so a reply is parsed only to be edited.
            let forward = || node.post_unparsed(&request.path, request.body.clone().into_bytes());
            let (status, reply) = match action {
                Action::Pass => forward(),
                Action::Drop => return None,
                Action::LoseReply(instead) => {
                    forward();
                    instead();
                    return None;
                }
                Action::Hang => {
                    std::thread::sleep(Duration::from_secs(300));
                    return None;
                }
                Action::Http(status, body) => return Some((status, body.to_owned())),
                Action::Error(code, message) => (
                    200,
                    json!({"id": call["id"], "error": {"code": code, "message": message}})
                        .to_string(),
                ),
                Action::Reply(result) => {
                    (200, json!({"id": call["id"], "result": result}).to_string())
                }
                Action::Edit(edit) => {
                    let (status, mut reply) = parsed(forward());
                    edit(&mut reply["result"]);
                    (status, reply.to_string())
                }
            };
            let method = call["method"].as_str()?.to_owned();
            *shared.2.lock().unwrap().entry(method).or_default() += reply.len();
            Some((status, reply))
        });
        Self { url, rule, calls, bytes }
    }

    /// The rule sees each call's method and parameters.
    pub fn rule(&self, rule: impl FnMut(&str, &Value) -> Action + Send + 'static) {
        *self.rule.lock().unwrap() = Box::new(rule);
    }

    /// Spoils one method, and passes the others.
    pub fn on(&self, spoiled: &'static str, mut action: impl FnMut() -> Action + Send + 'static) {
        self.rule(move |method, _| if method == spoiled { action() } else { Action::Pass });
    }

    pub fn heal(&self) {
        self.rule(|_, _| Action::Pass);
    }

    /// The parameters of each call of this method so far.
    pub fn calls(&self, method: &str) -> Vec<Value> {
        let calls = self.calls.lock().unwrap();
        calls
            .iter()
            .filter(|call| call["method"] == method)
            .map(|call| call["params"].clone())
            .collect()
    }

    /// How many calls there have been.
    pub fn count(&self) -> usize {
        self.calls.lock().unwrap().len()
    }

    /// The size of all replies to these methods so far.
    pub fn bytes(&self, methods: &[&str]) -> usize {
        let bytes = self.bytes.lock().unwrap();
        methods.iter().filter_map(|&method| bytes.get(method)).sum()
    }

    pub fn methods(&self) -> std::collections::BTreeSet<String> {
        self.calls
            .lock()
            .unwrap()
            .iter()
            .map(|call| super::text(&call["method"]).to_owned())
            .collect()
    }
}
