//! Exact decimal numbers, so that money never passes through a float.

#[derive(Debug, PartialEq, Eq)]
pub enum DecimalError {
    Malformed,
    TooPrecise,
    TooLarge,
}

/// Reads `-12.5` or `1.25e1` as a whole number of 10^-`places` units.
pub fn parse_scaled(text: &str, places: u32) -> Result<i64, DecimalError> {
    let (mantissa, exponent) = match text.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => {
            (mantissa, exponent.parse::<i16>().map_err(|_| DecimalError::Malformed)?)
        }
        None => (text, 0),
    };
    let (sign, unsigned) = match mantissa.strip_prefix('-') {
        Some(rest) => (-1, rest),
        None => (1, mantissa.strip_prefix('+').unwrap_or(mantissa)),
    };
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = [whole, fraction].concat();
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(DecimalError::Malformed);
    }
    let significant = digits.trim_end_matches('0');
    if significant.is_empty() {
        return Ok(0);
    }
    let zeros = (digits.len() - significant.len()) as i64;
    let shift = i64::from(places) + i64::from(exponent) + zeros - fraction.len() as i64;
    let shift = u32::try_from(shift).map_err(|_| DecimalError::TooPrecise)?;
    let scaled = || significant.parse::<i64>().ok()?.checked_mul(10_i64.checked_pow(shift)?);
    scaled().map(|value| sign * value).ok_or(DecimalError::TooLarge)
}

#[cfg(test)]
mod tests {
    use super::{DecimalError::*, *};

    #[test]
    fn reads_decimals_exactly() {
        for (text, expected) in [
            ("0.29", Ok(29_000_000)),
            ("2.9E-01", Ok(29_000_000)),
            ("1e-8", Ok(1)),
            ("-.5", Ok(-50_000_000)),
            ("0.000000010000", Ok(1)),
            ("0e999", Ok(0)),
            ("0.000000001", Err(TooPrecise)),
            ("1e11", Err(TooLarge)),
            ("99999999999999999999999", Err(TooLarge)),
            ("", Err(Malformed)),
            (".", Err(Malformed)),
            ("1.2.3", Err(Malformed)),
            ("--1", Err(Malformed)),
            ("NaN", Err(Malformed)),
        ] {
            assert_eq!(parse_scaled(text, 8), expected, "{text}");
        }
    }
}
