//! Accepts connections, within limits that leave the process the files that paying needs.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use axum::Router;
use axum::http::{Request, header};
use axum::response::Response;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustix::process::{Resource, getrlimit};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::limits::{CLIENT_TIMEOUT, MAX_HEAD_BYTES};
use crate::settings::Live;

const RETRY: Duration = Duration::from_millis(20);
/// Time for a new connection to send its first request, before others are worth more.
const GRACE: Duration = Duration::from_millis(500);

/// Left alone, the kernel takes megabytes for a client that does not read, all of which must first be
/// read from the database.
const SEND_BUFFER_BYTES: u32 = 64 << 10;
const BACKLOG: u32 = 1024;

/// What a connection is doing.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    New,
    Answering,
    Idle,
    Streaming,
}

#[derive(Clone)]
struct Activity(Arc<Mutex<(Phase, Instant)>>);

struct Connection {
    activity: Activity,
    task: JoinHandle<()>,
}

impl Activity {
    fn new() -> Self {
        Self(Arc::new(Mutex::new((Phase::New, Instant::now()))))
    }

    fn lock(&self) -> MutexGuard<'_, (Phase, Instant)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn enter(&self, phase: Phase) {
        *self.lock() = (phase, Instant::now());
    }

    /// The lowest is closed first to make room. A request that is being answered is never cut off.
    fn worth(&self) -> Option<(u8, Instant)> {
        let (phase, since) = *self.lock();
        let rank = match phase {
            Phase::New if since.elapsed() > GRACE => 0,
            Phase::Idle => 1,
            Phase::New => 2,
            Phase::Streaming => 3,
            Phase::Answering => return None,
        };
        Some((rank, since))
    }
}

pub fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.set_send_buffer_size(SEND_BUFFER_BYTES)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub async fn serve(listener: TcpListener, router: Router, settings: Live) {
    let mut open = Vec::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(RETRY).await;
            continue;
        };
        let most = most_connections(settings.borrow().api.max_connections);
        make_room(&mut open, most).await;
        let activity = Activity::new();
        let task = tokio::spawn(converse(stream, router.clone(), activity.clone()));
        open.push(Connection { activity, task });
    }
}

/// Half of the process's files at most. That limit can change while it runs.
fn most_connections(setting: u16) -> usize {
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    u64::from(setting).min(files / 2).max(1) as usize
}

/// Turning the newcomer away instead would let idle clients lock everyone out.
async fn make_room(open: &mut Vec<Connection>, most: usize) {
    loop {
        open.retain(|connection| !connection.task.is_finished());
        if open.len() < most {
            return;
        }
        let worths = open.iter().enumerate();
        match worths.filter_map(|(place, it)| Some((it.activity.worth()?, place))).min() {
            Some((_, place)) => {
                let task = open.swap_remove(place).task;
                task.abort();
                _ = task.await;
            }
            None => sleep(RETRY).await,
        }
    }
}

async fn converse(stream: TcpStream, router: Router, activity: Activity) {
    _ = stream.set_nodelay(true);
    let routes = TowerToHyperService::new(router);
    let service = service_fn(move |request: Request<Incoming>| {
        activity.enter(Phase::Answering);
        let (answer, activity) = (routes.call(request), activity.clone());
        async move {
            let response = answer.await?;
            activity.enter(if is_stream(&response) { Phase::Streaming } else { Phase::Idle });
            Ok::<_, Infallible>(response)
        }
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(CLIENT_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    // A client that leaves or falls silent is no news.
    _ = http.serve_connection(TokioIo::new(stream), service).await;
}

fn is_stream(response: &Response) -> bool {
    response.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == "text/event-stream")
}
