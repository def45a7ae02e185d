//! What an audit found.

use bitcoin::Txid;
use serde::Serialize;
use utoipa::ToSchema;

use crate::model::Sat;

/// The report spells out this many of each kind, and counts the rest.
pub(super) const LISTED: usize = 1000;

#[derive(Debug, Default, Serialize, ToSchema)]
#[schema(as = Audit)]
pub struct Report {
    pub ok: bool,
    pub confirmed_payouts: usize,
    pub confirmed_transfers: usize,
    /// Of the mined transactions on record, by the wallet.
    pub fee_sat: Sat,
    pub finding_count: usize,
    pub findings: Vec<Finding>,
    pub unexplained_count: usize,
    pub unexplained_sat: Sat,
    pub unexplained: Vec<Unexplained>,
}

/// Where the records and the wallet disagree.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = AuditFinding)]
pub struct Finding {
    pub kind: FindingKind,
    pub payout_id: Option<String>,
    #[schema(value_type = String)]
    pub txid: Txid,
    pub vout: Option<u32>,
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema, strum::Display)]
#[schema(as = AuditFindingKind)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum FindingKind {
    MissingOutput,
    PaidTwice,
    PaidThoughCancelled,
    WrongFee,
    /// By a transaction that was made after the freeze.
    FrozenCoinSpent,
}

/// An output that left the wallet and is no payout's.
#[derive(Debug, Serialize, ToSchema)]
pub struct Unexplained {
    #[schema(value_type = String)]
    pub txid: Txid,
    pub vout: u32,
    pub address: Option<String>,
    pub amount_sat: Sat,
    pub confirmations: i64,
}

impl Report {
    pub(super) fn find(
        &mut self,
        kind: FindingKind,
        payout_id: Option<String>,
        (txid, vout): (Txid, Option<u32>),
        detail: String,
    ) {
        self.finding_count += 1;
        if self.findings.len() < LISTED {
            self.findings.push(Finding { kind, payout_id, txid, vout, detail });
        }
    }
}
