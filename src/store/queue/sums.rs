//! Splitting a payout does not get around `controls.approval_above`: a day's sum counts too.

use std::collections::HashMap;
use std::hash::Hash;

use super::intake::SumLimit;
use crate::model::{MetadataField, NewPayout, Sat, Timestamp};
use crate::plan::DAY;
use crate::store::Result;
use crate::store::sql::{Query, Transaction, sql};

/// The places of the new payouts with which an address or a customer passes the limit.
pub(super) async fn above_limit(
    db: &mut Transaction,
    payouts: &[&NewPayout],
    limit: &SumLimit,
    now: Timestamp,
) -> Result<Vec<usize>> {
    let scripts: Vec<_> = payouts.iter().map(|it| Some(it.address.script_pubkey())).collect();
    let earlier = |sharing: &str| {
        sql(format!(
            "SELECT p.amount_sat, place FROM given CROSS JOIN {sharing}
             AND p.created_at + 0 > $1 AND NOT p.was_cancelled AND NOT p.is_transfer"
        ))
        .bind(now - DAY)
    };
    let ask = |names: &[_]| earlier("payouts p WHERE p.script = name").given("name", names);
    let mut above = passing(db, payouts, scripts, ask, limit.most).await?;
    if let Some(field) = &limit.customer_field {
        let customer = |payout: &&NewPayout| {
            let mut fields = payout.metadata.as_deref().into_iter().flat_map(MetadataField::all_of);
            fields.find(|it| it.name == *field).map(|it| it.value)
        };
        let sharing = "metadata_fields f CROSS JOIN payouts p WHERE f.field = $2 AND f.value = name AND p.seq = f.payout";
        let ask = |names: &[_]| earlier(sharing).bind(field).given("name", names);
        let customers = payouts.iter().map(customer).collect();
        above.extend(passing(db, payouts, customers, ask, limit.most).await?);
    }
    Ok(above)
}

/// `names` says whose each payout is, and `ask` finds what else each name was sent within the day.
async fn passing<T: Clone + Eq + Hash>(
    db: &mut Transaction,
    payouts: &[&NewPayout],
    names: Vec<Option<T>>,
    ask: impl Fn(&[T]) -> Query,
    most: Sat,
) -> Result<Vec<usize>> {
    let mut sums: HashMap<&T, Sat> = names.iter().flatten().map(|name| (name, Sat::ZERO)).collect();
    let distinct: Vec<T> = sums.keys().map(|&name| name.clone()).collect();
    let mut add = |name: &T, amount: Sat| {
        let sum = sums.get_mut(name)?;
        *sum = (*sum + amount).min(Sat::MAX_MONEY + Sat(1));
        Some(*sum)
    };
    for (amount, place) in db.all::<(Sat, u32)>(ask(&distinct)).await? {
        add(&distinct[place as usize], amount);
    }
    let is_above = |&place: &usize| {
        names[place].as_ref().and_then(|it| add(it, payouts[place].amount)) > Some(most)
    };
    Ok((0..payouts.len()).filter(is_above).collect())
}
