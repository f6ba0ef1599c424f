//! Single values, as people write them.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

/// A type that a setting's text can be read as. See [`Config::get`](crate::Config::get).
pub trait FromSetting: Sized {
    /// What stands for the value in a command's help, such as `DURATION`.
    const FORM: &'static str;

    /// Reads `text`, which has no spaces or quotes around it.
    ///
    /// # Errors
    ///
    /// With what was expected instead. The message should not quote `text`, which may be secret.
    fn from_setting(text: &str) -> Result<Self, String>;
}

/// `true`, `yes`, `on` or `1`, and their opposites, in any case.
impl FromSetting for bool {
    const FORM: &'static str = "BOOL";

    fn from_setting(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" | "enabled" => Ok(true),
            "false" | "no" | "off" | "0" | "disabled" => Ok(false),
            _ => Err("expected true or false".to_owned()),
        }
    }
}

/// One line of text.
impl FromSetting for String {
    const FORM: &'static str = "TEXT";

    fn from_setting(text: &str) -> Result<Self, String> {
        if text.contains(['\n', '\r']) {
            return Err("expected one value, on one line".to_owned());
        }
        Ok(text.to_owned())
    }
}

impl FromSetting for SocketAddr {
    const FORM: &'static str = "IP:PORT";

    fn from_setting(text: &str) -> Result<Self, String> {
        text.parse().map_err(|_| "expected an IP address and a port, such as 127.0.0.1:53".into())
    }
}

impl FromSetting for PathBuf {
    const FORM: &'static str = "FILE";

    fn from_setting(text: &str) -> Result<Self, String> {
        String::from_setting(text).map(Self::from)
    }
}

/// `250ms`, `1.5 s`, `2 minutes` or `1m 30s`. A bare number is refused, since its unit is unknown.
impl FromSetting for Duration {
    const FORM: &'static str = "DURATION";

    fn from_setting(text: &str) -> Result<Self, String> {
        // In lower case `5M` is five minutes, and not five months.
        let mut text = String::from_setting(text)?.to_lowercase();
        for (long, short) in [("millisecond", "ms"), ("microsecond", "us"), ("μs", "us")] {
            text = text.replace(&format!("{long}s"), short).replace(long, short);
        }
        if text.starts_with('.') {
            text.insert(0, '0');
        }
        // The parser skips spaces inside a number, and would read `1 5s` as 15 seconds.
        let words: Vec<_> = text.split_whitespace().collect();
        let is_digit = |c: char| c.is_ascii_digit();
        let is_split =
            words.windows(2).any(|w| w[0].ends_with(is_digit) && w[1].starts_with(is_digit));
        let duration = humantime::parse_duration(&words.join(" ")).ok().filter(|_| !is_split);
        duration
            .ok_or_else(|| "expected a duration with its unit, such as 250ms, 1.5s or 2min".into())
    }
}

/// A decimal number, or a percentage: `20%` is 0.2.
impl FromSetting for f64 {
    const FORM: &'static str = "NUMBER";

    fn from_setting(text: &str) -> Result<Self, String> {
        let (digits, scale) = text.strip_suffix('%').map_or((text, 1.0), |it| (it.trim(), 100.0));
        let number = digits.parse().ok().filter(|number: &f64| number.is_finite());
        number.map(|number| number / scale).ok_or_else(|| "expected a number, such as 0.25".into())
    }
}

macro_rules! whole_numbers {
    ($($type:ty),*) => {$(
        /// `8192`, `8,192` or `8_192`.
        impl FromSetting for $type {
            const FORM: &'static str = "COUNT";

            fn from_setting(text: &str) -> Result<Self, String> {
                let expected = |_| format!("expected a whole number from 0 to {}", Self::MAX);
                ungrouped(text.trim_suffix(".0")).parse().map_err(expected)
            }
        }
    )*};
}
whole_numbers!(u16, u32, usize);

/// A size in bytes: `65536`, `64 KiB` or `1.5GB`.
impl FromSetting for u64 {
    const FORM: &'static str = "SIZE";

    fn from_setting(text: &str) -> Result<Self, String> {
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let scale: Option<u32> = match unit.to_ascii_lowercase().as_str() {
            "" | "b" | "byte" | "bytes" => Some(1),
            "kb" => Some(1_000),
            "mb" => Some(1_000_000),
            "gb" => Some(1_000_000_000),
            "k" | "ki" | "kib" => Some(1 << 10),
            "m" | "mi" | "mib" => Some(1 << 20),
            "g" | "gi" | "gib" => Some(1 << 30),
            _ => None,
        };
        let number = ungrouped(number.trim()).parse::<f64>().ok();
        // A fraction of a byte is more likely `1.024` for 1,024.
        let is_sound =
            |&(number, scale): &(f64, u32)| number >= 0.0 && (scale > 1 || number.fract() == 0.0);
        let bytes = number.zip(scale).filter(is_sound).map(|(number, by)| number * f64::from(by));
        let bytes = bytes.filter(|&bytes| bytes < isize::MAX as f64);
        bytes.map(|bytes| bytes as u64).ok_or_else(|| "expected a size, such as 64MiB".into())
    }
}

/// A number from 0 to 100, with or without its `%`.
pub(super) struct Percent(pub(super) f64);

impl FromSetting for Percent {
    const FORM: &'static str = "PERCENT";

    fn from_setting(text: &str) -> Result<Self, String> {
        let number = text.trim_suffix('%').trim().parse().ok();
        let number = number.filter(|number| (0.0..=100.0).contains(number));
        number.map(Self).ok_or_else(|| "expected a percentage from 0 to 100".into())
    }
}

pub(super) struct WholePercent(pub(super) u8);

impl FromSetting for WholePercent {
    const FORM: &'static str = Percent::FORM;

    fn from_setting(text: &str) -> Result<Self, String> {
        let percent = Percent::from_setting(text).ok().filter(|percent| percent.0.fract() == 0.0);
        let expected = || "expected a whole percentage from 0 to 100".into();
        percent.map(|percent| Self(percent.0 as u8)).ok_or_else(expected)
    }
}

/// Removes separators that stand between thousands. Any other, as in `1,5`, stays and is refused.
fn ungrouped(number: &str) -> String {
    let groups: Vec<_> = number.split([',', '_', ' ', '\u{a0}', '\u{202f}']).collect();
    let is_grouped = !number.starts_with('0') && groups[1..].iter().all(|group| group.len() == 3);
    if is_grouped { groups.concat() } else { number.to_owned() }
}

/// The form in which names are compared, so that case and separators do not matter.
pub(super) fn folded(name: &str) -> String {
    let kept = name.chars().filter(|c| !matches!(c, '_' | '-' | '.' | ' ' | '\u{feff}'));
    kept.flat_map(char::to_lowercase).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_read_as_people_write_them() {
        for text in ["1.5s", "1500ms", "1.5 Seconds", "1500 milliseconds", "1s 500ms", ".025M"] {
            assert_eq!(Duration::from_setting(text), Ok(Duration::from_millis(1500)), "{text}");
        }
        for text in ["15", "1,5s", "1 5s", "-1s", "s", "1e400s", "99999999999999999999h", "1s\n2s"]
        {
            assert!(Duration::from_setting(text).is_err(), "{text}");
        }
    }

    #[test]
    fn separators_are_taken_between_thousands_only() {
        for text in ["8192", "8,192", "8_192", "8 192", "8192.0"] {
            assert_eq!(usize::from_setting(text), Ok(8192), "{text}");
        }
        for text in ["8.192", "81,92", "0,192", "-1", "", "8k"] {
            assert!(usize::from_setting(text).is_err(), "{text}");
        }
        assert_eq!(f64::from_setting("20 %"), Ok(0.2));
        assert!(f64::from_setting("0,2").is_err() && f64::from_setting("NaN").is_err());
    }

    #[test]
    fn sizes_have_decimal_and_binary_units() {
        for (text, bytes) in
            [("1,024", 1024), ("1.5 KiB", 1536), ("2mb", 2_000_000), ("1Gi", 1 << 30)]
        {
            assert_eq!(u64::from_setting(text), Ok(bytes), "{text}");
        }
        for text in ["1.024", "1,5MB", "-1k", "MiB", "1 parsec", "99999999999999GiB"] {
            assert!(u64::from_setting(text).is_err(), "{text}");
        }
    }
}
