//! The prices and thresholds of one transaction.

use bitcoin::Weight;

use super::{Coin, Funding, Output};
use crate::model::{CoinType, FeeRate, MAX_WEIGHT, Sat, frame_weight};

#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// γ.
    pub rate: FeeRate,
    pub change_kind: CoinType,
    /// d: the smallest change worth making.
    pub dust: Sat,
    /// h: the largest overpayment that is better than making change.
    pub make_change: Sat,
    /// Whether an input may be segwit. Charging its one byte up front keeps fees additive.
    pub segwit: bool,
}

impl Terms {
    /// The paper's thresholds, for any kind of change: h is the fee of a change output (34γ for
    /// P2PKH), and d adds the fee of spending it (182γ).
    pub fn new(rate: FeeRate, change_kind: CoinType, segwit_coins: bool) -> Self {
        let dust = rate.fee(change_kind.output_weight() + change_kind.input_weight());
        Self {
            rate,
            change_kind,
            dust: dust.max(change_kind.dust_limit()),
            make_change: rate.fee(change_kind.output_weight()),
            segwit: segwit_coins || change_kind.is_segwit(),
        }
    }

    pub fn input_fee(&self, kind: CoinType) -> Sat {
        self.rate.fee(kind.input_weight())
    }

    pub fn change_fee(&self) -> Sat {
        self.rate.fee(self.change_kind.output_weight())
    }

    pub fn frame_fee(&self, inputs: usize, outputs: usize) -> Sat {
        self.rate.fee(frame_weight(inputs, outputs, self.segwit))
    }

    pub fn effective_value(&self, coin: &Coin) -> Sat {
        coin.value - self.input_fee(coin.kind)
    }

    pub fn cost(&self, output: &Output) -> Sat {
        output.amount + self.rate.fee(output.weight)
    }

    /// What this many inputs must be worth to pay the outputs with no change.
    pub fn need(&self, outputs: &[Output], inputs: usize) -> Sat {
        self.total_cost(outputs) + self.frame_fee(inputs, outputs.len())
    }

    /// The same with a change output, but for the change itself.
    pub fn need_with_change(&self, outputs: &[Output], inputs: usize) -> Sat {
        self.total_cost(outputs) + self.change_fee() + self.frame_fee(inputs, outputs.len() + 1)
    }

    pub(super) fn total_cost(&self, outputs: &[Output]) -> Sat {
        outputs.iter().map(|output| self.cost(output)).sum()
    }

    pub(super) fn total_effective_value(&self, coins: &[Coin]) -> Sat {
        coins.iter().map(|coin| self.effective_value(coin)).sum()
    }

    /// The weight that inputs and payouts may fill, leaving room for the frame and for change.
    pub fn room(&self) -> Weight {
        MAX_WEIGHT - frame_weight(1000, 1000, true) - self.change_kind.output_weight()
    }

    pub(super) fn fits(&self, inputs: &[Coin], outputs: &[Output]) -> bool {
        let inputs = inputs.iter().map(|coin| coin.kind.input_weight());
        inputs.chain(outputs.iter().map(|output| output.weight)).sum::<Weight>() <= self.room()
    }

    /// Pays the outputs and leaves the remainder to the miner.
    pub(super) fn without_change(&self, inputs: Vec<Coin>, outputs: &[Output]) -> Funding {
        let overpayment = self.total_effective_value(&inputs) - self.need(outputs, inputs.len());
        Funding { fee: remainder(&inputs, outputs), change: None, overpayment, inputs }
    }

    /// Pays the outputs and returns the remainder as change, unless it would be dust.
    pub fn with_change(&self, inputs: Vec<Coin>, outputs: &[Output]) -> Option<Funding> {
        let change =
            self.total_effective_value(&inputs) - self.need_with_change(outputs, inputs.len());
        let fee = remainder(&inputs, outputs) - change;
        let funding = Funding { inputs, change: Some(change), fee, overpayment: Sat::ZERO };
        (change >= self.dust).then_some(funding)
    }
}

fn remainder(inputs: &[Coin], outputs: &[Output]) -> Sat {
    inputs.iter().map(|coin| coin.value).sum::<Sat>()
        - outputs.iter().map(|output| output.amount).sum()
}
