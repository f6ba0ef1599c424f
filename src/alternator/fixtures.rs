//! What this module's unit tests share.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::wire::PartitionKey;

pub(super) fn seeded() -> ProptestConfig {
    ProptestConfig {
        rng_seed: RngSeed::Fixed(0xA17E),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Pieces of JSON in a random order, which get further into a parser than random bytes do.
pub(super) fn json_like() -> impl Strategy<Value = Vec<u8>> {
    const PIECES: &[&str] = &[
        "{",
        "}",
        "[",
        "]",
        ",",
        ":",
        "\"",
        "\\",
        " ",
        "\\u",
        "d83d",
        "1",
        "null",
        "\"S\":",
        "\"B\":",
        "\"id\":",
        "\"a\"",
        "{\"Keys\":[",
        "{\"PutRequest\":",
        "{\"Item\":",
        "\"Action\":",
        "é",
    ];
    let piece = prop_oneof![
        9 => prop::sample::select(PIECES).prop_map(|piece| piece.as_bytes().to_vec()),
        1 => any::<u8>().prop_map(|byte| vec![byte]),
    ];
    prop::collection::vec(piece, 0..24).prop_map(|pieces| pieces.concat())
}

/// Other implementations' answers for a set of keys.
#[derive(Deserialize)]
pub(super) struct Vectors {
    pub(super) nodes: Vec<String>,
    pub(super) keys: Vec<Vector>,
}

#[derive(Deserialize)]
pub(super) struct Vector {
    pub(super) key: Box<RawValue>,
    pub(super) official_hash: i64,
    pub(super) official_order: Vec<usize>,
    pub(super) token: i64,
}

impl Vectors {
    pub(super) fn load() -> Self {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/partition-keys.json");
        let vectors: Self = serde_json::from_str(&std::fs::read_to_string(path).unwrap()).unwrap();
        assert!(!vectors.keys.is_empty());
        vectors
    }
}

impl Vector {
    pub(super) fn partition_key(&self) -> PartitionKey<'_> {
        PartitionKey::parse(self.key.get()).unwrap()
    }
}
