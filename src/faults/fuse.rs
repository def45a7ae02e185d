//! What makes a commit fail, on either database.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;

/// How many more commits will succeed.
#[derive(Clone)]
pub struct Fuse(pub Arc<AtomicI64>);

impl Fuse {
    pub fn allow(&self, commits: i64) {
        self.0.store(commits, SeqCst);
    }

    /// Whether the next commit succeeds.
    pub fn spend(&self) -> bool {
        self.0.fetch_sub(1, SeqCst) > 0
    }
}
