//! The one saving that `status`, the page and the metrics show.
//!
//! As in `shadow`, each side's cost is its fees, plus what it would cost to spend later the coins that
//! only that side has left. Transfers to cold storage count on neither side.

use bitcoin::Weight;
use serde::Serialize;
use utoipa::ToSchema;

use crate::model::{FeeRate, Method, Sat, Timestamp, frame_weight};
use crate::plan::PastRates;
use crate::queue::phrases::day;
use crate::queue::{Queue, Result};

/// How many of the newest batches are compared, so that the work does not grow with history.
const BATCHES: u32 = 1000;
const BASELINE: &str = "the same batches at the node's estimate, with no fee bumps and no sweeps";

#[derive(Debug, Serialize, ToSchema)]
pub struct Saving {
    /// What payoutd is compared with.
    pub baseline: &'static str,
    /// When the first of the compared batches was made.
    pub since: Timestamp,
    /// The confirmed ones among the newest 1,000.
    pub batches: i64,
    /// What they paid in fees.
    pub cost_sat: Sat,
    /// The baseline's fees, and spending the coins that it did not sweep at `later_rate`.
    pub baseline_cost_sat: Sat,
    /// The lower quartile of what the last two weeks' blocks took, in sat/vB.
    #[schema(value_type = f64)]
    pub later_rate: FeeRate,
    /// Negative if payoutd cost more.
    pub saving_sat: Sat,
}

impl Queue {
    /// `None` where there is no baseline: at a fixed rate, with no market, or before a payout confirms.
    pub(super) async fn saving(&self) -> Result<Option<Saving>> {
        let policy = self.settings.policy();
        let later_rate = self.store.lower_quartile(PastRates::BLOCKS as u32).await?;
        let Some(later_rate) = later_rate.filter(|_| policy.fees.fixed_rate.is_none()) else {
            return Ok(None);
        };
        let change = policy.change_kind;
        // All of a sweep but this is coins that the baseline still has to spend.
        let overhead =
            frame_weight(1, 1, change.is_segwit()) + change.output_weight() + change.input_weight();
        let (mut batches, mut cost_sat, mut baseline_cost_sat) = (0, Sat::ZERO, Sat::ZERO);
        let (mut since, mut has_paid) = (Timestamp::now(), false);
        for total in self.store.recent_costs(BATCHES).await? {
            baseline_cost_sat += match total.method {
                Method::Transfer | Method::Adopted => continue,
                Method::Child => Sat::ZERO,
                Method::Consolidation => {
                    let whole = Weight::from_vb_unchecked(total.vsize as u64);
                    let swept = whole.checked_sub(overhead * total.count as u64);
                    later_rate.fee(swept.unwrap_or(Weight::ZERO))
                }
                _ => {
                    has_paid = true;
                    total.at_estimate_sat
                }
            };
            batches += total.count;
            cost_sat += total.fee_sat;
            since = since.min(total.since);
        }
        let (baseline, saving_sat) = (BASELINE, baseline_cost_sat - cost_sat);
        let saving = Saving {
            baseline,
            since,
            batches,
            cost_sat,
            baseline_cost_sat,
            later_rate,
            saving_sat,
        };
        Ok(has_paid.then_some(saving))
    }
}

impl Saving {
    /// What follows the amount, for people.
    pub fn terms(&self) -> String {
        let Self { baseline, since, cost_sat, baseline_cost_sat, .. } = self;
        format!(
            "payoutd paid {cost_sat} since {}, against {baseline_cost_sat} for {baseline}",
            day(*since)
        )
    }
}
