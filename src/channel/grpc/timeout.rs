//! The `grpc-timeout` header: up to eight digits, and a unit.

use std::time::Duration;

use http::{HeaderName, HeaderValue};

pub(in crate::channel) const HEADER: HeaderName = HeaderName::from_static("grpc-timeout");

const MAX_DIGITS: usize = 8;
const UNITS: [(u8, Duration); 6] = [
    (b'n', Duration::from_nanos(1)),
    (b'u', Duration::from_micros(1)),
    (b'm', Duration::from_millis(1)),
    (b'S', Duration::from_secs(1)),
    (b'M', Duration::from_secs(60)),
    (b'H', Duration::from_secs(3600)),
];

pub(in crate::channel) fn parse(value: &HeaderValue) -> Option<Duration> {
    let (letter, digits) = value.as_bytes().split_last()?;
    let (_, unit) = UNITS.iter().find(|(name, _)| name == letter)?;
    let is_number = digits.len() <= MAX_DIGITS && digits.iter().all(u8::is_ascii_digit);
    let count: u32 = str::from_utf8(digits).ok().filter(|_| is_number)?.parse().ok()?;
    Some(*unit * count)
}

/// Rounds up, so that the server's timer never fires before ours.
pub(in crate::channel) fn format(time: Duration) -> HeaderValue {
    let in_unit = |(letter, unit): &(u8, Duration)| {
        let count = time.as_nanos().div_ceil(unit.as_nanos()).max(1);
        let fits = count < 10u128.pow(MAX_DIGITS as u32);
        fits.then(|| format!("{count}{}", char::from(*letter)).try_into().ok())?
    };
    UNITS.iter().find_map(in_unit).unwrap_or(HeaderValue::from_static("99999999H"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_unit_is_read_and_anything_else_is_refused() {
        let read = |text| parse(&HeaderValue::from_static(text)).map(|time| time.as_nanos());
        assert_eq!(["7n", "7u", "7m"].map(read), [7, 7_000, 7_000_000].map(Some));
        assert_eq!(["2S", "2M", "2H"].map(read), [2, 120, 7200].map(|s| Some(s * 1_000_000_000)));
        assert_eq!(read("99999999H"), Some(99_999_999 * 3_600_000_000_000));
        for malformed in ["", "S", "5", "5s", "+5S", "-5S", "1.5S", "5 S", "123456789S"] {
            assert_eq!(read(malformed), None, "{malformed}");
        }
    }

    #[test]
    fn the_finest_unit_that_fits_is_written() {
        assert_eq!(format(Duration::ZERO), "1n");
        assert_eq!(format(Duration::from_nanos(99_999_999)), "99999999n");
        assert_eq!(format(Duration::from_nanos(100_000_001)), "100001u");
        assert_eq!(format(Duration::from_secs(365 * 86_400)), "31536000S");
        assert_eq!(format(Duration::MAX), "99999999H");
    }
}
