//! The parts of a number as it is spelled, such as `-1.50e3`.

pub(crate) struct Numeral<'a> {
    pub(crate) is_negative: bool,
    /// The digits before the point and after it. One of the two may be empty.
    pub(crate) whole: &'a str,
    pub(crate) fraction: &'a str,
    pub(crate) exponent: i32,
}

impl<'a> Numeral<'a> {
    pub(crate) fn parse(text: &'a str) -> Option<Self> {
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let unsigned = mantissa.trim_prefix(['-', '+']);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let (is_negative, exponent) = (mantissa.starts_with('-'), exponent.parse().ok()?);
        let mut digits = whole.bytes().chain(fraction.bytes()).peekable();
        let is_valid = digits.peek().is_some() && digits.all(|byte| byte.is_ascii_digit());
        is_valid.then_some(Self { is_negative, whole, fraction, exponent })
    }
}
