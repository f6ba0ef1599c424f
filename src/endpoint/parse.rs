//! Addresses as people type them and as servers list them.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use super::list::{attribute, entries, without_markup};
use super::node::{Address, Endpoint, MAX_WEIGHT, Scheme};
use crate::text::trim;

const DEFAULT_PORT: u16 = 8000;
const MAX_HOST_LENGTH: usize = 253;
const MAX_QUOTED_CHARS: usize = 80;

/// Text that is not an address. The message says why.
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[error("invalid address {text:?}: {flaw}")]
pub struct InvalidEndpoint {
    text: String,
    flaw: Flaw,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
enum Flaw {
    #[error("it is empty")]
    Empty,
    #[error("it holds several addresses where one is expected")]
    List,
    #[error("it holds white space; separate addresses with commas")]
    Space,
    #[error("it holds quotation marks")]
    Quoted,
    #[error("a bracket has no partner")]
    Bracket,
    #[error("the scheme must be http:// or https://")]
    Scheme,
    #[error("a user name or password does not belong in an address")]
    UserInfo,
    #[error("a path, query or fragment does not belong in an address")]
    Path,
    #[error("the port must be a number from 1 to 65535")]
    Port,
    #[error("the host is missing")]
    NoHost,
    #[error("the host is not a valid name; write international names in Punycode")]
    Name,
    #[error("the host is not a valid IPv4 address")]
    Ipv4,
    #[error("the host is not a valid IPv6 address")]
    Ipv6,
    #[error("its last part could be a port; put the IPv6 address in brackets, as in [::1]:8000")]
    Ambiguous,
    #[error("an address can be followed by weight=, id= and zone=, each once and with a value")]
    Attribute,
    #[error("the weight must be a whole number from 1 to 1,000")]
    Weight,
}

impl InvalidEndpoint {
    fn new(text: &str, flaw: Flaw) -> Self {
        // What precedes an `@` may be a password.
        let (hidden, shown) = text.rsplit_once('@').map_or(("", text), |(_, rest)| ("…@", rest));
        let text = hidden.chars().chain(shown.chars().take(MAX_QUOTED_CHARS)).collect();
        Self { text, flaw }
    }
}

/// Shows the message, since this is what `unwrap` and a failing `main` print.
impl fmt::Debug for InvalidEndpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Endpoint {
    /// Parses a list, as from an environment variable or a file.
    ///
    /// Commas, semicolons or white space separate the entries. The list may be a JSON or YAML
    /// array, entries may be quoted, and `#` starts a comment. None of that is part of an id.
    /// An address may be followed by `weight=3`, `id=cache-0` and `zone=eu-1a`.
    ///
    /// # Errors
    ///
    /// If any entry is invalid, or there is none.
    pub fn parse_list(list: &str) -> Result<Vec<Self>, InvalidEndpoint> {
        self::list(list)
    }

    /// The node that a server lists as `entry`, with this endpoint's scheme and, unless the
    /// entry has one, its port. `None` if the entry is not an address.
    pub(crate) fn sibling(&self, entry: &str) -> Option<Self> {
        let (host, port) = listed(entry)?;
        Some(Self::from_parts(self.transport(), &host, port.unwrap_or(self.port())))
    }
}

/// Accepts a URL, `host:port`, or a bare host, which means `http` and port 8000.
impl FromStr for Endpoint {
    type Err = InvalidEndpoint;

    fn from_str(text: &str) -> Result<Self, InvalidEndpoint> {
        typed(text)
    }
}

fn list(text: &str) -> Result<Vec<Endpoint>, InvalidEndpoint> {
    let plain = without_markup(text);
    // Checked before splitting, since a password may hold a separator.
    if plain.contains('@') {
        return Err(InvalidEndpoint::new(text, Flaw::UserInfo));
    }
    // A password may also hold a `#`, so with an `@` in a comment no entry is quoted.
    let may_hold_password = text.contains('@');
    let (mut endpoints, mut words) = (Vec::new(), entries(&plain, is_ipv6).peekable());
    // The attributes of the latest entry.
    let mut given = Vec::new();
    while let Some(word) = words.next() {
        let (parsed, shown) = match attribute(word, &mut words) {
            Some((name, value)) => {
                let node = endpoints.pop().ok_or(Flaw::Attribute);
                let parsed = node.and_then(|node| with_attribute(node, name, value, &mut given));
                (parsed, format!("{name}={value}"))
            }
            None => {
                given.clear();
                (endpoint(word), word.to_owned())
            }
        };
        let shown =
            if may_hold_password { format!("<entry {}>", endpoints.len() + 1) } else { shown };
        endpoints.push(parsed.map_err(|flaw| InvalidEndpoint::new(&shown, flaw))?);
    }
    if endpoints.is_empty() {
        return Err(InvalidEndpoint::new(text, Flaw::Empty));
    }
    Ok(endpoints)
}

fn with_attribute(
    node: Endpoint,
    name: &str,
    value: &str,
    given: &mut Vec<String>,
) -> Result<Endpoint, Flaw> {
    let name = name.to_ascii_lowercase();
    let weight = value.parse().ok().filter(|weight| (1..=MAX_WEIGHT).contains(weight));
    let node = match name.as_str() {
        _ if given.contains(&name) => return Err(Flaw::Attribute),
        "weight" => node.with_weight(weight.ok_or(Flaw::Weight)?),
        _ if value.is_empty() || value.contains(['=', '"', '\'']) => return Err(Flaw::Attribute),
        "id" => node.with_id(value),
        "zone" => node.with_zone(value),
        _ => return Err(Flaw::Attribute),
    };
    given.push(name);
    Ok(node)
}

fn typed(text: &str) -> Result<Endpoint, InvalidEndpoint> {
    let text = trim(text);
    endpoint(text).map_err(|flaw| InvalidEndpoint::new(text, flaw))
}

/// The host and port of an entry in a server's list. Servers write IPv6 without brackets, and
/// fall back to a host UUID, which is why a name needs a dot.
fn listed(entry: &str) -> Option<(String, Option<u16>)> {
    let (host, port) = if is_ipv6(entry) { (entry, None) } else { host_and_port(entry).ok()? };
    match host.parse::<Ipv6Addr>() {
        Ok(ip) => (!ip.is_unspecified()).then(|| (ip.to_string(), port)),
        Err(_) if host == "0.0.0.0" => None,
        Err(_) => (host.contains(['.', ':']) || host == "localhost").then(|| (host.into(), port)),
    }
}

fn endpoint(text: &str) -> Result<Endpoint, Flaw> {
    check_characters(text)?;
    let Some((scheme, rest)) = text.split_once("://") else {
        if text
            .split_once(':')
            .is_some_and(|(start, _)| Scheme::named(start).ok_or(Flaw::Scheme).is_ok())
        {
            return Err(Flaw::Scheme);
        }
        let (host, port) = host_and_port(without_path(text)?)?;
        return Ok(Endpoint::from_parts(Scheme::Http, host, port.unwrap_or(DEFAULT_PORT)));
    };
    let scheme = Scheme::named(scheme).ok_or(Flaw::Scheme)?;
    let (host, port) = host_and_port(without_path(rest)?)?;
    let port = port.unwrap_or(if scheme == Scheme::Https { 443 } else { 80 });
    Ok(Endpoint::named(text, Address::new(scheme, host, port)))
}

fn check_characters(text: &str) -> Result<(), Flaw> {
    match text {
        "" => Err(Flaw::Empty),
        _ if text.contains('@') => Err(Flaw::UserInfo),
        _ if text.contains([',', ';']) => Err(Flaw::List),
        _ if text.contains(char::is_whitespace) => Err(Flaw::Space),
        _ if text.contains(['"', '\'']) => Err(Flaw::Quoted),
        _ if text.contains('[') != text.contains(']') && !text.contains("::") => Err(Flaw::Bracket),
        _ => Ok(()),
    }
}

fn without_path(text: &str) -> Result<&str, Flaw> {
    let text = text.trim_suffix('/');
    if text.contains(['/', '?', '#']) { Err(Flaw::Path) } else { Ok(text) }
}

fn host_and_port(text: &str) -> Result<(&str, Option<u16>), Flaw> {
    if let Some(bracketed) = text.strip_prefix('[') {
        let (host, rest) =
            bracketed.split_once(']').filter(|(ip, _)| is_ipv6(ip)).ok_or(Flaw::Ipv6)?;
        return match rest {
            "" => Ok((host, None)),
            _ => Ok((host, Some(port(rest.strip_prefix(':').ok_or(Flaw::Port)?)?))),
        };
    }
    match text.rsplit_once(':') {
        None => Ok((host(text)?, None)),
        Some((start, end)) if !start.contains(':') => Ok((host(start)?, Some(port(end)?))),
        // A last group under 80, as in `2001:db8::1:2`, is common in addresses and rare as a port.
        Some((start, end)) if is_ipv6(start) && port(end).is_ok_and(|port| port >= 80) => {
            Err(Flaw::Ambiguous)
        }
        Some(_) if is_ipv6(text) => Ok((text, None)),
        Some(_) => Err(Flaw::Ipv6),
    }
}

fn is_ipv6(text: &str) -> bool {
    let (ip, scope) = text.split_once('%').unwrap_or((text, "0"));
    ip.parse::<Ipv6Addr>().is_ok()
        && (1..=32).contains(&scope.len())
        && scope.bytes().all(is_name_byte)
}

fn host(text: &str) -> Result<&str, Flaw> {
    let is_label = |label: &str| !label.is_empty() && label.bytes().all(is_name_byte);
    let name = text.trim_suffix('.');
    // Resolvers read `10.1` and `0x7f.1` as addresses, which is never what was meant.
    let ends_in_number = name.rsplit('.').next().is_some_and(is_number);
    match text {
        "" => Err(Flaw::NoHost),
        _ if ends_in_number => text.parse::<Ipv4Addr>().map(|_| text).map_err(|_| Flaw::Ipv4),
        _ if name.len() <= MAX_HOST_LENGTH && name.split('.').all(is_label) => Ok(text),
        _ => Err(Flaw::Name),
    }
}

fn port(text: &str) -> Result<u16, Flaw> {
    text.parse().ok().filter(|&port| port != 0 && is_number(text)).ok_or(Flaw::Port)
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_are_read_as_people_type_them() {
        for (text, url) in [
            ("10.0.0.1", "http://10.0.0.1:8000"),
            ("db.example:8000", "http://db.example:8000"),
            ("HTTP://Host:8000/", "http://host:8000"),
            ("https://db.example", "https://db.example:443"),
            ("::1", "http://[::1]:8000"),
            ("2001:db8::1:2", "http://[2001:db8::1:2]:8000"),
            ("[::1]:8043", "http://[::1]:8043"),
            ("\u{feff} scylla_1\r\n", "http://scylla_1:8000"),
        ] {
            assert_eq!(typed(text).unwrap().url(), url);
        }
        assert_eq!(list(" a:1, b:2,\r\nc:3,").unwrap().len(), 3);
        assert_eq!(list("a\rb").unwrap().len(), 2);
    }

    #[test]
    fn wrong_seeds_name_their_flaw() {
        for (text, flaw) in [
            (" ", Flaw::Empty),
            ("a - b", Flaw::Space),
            ("\"a", Flaw::Quoted),
            ("ftp://a", Flaw::Scheme),
            ("http:/a", Flaw::Scheme),
            ("http://a/localnodes", Flaw::Path),
            ("a:0", Flaw::Port),
            ("a:+80", Flaw::Port),
            ("a:65536", Flaw::Port),
            ("http://:8000", Flaw::NoHost),
            ("a..b", Flaw::Name),
            ("10.0.0.256", Flaw::Ipv4),
            ("8000", Flaw::Ipv4),
            ("[::1", Flaw::Ipv6),
            ("::1:8000", Flaw::Ambiguous),
        ] {
            assert_eq!(list(text).unwrap_err().flaw, flaw, "{text}");
        }
    }

    #[test]
    fn a_password_is_not_repeated() {
        let message = list("http://admin:hun,ter2@db:8000").unwrap_err().to_string();
        assert!(message.contains("password") && !message.contains("hun"), "{message}");
    }

    #[test]
    fn listed_entries_take_the_scheme_and_port_of_the_seed() {
        let seed = typed("https://db.example:8043").unwrap();
        let url = |entry| seed.sibling(entry).map(|node| node.id().to_owned());
        assert_eq!(url("10.0.0.2").unwrap(), "https://10.0.0.2:8043");
        assert_eq!(url("2001:DB8::1:8000").unwrap(), "https://[2001:db8::1:8000]:8043");
        assert_eq!(url("127.0.0.1:9").unwrap(), "https://127.0.0.1:9");
        assert_eq!(seed.sibling("fe80::1%2").unwrap().authority(), "[fe80::1]:8043");
        for unusable in
            ["", "42", "a.b/c", "a@b.c", "0.0.0.0", "8d5ed9f4-7764-4dbd-bad8-43fddce94b7c"]
        {
            assert_eq!(url(unusable), None, "{unusable}");
        }
    }

    #[test]
    fn debug_output_says_what_to_do() {
        assert!(format!("{:?}", typed("a b")).contains("separate addresses with commas"));
    }

    #[test]
    fn a_host_name_has_at_most_253_bytes() {
        let name = |length: usize| "a.".repeat(125) + &"b".repeat(length - 250);
        assert!(name(253).parse::<crate::Endpoint>().is_ok());
        assert!(name(254).parse::<crate::Endpoint>().is_err());
    }
}
