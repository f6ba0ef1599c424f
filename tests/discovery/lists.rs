//! Lists of nodes as people write them.

use alternator_lb::Endpoint;

#[test]
fn every_notation_gives_the_same_nodes_and_ids() {
    let notations = [
        "<1>;<2>",
        "<1> <2>",
        "<1>\t; <2>;",
        r#"["<1>","<2>"]"#,
        "[<1>, <2>]",
        "[<1>,<2>]",
        "[ '<1>', '<2>', ]",
        "[\n  \"<1>\",\n  \"<2>\"\n]\n",
        "\"<1>,<2>\"",
        "'[<1>, <2>]'",
        "“<1>”, ‘<2>’",
        "---\n- <1>\n- \"<2>\"  # spare\n",
        "  - <1>\r\n  - <2>\r\n",
        "\u{feff}# nodes, by ops@example.com\r\n<1> # it's first\r\n\r\n#c:3\r\n<2>",
        "[<1>, # first\n <2>] # done",
    ];
    for (first, second) in [
        ("a:1", "b:2"),
        ("[::1]:1", "[::2]"),
        ("[::1]", "::2"),
        ("::1", "[fe80::1%eth0]:2"),
        ("HTTP://A/", "http://[::1]"),
    ] {
        let expected: [Endpoint; 2] = [first, second].map(|node| node.parse().unwrap());
        for notation in notations {
            let text = notation.replace("<1>", first).replace("<2>", second);
            assert_eq!(Endpoint::parse_list(&text).as_deref(), Ok(&expected[..]), "{text}");
        }
    }
}

#[test]
fn an_array_of_one_node_differs_from_a_bracketed_address() {
    for (text, url) in [
        ("[a:1]", "http://a:1"),
        ("[::1]", "http://[::1]:8000"),
        ("[::1:8000]", "http://[::1:8000]:8000"),
        ("[[::1]:2]", "http://[::1]:2"),
        (r#"["http:\/\/a:1"]"#, "http://a:1"),
    ] {
        assert_eq!(Endpoint::parse_list(text).unwrap()[0].id(), url);
    }
}

#[test]
fn text_that_only_resembles_a_list_is_refused() {
    for text in [
        "[]",
        "# none",
        "[a:1, b:2",
        "a:1]",
        "\"a:1",
        "a:1#x",
        "seeds: a:1",
        "a 8000",
        "a: 1",
        "[::g]",
        "[10.0.0.1]:1",
        "[nodes]\na:1",
        "a:1 - b:2",
    ] {
        assert!(Endpoint::parse_list(text).is_err(), "{text}");
    }
}

#[test]
fn a_password_is_hidden_whatever_separates_its_parts() {
    for separator in [",", ";", " ", "#", " #", "\n", "\n#", "\"", "]", "@"] {
        for start in ["http://admin:", "admin:", "a:1 admin:"] {
            let text = format!("{start}hun{separator}ter2@db:8000");
            let message = Endpoint::parse_list(&text).unwrap_err().to_string();
            assert!(!message.contains("hun") && !message.contains("ter2"), "{message}");
        }
    }
}

#[test]
fn attributes_belong_to_the_address_before_them() {
    let node = |text: &str| text.parse::<Endpoint>().unwrap();
    let expected = [node("a:1").with_weight(3).with_id("x").with_zone("z"), node("b:2")];
    for text in [
        "a:1 weight=3 id=x zone=z, b:2",
        "a:1;zone=z;id=x;weight=3;b:2",
        "a:1 Weight = 3 id =x zone= z b:2",
        "a:1\tweight 3\tid=\"x\" zone='z' # big\r\nb:2 weight=1\r\n",
        r#"["a:1 weight=3 id=x zone=z", "b:2"]"#,
        "- a:1 weight=3 id=x zone=z\n- b:2",
    ] {
        assert_eq!(Endpoint::parse_list(text).as_deref(), Ok(&expected[..]), "{text}");
    }
}

#[test]
fn a_bad_attribute_is_refused_by_name() {
    let (weight, attribute) = ("from 1 to 1,000", "weight=, id= and zone=");
    for (text, cause) in [
        ("a:1 weight=0", weight),
        ("a:1 weight=1001", weight),
        ("a:1 weight=1.5", weight),
        ("a:1 weight=-1", weight),
        ("a:1 weight=", weight),
        ("a:1 weight=2 weight=3", attribute),
        ("a:1 wieght=2", attribute),
        ("a:1 id=", attribute),
        ("weight=2 a:1", attribute),
        ("server a:1 weight=2;", "white space"),
    ] {
        let error = Endpoint::parse_list(text).unwrap_err().to_string();
        assert!(error.contains(cause), "{text}: {error}");
    }
}
