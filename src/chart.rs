//! Line charts as plain SVG, for `replay` and for the status page.

use maud::{Markup, html};

use crate::model::{Height, Sat};

const WIDTH: i64 = 540;
const HEIGHT: i64 = 190;
/// The plot's edges; the rest holds the title and the labels.
const LEFT: i64 = 84;
const RIGHT: i64 = WIDTH - 12;
const TOP: i64 = 36;
const BOTTOM: i64 = HEIGHT - 26;
const COLOUR: &str = "#d9730d";
const WALLETS_COLOUR: &str = "#3b7dd8";

/// One quantity against block height, drawn from zero.
pub struct Chart {
    pub title: &'static str,
    pub points: Vec<(Height, i64)>,
    pub label: fn(i64) -> String,
    /// The same quantity for the real wallet, if payoutd is compared with one.
    pub wallet: Vec<(Height, i64)>,
}

impl Chart {
    pub fn counting(title: &'static str, points: Vec<(Height, i64)>) -> Self {
        Self { title, points, label: |value| Sat(value).grouped(), wallet: Vec::new() }
    }

    pub fn of_rates(points: impl Iterator<Item = (Height, crate::model::FeeRate)>) -> Self {
        Self {
            title: "Fee rate, sat/vB",
            points: points.map(|(block, rate)| (block, rate.sat_per_kvb())).collect(),
            label: |value| crate::model::FeeRate::per_kvb(value).decimal(),
            wallet: Vec::new(),
        }
    }

    pub fn beside_wallet(self, wallet: Vec<(Height, i64)>) -> Self {
        Self { wallet, ..self }
    }

    fn plot(&self) -> Markup {
        let all = || self.points.iter().chain(&self.wallet);
        let blocks = all().map(|point| point.0);
        let (first, last) = (blocks.clone().min().unwrap_or(0), blocks.max().unwrap_or(0));
        let top = round_up(all().map(|point| point.1).max().unwrap_or(0));
        let x = |block: Height| {
            LEFT + (RIGHT - LEFT) * i64::from(block - first) / i64::from(last - first).max(1)
        };
        let y = |value: i64| {
            i128::from(BOTTOM) - i128::from(BOTTOM - TOP) * i128::from(value) / i128::from(top)
        };
        let line = |points: &[(Height, i64)], colour: &str| {
            let points = points.iter().map(|&(block, value)| format!("{},{}", x(block), y(value)));
            let points = points.collect::<Vec<_>>().join(" ");
            html! { polyline points=(points) fill="none" stroke=(colour) stroke-width="1.5" stroke-linejoin="round" {} }
        };
        html! {
            text x="12" y="20" font-weight="600" { (self.title) }
            @for value in [0, top / 2, top] {
                line x1=(LEFT) x2=(RIGHT) y1=(y(value)) y2=(y(value)) stroke="#8884" {}
                text x=(LEFT - 8) y=(y(value) + 4) text-anchor="end" { ((self.label)(value)) }
            }
            @if !self.wallet.is_empty() {
                text x=(RIGHT - 64) y="20" text-anchor="end" fill=(WALLETS_COLOUR) { "the wallet" }
                text x=(RIGHT) y="20" text-anchor="end" fill=(COLOUR) { "payoutd" }
                (line(&self.wallet, WALLETS_COLOUR))
            }
            (line(&self.points, COLOUR))
            text x=(LEFT) y=(HEIGHT - 8) { "block " (first) }
            text x=(RIGHT) y=(HEIGHT - 8) text-anchor="end" { (last) }
        }
    }
}

/// The next 2, 4, 6, 8 or 10 times a power of ten.
fn round_up(value: i64) -> i64 {
    let step = 10_i64.pow(value.max(1).ilog10()).saturating_mul(2);
    (value.max(1).saturating_add(step - 1) / step).saturating_mul(step)
}

/// The charts one above the other, as one image.
pub fn svg(charts: &[Chart]) -> Markup {
    let titles: Vec<&str> = charts.iter().map(|chart| chart.title).collect();
    html! {
        svg xmlns="http://www.w3.org/2000/svg" viewBox={ "0 0 " (WIDTH) " " (HEIGHT * charts.len() as i64) }
            role="img" aria-label=(titles.join("; ")) font-family="sans-serif" font-size="12" fill="currentColor" {
            @for (chart, place) in charts.iter().zip(0..) {
                g transform={ "translate(0 " (HEIGHT * place) ")" } { (chart.plot()) }
            }
        }
    }
}
