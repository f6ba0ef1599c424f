//! A partition's token: where ScyllaDB's partitioner puts its key.

use crate::alternator::routing::murmur;
use crate::alternator::wire::{KeyType, Numeral, PartitionKey};

/// Room for the scale and for 140 digits. DynamoDB allows 38, apart from zeros at either end.
const DECIMAL_BYTES: usize = 64;

/// Returns `None` for a number that the server would not accept.
pub(crate) fn token_of(key: &PartitionKey<'_>) -> Option<i64> {
    let token = match key.kind {
        KeyType::String | KeyType::Binary => murmur::partitioner(&key.payload),
        KeyType::Number => murmur::partitioner(decimal(&key.payload, &mut [0; DECIMAL_BYTES])?),
    };
    // The least value is reserved for the start of the ring.
    Some(if token == i64::MIN { i64::MAX } else { token })
}

/// Serialises a number as CQL's `decimal`: a four-byte scale, then the digits as the shortest
/// two's-complement integer. Like the server, this does not normalise: `100` is not `1e2`.
fn decimal<'a>(text: &[u8], buffer: &'a mut [u8; DECIMAL_BYTES]) -> Option<&'a [u8]> {
    let Numeral { is_negative, whole, fraction, exponent } =
        Numeral::parse(str::from_utf8(text).ok()?)?;
    let scale = i32::try_from(fraction.len()).ok()?.checked_sub(exponent)?;

    let integer = &mut buffer[4..];
    let mut start = integer.len() - 1;
    for digit in whole.chars().chain(fraction.chars()) {
        if multiply_add(&mut integer[start..], 10, digit.to_digit(10)?) {
            start = start.checked_sub(1)?;
        }
    }
    if is_negative {
        integer[start..].iter_mut().for_each(|byte| *byte = !*byte);
        multiply_add(&mut integer[start..], 1, 1);
    }
    while let [0x00, 0x00..=0x7f, ..] | [0xff, 0x80..=0xff, ..] = integer[start..] {
        start += 1;
    }

    buffer[start..start + 4].copy_from_slice(&scale.to_be_bytes());
    Some(&buffer[start..])
}

/// Updates a big-endian integer, and says whether it now reaches into its first byte. That byte
/// is kept free for the next carry and for the sign.
fn multiply_add(integer: &mut [u8], factor: u32, mut carry: u32) -> bool {
    for byte in integer.iter_mut().rev() {
        carry += u32::from(*byte) * factor;
        *byte = carry as u8;
        carry >>= 8;
    }
    integer[0] != 0
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::alternator::fixtures::{Vectors, seeded};

    fn serialised(number: &str) -> Option<Vec<u8>> {
        decimal(number.as_bytes(), &mut [0; DECIMAL_BYTES]).map(<[u8]>::to_vec)
    }

    #[test]
    fn every_vector_has_the_drivers_token() {
        for row in Vectors::load().keys {
            assert_eq!(token_of(&row.partition_key()), Some(row.token), "{}", row.key);
        }
    }

    #[test]
    fn numbers_keep_their_spelling() {
        for (number, bytes) in [
            ("42.0", &b"\0\0\0\x01\x01\xa4"[..]),
            ("100", b"\0\0\0\0\x64"),
            ("1e2", b"\xff\xff\xff\xfe\x01"),
            ("+.5E+1", b"\0\0\0\0\x05"),
            ("128", b"\0\0\0\0\0\x80"),
            ("-128", b"\0\0\0\0\x80"),
            ("-0", b"\0\0\0\0\0"),
        ] {
            assert_eq!(serialised(number).unwrap(), bytes, "{number}");
        }
    }

    #[test]
    fn what_is_not_a_number_has_no_token() {
        for number in
            ["", "-", ".", "1e", "e1", "1.2.3", "--1", "0x1", "1e-2147483648", &"9".repeat(200)]
        {
            assert_eq!(serialised(number), None, "{number}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn integers_take_the_fewest_bytes(bits: i128, shift in 0..128_u32) {
            let number: i128 = bits >> shift;
            let redundant = (number ^ number >> 127).leading_zeros() as usize - 1;
            let expected = [&[0; 4], &number.to_be_bytes()[redundant / 8..]].concat();
            prop_assert_eq!(serialised(&number.to_string()), Some(expected));
        }

        #[test]
        fn only_numbers_are_serialised(text in "[-+.eE0-9é]{0,12}") {
            prop_assert!(serialised(&text).is_none() || text.parse::<f64>().is_ok());
        }
    }
}
