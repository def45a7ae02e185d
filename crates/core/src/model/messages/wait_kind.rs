//! The stable words for why a payout or a batch waits.

/// A word keeps its meaning for good, since alerts and clients match on it.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    serde::Serialize,
    strum::Display,
    strum::EnumString,
    strum::VariantArray,
    strum::VariantNames,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum WaitKind {
    /// A deposit or change has yet to confirm.
    Confirmation,
    /// A bid with time to spare is below the mempool min fee.
    Market,
    /// The mempool's rules allow no fee bump until a block comes.
    Mempool,
    /// A recall is not yet final.
    Recall,
    /// A rival transaction is not yet final.
    Conflict,
    /// A transfer waits for funds that the queue does not need.
    Spare,
    /// A person has blocked the payout, which is a decision and no fault.
    Manual,
    Funds,
    /// There is money enough, but not in coins that can be spent.
    Coins,
    /// A limit in the settings.
    Cap,
    Late,
    /// A transaction that payoutd did not make needs a fee bump.
    Outside,
    Signer,
    Refused,
    /// A signed batch must be replaced, and cannot be yet.
    /// A signed batch must be replaced by one without a payout or a coin.
    #[serde(rename = "withdrawal")]
    #[strum(serialize = "withdrawal")]
    Cancellation,
    Pause,
    Control,
    /// The last cycle failed.
    Trouble,
    Approval,
    Blocklist,
    Duplicate,
    Recalled,
    Deposit,
    /// It was open in the copy that the database was restored from.
    Restored,
    /// A reason that an earlier release stored without a word.
    Other,
}

super::schema_of_words!(WaitKind, "WaitsFor");

impl WaitKind {
    /// False for a wait that ends by itself.
    pub fn needs_person(self) -> bool {
        use WaitKind::*;
        !matches!(self, Confirmation | Market | Mempool | Recall | Conflict | Spare | Manual)
    }

    /// Whether it ends with a block that can be foreseen. A late batch bids for the next one.
    pub fn has_known_end(self) -> bool {
        matches!(self, Self::Confirmation | Self::Market | Self::Mempool | Self::Late)
    }

    /// Whether it is news to a client that a payout waits for this, even before its deadline. A block
    /// and a pause have events of their own.
    pub fn is_delay(self) -> bool {
        matches!(self, Self::Funds | Self::Coins | Self::Cap | Self::Refused)
    }

    /// The commands that help a payout, each to be followed by its id.
    pub fn payout_commands(self) -> &'static [&'static str] {
        match self {
            Self::Approval => &["approve", "cancel"],
            Self::Duplicate => &["show", "resolve --paid", "resolve --release"],
            Self::Blocklist | Self::Recalled | Self::Manual | Self::Restored => {
                &["cancel", "resolve --release"]
            }
            Self::Deposit => &["resolve --release"],
            _ => &[],
        }
    }

    /// The commands that help a batch, each to be followed by its number.
    pub fn batch_commands(self) -> &'static [&'static str] {
        match self {
            Self::Late => &["bump --batch"],
            Self::Signer => &["psbt export", "recall"],
            _ => &["batch"],
        }
    }
}
