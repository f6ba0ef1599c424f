//! Properties of the parsers of seeds and of node lists.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use alternator_lb::{Error, ErrorKind};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use crate::common::{RawReply, RawServer};
use crate::replies::all_at;
use crate::*;

/// Pieces of addresses in a random order, which get further into a parser than random text.
fn address_like() -> impl Strategy<Value = String> {
    const PIECES: &[&str] = &[
        "http://",
        "HTTPS://",
        "[",
        "]",
        ":",
        "::",
        "::1",
        ".",
        "/",
        "%",
        "@",
        ",",
        " ",
        "\n",
        "?",
        "1",
        "8000",
        "127.0.0.1",
        "db",
        "db.example",
        "fe80",
        "é",
        "\"",
        "\\",
    ];
    let piece = prop_oneof![
        19 => select(PIECES).prop_map(str::to_owned),
        1 => any::<char>().prop_map(String::from),
    ];
    vec(piece, 0..6).prop_map(|pieces| pieces.concat())
}

/// The ids of the nodes that `body` lists. None of them is ever dialled.
fn listed(body: impl AsRef<[u8]>) -> Result<(u16, BTreeSet<String>), Error> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.unwrap().block_on(async {
        let server = RawServer::always(RawReply::ok(body)).await;
        let nodes = all_at(&server).connect().await?.membership().nodes();
        let ids = nodes.iter().map(|node| node.id().to_owned());
        Ok((server.address().port(), ids.collect()))
    })
}

/// Whether it can stand in a URI, and reads back as itself.
fn is_sound(url: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b":/[].-_%".contains(&byte);
    url.bytes().all(is_plain) && url.parse::<Endpoint>().is_ok_and(|again| again.url() == url)
}

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(2),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn any_text_gives_sound_seeds_or_a_one_line_error(text in address_like()) {
        match Endpoint::parse_list(&text) {
            Ok(seeds) => prop_assert!(seeds.iter().all(|seed| is_sound(seed.url()))),
            Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
        }
    }

    #[test]
    fn any_socket_address_is_a_seed(ip: IpAddr, port in 1_u16.., scheme in "(http://)?") {
        let address = SocketAddr::new(ip, port);
        let seed: Endpoint = format!(" {scheme}{address} ").parse().unwrap();
        prop_assert_eq!(seed.url(), format!("http://{address}"));
    }

    #[test]
    fn a_password_is_never_repeated(before in address_like(), after in address_like()) {
        let text = format!("{before}hunter2@{after}");
        let errors = [Endpoint::parse_list(&text).err(), text.parse::<Endpoint>().err()];
        let errors = errors.map(Option::unwrap);
        prop_assert!(!format!("{errors:?}").contains("hunter2"), "{:?}", errors);
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn listed_addresses_survive_any_neighbours(
        ips in vec(any::<IpAddr>().prop_filter("", |ip| !ip.is_unspecified()), 1..5),
        others in vec(address_like(), 0..30),
    ) {
        let entries = ips.iter().map(IpAddr::to_string).chain(others);
        let (port, ids) = listed(json!(Vec::from_iter(entries)).to_string()).unwrap();
        prop_assert!(ids.iter().all(|id| is_sound(id)), "{:?}", ids);
        for ip in ips {
            let id = format!("http://{}", SocketAddr::new(ip, port));
            prop_assert!(ids.contains(&id), "{}", id);
        }
    }

    #[test]
    fn a_damaged_list_gives_sound_nodes_or_a_one_line_error(
        damage in vec((0..40_usize, any::<u8>()), 1..4),
    ) {
        let mut body = br#"["127.0.0.1", "::1", "db.example:8000", 7, {"a": []}]"#.to_vec();
        damage.into_iter().for_each(|(at, byte)| body[at] = byte);
        match listed(body) {
            Ok((_, ids)) => prop_assert!(ids.iter().all(|id| is_sound(id))),
            Err(error) => {
                prop_assert_eq!(error.kind(), ErrorKind::Discovery);
                prop_assert!(!error.to_string().contains(char::is_control));
            }
        }
    }
}

#[test]
fn a_huge_seed_costs_memory_in_proportion_and_gives_a_short_message() {
    for piece in ["a", "a.", ":", "[", "%", "a:1,"] {
        let text = piece.repeat(20_000) + "/x";
        let heap = allocation_counter::measure(|| {
            assert!(Endpoint::parse_list(&text).unwrap_err().to_string().len() < 200);
        });
        assert!(heap.bytes_total < 100 * text.len() as u64, "{piece}");
    }
}

/// Quadratic work on this would not finish.
#[test]
fn many_seeds_cost_memory_in_proportion() {
    let text = String::from_iter((0..200_000).map(|number| format!("node-{number},")));
    let heap = allocation_counter::measure(|| {
        assert_eq!(Endpoint::parse_list(&text).unwrap().len(), 200_000);
    });
    assert!(heap.bytes_total < 100 * text.len() as u64);
}

#[test]
fn a_long_node_list_costs_memory_in_proportion() {
    for entry in [json!("127.0.0.1"), json!("not an address"), json!([[[]]])] {
        let entries = std::iter::repeat_n(entry, 9_000).chain([json!("127.0.0.1")]);
        let body = Value::from_iter(entries).to_string();
        let bytes = body.len() as u64;
        let heap = allocation_counter::measure(|| assert_eq!(listed(body).unwrap().1.len(), 1));
        assert!((bytes..200 * bytes).contains(&heap.bytes_total), "{}", heap.bytes_total);
    }
}

#[test]
fn the_largest_replies_are_read_in_one_pass() {
    // Just under the 1 MiB limit: too much for quadratic work to finish.
    let many_entries = format!("[{}0]", "0,".repeat(500_000));
    let one_entry = json!([":".repeat(1_000_000)]).to_string();
    for (body, cause) in [(many_entries, "500001 nodes"), (one_entry, "not addresses")] {
        let problem = listed(body).unwrap_err().to_string();
        assert!(problem.contains(cause), "{problem}");
    }
}
