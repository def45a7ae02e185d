//! Group commit: submissions that arrive during one write to disk share the next.

use axum::http::StatusCode;
use tokio::sync::{mpsc, oneshot};

use super::error::ApiError;
use super::health::Writes;
use crate::queue::Queue;
use crate::settings::Live;
use crate::store::{PayoutView, Store, Submission};

const MAX_GROUP: usize = 128;

type Answer = Result<Vec<(PayoutView, bool)>, ApiError>;

#[derive(Clone)]
pub struct Intake(mpsc::Sender<(Submission, oneshot::Sender<Answer>)>);

impl Intake {
    pub fn start(store: Store, settings: Live, writes: Writes) -> Self {
        let (sender, mut receiver) =
            mpsc::channel::<(Submission, oneshot::Sender<Answer>)>(MAX_GROUP);
        tokio::spawn(async move {
            let mut group = Vec::new();
            while receiver.recv_many(&mut group, MAX_GROUP).await > 0 {
                let (submissions, clients): (Vec<_>, Vec<_>) = group.drain(..).unzip();
                let queue = Queue::following(&store, &settings);
                let stored = queue.submit(&submissions).await.map_err(ApiError::from);
                writes.note_submission(stored.as_ref().err());
                let answers: Vec<Answer> = match stored {
                    Ok(answers) => answers.into_iter().map(|answer| Ok(answer?)).collect(),
                    Err(error) => vec![Err(error); clients.len()],
                };
                // A client that has left will ask again with the same id.
                clients
                    .into_iter()
                    .zip(answers)
                    .for_each(|(client, answer)| _ = client.send(answer));
            }
        });
        Self(sender)
    }

    /// Answers once the payouts are on disk.
    pub async fn submit(&self, submission: Submission) -> Answer {
        let stopping = || {
            ApiError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "stopping",
                "payoutd is stopping; send it again",
            )
        };
        let (client, answer) = oneshot::channel();
        self.0.send((submission, client)).await.map_err(|_| stopping())?;
        answer.await.map_err(|_| stopping())?
    }
}
