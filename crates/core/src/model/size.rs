//! What the parts of a transaction weigh.

use bitcoin::{Script, VarInt, Weight};
use serde::{Deserialize, Serialize};

use super::Sat;

/// The heaviest transaction that nodes relay.
pub const MAX_WEIGHT: Weight = Weight::from_wu(400_000);

/// The kinds of coin that payoutd can spend and make change to.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    clap::ValueEnum,
    strum::Display,
    strum::EnumString,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum ScriptKind {
    #[default]
    P2pkh,
    P2shP2wpkh,
    P2wpkh,
    P2tr,
    P2sh,
    P2shP2wsh,
    P2wsh,
    /// A key or a multisig with no address, which is spent but never made.
    #[value(skip)]
    #[serde(skip_deserializing)]
    Bare,
}

impl ScriptKind {
    /// Those of one key.
    pub const ALL: [Self; 4] = [Self::P2pkh, Self::P2shP2wpkh, Self::P2wpkh, Self::P2tr];

    /// Whether an output script looks like one of this kind. All that are in P2SH look alike.
    pub fn could_be(self, script: &Script) -> bool {
        match self {
            Self::P2pkh => script.is_p2pkh(),
            Self::P2shP2wpkh | Self::P2sh | Self::P2shP2wsh => script.is_p2sh(),
            Self::P2wpkh => script.is_p2wpkh(),
            Self::P2wsh => script.is_p2wsh(),
            Self::P2tr => script.is_p2tr(),
            Self::Bare => script.is_p2pk() || script.is_multisig(),
        }
    }

    /// With the longest standard signature. The node's own are a byte shorter, which also covers
    /// the empty witness of a P2PKH input in a segwit transaction. A script is taken for 2-of-3.
    pub const fn input_weight(self) -> Weight {
        Weight::from_wu(match self {
            Self::P2pkh => 592,
            Self::P2shP2wpkh => 364,
            Self::P2wpkh => 272,
            Self::P2tr => 230,
            Self::P2sh => 1188,
            Self::P2shP2wsh => 558,
            Self::P2wsh => 418,
            Self::Bare => 456,
        })
    }

    pub const fn output_weight(self) -> Weight {
        Weight::from_vb_unchecked(match self {
            Self::P2pkh => 34,
            Self::P2shP2wpkh | Self::P2sh | Self::P2shP2wsh => 32,
            Self::P2wpkh => 31,
            Self::P2tr | Self::P2wsh => 43,
            Self::Bare => 44,
        })
    }

    /// The smallest output of this kind that nodes relay.
    pub const fn dust_limit(self) -> Sat {
        Sat(match self {
            Self::P2pkh => 546,
            Self::P2shP2wpkh | Self::P2sh | Self::P2shP2wsh => 540,
            Self::P2wpkh => 294,
            Self::P2tr | Self::P2wsh => 330,
            Self::Bare => 576,
        })
    }

    /// The name under which `getrawchangeaddress` gives addresses of this kind.
    pub const fn address_type(self) -> &'static str {
        match self {
            Self::P2pkh | Self::P2sh | Self::Bare => "legacy",
            Self::P2shP2wpkh | Self::P2shP2wsh => "p2sh-segwit",
            Self::P2wpkh | Self::P2wsh => "bech32",
            Self::P2tr => "bech32m",
        }
    }

    pub fn is_segwit(self) -> bool {
        !matches!(self, Self::P2pkh | Self::P2sh | Self::Bare)
    }
}

/// A kind of coin, with the most that spending one adds to a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CoinType {
    pub script: ScriptKind,
    input_weight: Weight,
}

impl CoinType {
    /// The paper's coin.
    pub const P2PKH: Self = Self::new(ScriptKind::P2pkh, ScriptKind::P2pkh.input_weight());

    pub const fn new(script: ScriptKind, input_weight: Weight) -> Self {
        Self { script, input_weight }
    }

    pub const fn input_weight(self) -> Weight {
        self.input_weight
    }

    pub const fn output_weight(self) -> Weight {
        self.script.output_weight()
    }

    pub const fn dust_limit(self) -> Sat {
        self.script.dust_limit()
    }

    pub fn is_segwit(self) -> bool {
        self.script.is_segwit()
    }

    /// Whether it is spent through a script, which may need the keys of several signers.
    pub fn has_script(self) -> bool {
        match self.script {
            ScriptKind::P2sh | ScriptKind::P2shP2wsh | ScriptKind::P2wsh => true,
            ScriptKind::P2tr | ScriptKind::Bare => self != self.script.into(),
            ScriptKind::P2pkh | ScriptKind::P2shP2wpkh | ScriptKind::P2wpkh => false,
        }
    }
}

/// The usual coin of that kind, where no descriptor says better.
impl From<ScriptKind> for CoinType {
    fn from(script: ScriptKind) -> Self {
        Self::new(script, script.input_weight())
    }
}

pub fn output_weight(script: &Script) -> Weight {
    Weight::from_vb_unchecked((8 + VarInt::from(script.len()).size() + script.len()) as u64)
}

/// Version, locktime and the two counts: the paper's 10 bytes. Segwit adds one for its marker and
/// for rounding up to whole bytes. A count above 252 takes two more.
pub fn frame_weight(inputs: usize, outputs: usize, segwit: bool) -> Weight {
    // Hundreds of P2PKH inputs leave hundreds of bytes spare, so their count needs no allowance.
    let input_count = if segwit { VarInt::from(inputs).size() } else { 1 };
    let bytes = 8 + input_count + VarInt::from(outputs).size() + usize::from(segwit);
    Weight::from_vb_unchecked(bytes as u64)
}
