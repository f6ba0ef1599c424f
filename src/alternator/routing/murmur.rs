//! The first half of MurmurHash3 x64-128 with seed 0, in the two variants that ScyllaDB uses.

const C1: u64 = 0x87c3_7b91_1142_53d5;
const C2: u64 = 0x4cf5_ad43_2745_937f;

/// The published algorithm, which ScyllaDB's clients use for key affinity.
pub(super) fn standard(bytes: &[u8]) -> i64 {
    hash(bytes, u64::from)
}

/// The partitioner's variant, which keeps Cassandra's sign extension of the last bytes.
pub(super) fn partitioner(bytes: &[u8]) -> i64 {
    hash(bytes, |byte| i64::from(byte.cast_signed()).cast_unsigned())
}

fn hash(bytes: &[u8], widen: impl Fn(u8) -> u64) -> i64 {
    let scramble_low = |word: u64| word.wrapping_mul(C1).rotate_left(31).wrapping_mul(C2);
    let scramble_high = |word: u64| word.wrapping_mul(C2).rotate_left(33).wrapping_mul(C1);
    let (mut low, mut high) = (0_u64, 0_u64);

    let (blocks, tail) = bytes.as_chunks::<16>();
    for block in blocks {
        let block = u128::from_le_bytes(*block);
        low = (low ^ scramble_low(block as u64)).rotate_left(27).wrapping_add(high);
        low = low.wrapping_mul(5).wrapping_add(0x52dc_e729);
        high = (high ^ scramble_high((block >> 64) as u64)).rotate_left(31).wrapping_add(low);
        high = high.wrapping_mul(5).wrapping_add(0x3849_5ab5);
    }

    let word = |bytes: &[u8]| bytes.iter().rev().fold(0, |word, &byte| word << 8 ^ widen(byte));
    let (first, second) = tail.split_at(tail.len().min(8));
    low ^= scramble_low(word(first)) ^ bytes.len() as u64;
    high ^= scramble_high(word(second)) ^ bytes.len() as u64;

    low = low.wrapping_add(high);
    high = high.wrapping_add(low);
    avalanche(low).wrapping_add(avalanche(high)).cast_signed()
}

fn avalanche(mut word: u64) -> u64 {
    word = (word ^ word >> 33).wrapping_mul(0xff51_afd7_ed55_8ccd);
    word = (word ^ word >> 33).wrapping_mul(0xc4ce_b9fe_1a85_ec53);
    word ^ word >> 33
}
