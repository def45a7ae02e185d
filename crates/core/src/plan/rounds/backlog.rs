//! The queue in order of urgency: the time at which a payout falls due, then arrival.

use std::collections::VecDeque;

use crate::model::{PayoutKey, Priority, Timestamp};
use crate::plan::Request;

#[derive(Default)]
pub struct Backlog {
    by_priority: [VecDeque<Request>; 3],
}

fn urgency(request: &Request) -> (Timestamp, PayoutKey) {
    (request.due_at, request.key)
}

impl Backlog {
    pub fn new(mut requests: Vec<Request>) -> Self {
        requests.sort_by_key(urgency);
        let mut backlog = Self::default();
        for request in requests {
            backlog.by_priority[request.priority as usize].push_back(request);
        }
        backlog
    }

    pub fn of(&self, priority: Priority) -> &VecDeque<Request> {
        &self.by_priority[priority as usize]
    }

    pub fn iter(&self) -> impl Iterator<Item = &Request> {
        self.by_priority.iter().flatten()
    }

    /// The `count` most urgent payouts, of those in each priority's range of places.
    pub fn most_urgent(
        &self,
        count: usize,
        mut places: impl FnMut(Priority) -> std::ops::Range<usize>,
    ) -> Vec<Request> {
        let heads = Priority::ALL.into_iter().flat_map(|p| self.of(p).range(places(p)).take(count));
        let mut requests: Vec<Request> = heads.copied().collect();
        requests.sort_by_key(urgency);
        requests.truncate(count);
        requests
    }

    /// How many payouts of this priority fall due before `moment`.
    pub fn due_before(&self, priority: Priority, moment: Timestamp) -> usize {
        self.of(priority).partition_point(|request| request.due_at < moment)
    }

    pub fn contains(&self, request: &Request) -> bool {
        self.of(request.priority).binary_search_by_key(&urgency(request), urgency).is_ok()
    }

    pub fn insert(&mut self, request: Request) {
        let queue = &mut self.by_priority[request.priority as usize];
        queue.insert(queue.partition_point(|other| urgency(other) < urgency(&request)), request);
    }

    pub fn remove(&mut self, request: &Request) {
        let queue = &mut self.by_priority[request.priority as usize];
        if let Ok(place) = queue.binary_search_by_key(&urgency(request), urgency) {
            queue.remove(place);
        }
    }

    /// Takes out the payouts that `unwanted` names.
    pub fn extract(&mut self, unwanted: impl Fn(&Request) -> bool) -> Vec<Request> {
        let taken = self.iter().copied().filter(&unwanted).collect();
        self.by_priority.iter_mut().for_each(|queue| queue.retain(|request| !unwanted(request)));
        taken
    }
}
