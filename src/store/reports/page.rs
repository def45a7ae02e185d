//! Paging by a row's number, which costs the same on every page.

/// Up to `limit` rows that follow the one numbered `after`, or the first ones if that is 0.
#[derive(Clone, Copy, Debug)]
pub struct Page {
    pub after: i64,
    pub limit: u32,
    pub newest_first: bool,
}

impl Page {
    pub const ALL: Self = Self::oldest(u32::MAX);

    pub const fn oldest(limit: u32) -> Self {
        Self { after: 0, limit, newest_first: false }
    }

    pub const fn newest(limit: u32) -> Self {
        Self { after: 0, limit, newest_first: true }
    }

    /// The comparison that holds for later rows, and the direction to sort in.
    pub(super) fn way(self) -> (&'static str, &'static str) {
        if self.newest_first { ("<", "DESC") } else { (">", "ASC") }
    }

    /// The end of a query, from its last condition on.
    pub(in crate::store) fn by(self, number: &str) -> String {
        let ((later, direction), limit) = (self.way(), self.limit);
        let after = if self.newest_first && self.after == 0 { i64::MAX } else { self.after };
        format!("{number} {later} {after} ORDER BY {number} {direction} LIMIT {limit}")
    }
}
