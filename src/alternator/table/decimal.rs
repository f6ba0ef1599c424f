//! The exact value of a number's text.

use crate::alternator::wire::Numeral;

/// `digits × 10^exponent`, with no zero at either end of the digits. Zero has none.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Decimal {
    is_negative: bool,
    digits: String,
    exponent: i32,
}

impl Decimal {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let Numeral { is_negative, whole, fraction, exponent } = Numeral::parse(text)?;
        let all = [whole, fraction].concat();
        let zeros = all.len() - all.trim_end_matches('0').len();
        let shift = i32::try_from(zeros as i64 - fraction.len() as i64).ok()?;
        let exponent = exponent.checked_add(shift)?;
        Some(match all.trim_matches('0') {
            "" => Self::default(),
            digits => Self { is_negative, digits: digits.to_owned(), exponent },
        })
    }

    /// Whether it is within DynamoDB's 38 digits, and its range of 1e-130 to below 1e126.
    pub(super) fn fits_dynamodb(&self) -> bool {
        let magnitude = self.exponent.saturating_add(self.digits.len() as i32);
        self.digits.len() <= 38 && (-129..=126).contains(&magnitude)
    }

    /// Its plain text, if it is a whole number that 128 bits might hold.
    pub(super) fn whole(&self) -> Option<String> {
        let zeros = usize::try_from(self.exponent).ok().filter(|&zeros| zeros < 40)?;
        Some(format!(
            "{}0{}{}",
            if self.is_negative { "-" } else { "" },
            self.digits,
            "0".repeat(zeros)
        ))
    }
}

/// The float whose shortest text has the value of `text`, so that writing it back changes nothing.
pub(super) fn exact_float<F: std::str::FromStr + std::fmt::LowerExp>(text: &str) -> Option<F> {
    let float: F = text.parse().ok()?;
    // Even an `f32` holds six digits.
    let is_short = text.len() <= 6 && text.bytes().all(|byte| !byte.is_ascii_alphabetic());
    (is_short || Decimal::parse(text)? == Decimal::parse(&format!("{float:e}"))?).then_some(float)
}
