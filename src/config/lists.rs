//! Values with several parts. A document's array or table arrives as one part a line.

use std::net::Ipv6Addr;

use super::value::FromSetting;
use crate::alternator::Scope;
use crate::endpoint::Endpoint;
use crate::text::bare;

impl FromSetting for Endpoint {
    const FORM: &'static str = "ADDRESS";

    fn from_setting(text: &str) -> Result<Self, String> {
        text.parse().map_err(|invalid: crate::endpoint::InvalidEndpoint| invalid.to_string())
    }
}

/// Whatever [`Endpoint::parse_list`] takes.
impl FromSetting for Vec<Endpoint> {
    const FORM: &'static str = "ADDRESSES";

    fn from_setting(text: &str) -> Result<Self, String> {
        Endpoint::parse_list(text).map_err(|invalid| invalid.to_string())
    }
}

/// Words with commas, semicolons or line breaks between them.
impl FromSetting for Vec<String> {
    const FORM: &'static str = "LIST";

    fn from_setting(text: &str) -> Result<Self, String> {
        let array = text.strip_circumfix('[', ']');
        Ok(parts(array.unwrap_or(text)).map(str::to_owned).collect())
    }
}

/// A chain such as `dc1/rack1, dc1, dc2+dc3, *`.
impl FromSetting for Scope {
    const FORM: &'static str = "CHAIN";

    fn from_setting(text: &str) -> Result<Self, String> {
        let links = Vec::<String>::from_setting(text)?;
        let links = links.iter().map(|link| match link.split_once('/') {
            None if link == "*" => Self::cluster(),
            None => Self::datacenters(link.split('+').map(str::trim)),
            Some(("", rack)) => Self::local_rack(rack.trim()),
            Some((datacenter, rack)) => Self::rack(datacenter.trim(), rack.trim()),
        });
        links.reduce(Self::or).ok_or_else(|| "expected a chain such as dc1/rack1, dc1, *".into())
    }
}

pub(super) struct Pairs(pub(super) Vec<(String, String)>);

impl FromSetting for Pairs {
    const FORM: &'static str = "NAME=VALUE";

    fn from_setting(text: &str) -> Result<Self, String> {
        let pair = |part: &str| {
            let (name, value) = part.split_once('=')?;
            Some((bare(name).to_owned(), bare(value).to_owned()))
        };
        let pairs: Option<_> = parts(text).map(pair).collect();
        pairs.map(Self).ok_or_else(|| "expected pairs such as a=b, c=d".into())
    }
}

/// `Name: value` or `Name=value`, one to a line, since a value may hold commas.
pub(super) struct Headers(pub(super) Vec<(String, String)>);

impl FromSetting for Headers {
    const FORM: &'static str = Pairs::FORM;

    fn from_setting(text: &str) -> Result<Self, String> {
        let header = |line: &str| {
            let (name, value) = line.split_once([':', '='])?;
            // After a colon it is the header as it is sent, where quotes matter, as in an ETag.
            let value = if line[name.len()..].starts_with(':') { value } else { bare(value) };
            Some((name.to_owned(), value.to_owned()))
        };
        let headers: Option<_> =
            text.lines().map(bare).filter(|line| !line.is_empty()).map(header).collect();
        headers.map(Self).ok_or_else(|| "expected lines such as X-Team: shop".into())
    }
}

/// Statuses and ranges of them, such as `200-299, 304`.
pub(super) struct Statuses(pub(super) Vec<u16>);

impl FromSetting for Statuses {
    const FORM: &'static str = "LIST";

    fn from_setting(text: &str) -> Result<Self, String> {
        let status = |text: &str| text.trim().parse::<u16>().ok().filter(|&status| status < 600);
        let range = |part: &String| {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            Some(status(first)?..=status(last)?).filter(|range| !range.is_empty())
        };
        let ranges: Option<Vec<_>> = Vec::<String>::from_setting(text)?.iter().map(range).collect();
        let ranges = ranges.ok_or("expected statuses such as 200-299, 304")?;
        Ok(Self((0..600).filter(|status| ranges.iter().any(|it| it.contains(status))).collect()))
    }
}

/// Listed addresses, each with the one at which it is reached.
pub(super) struct AddressMap(Vec<(Address, Address)>);

/// An address whose scheme and port count only if they were written.
struct Address {
    scheme: Option<String>,
    host: String,
    port: Option<u16>,
}

impl FromSetting for AddressMap {
    const FORM: &'static str = Pairs::FORM;

    fn from_setting(text: &str) -> Result<Self, String> {
        let pairs = Pairs::from_setting(text)?.0.into_iter();
        let pairs = pairs.map(|(from, to)| Ok((Address::read(&from)?, Address::read(&to)?)));
        pairs.collect::<Result<_, _>>().map(Self)
    }
}

impl AddressMap {
    pub(super) fn translate(&self, listed: &Endpoint) -> Option<Endpoint> {
        let (_, to) = self.0.iter().find(|(from, _)| {
            from.host == listed.host() && from.port.is_none_or(|port| port == listed.port())
        })?;
        let host = if to.host.contains(':') { format!("[{}]", to.host) } else { to.host.clone() };
        let scheme = to.scheme.as_deref().unwrap_or(listed.scheme());
        format!("{scheme}://{host}:{}", to.port.unwrap_or(listed.port())).parse().ok()
    }
}

impl Address {
    fn read(text: &str) -> Result<Self, String> {
        let node = Endpoint::from_setting(text)?;
        let has_scheme = text.contains("://");
        let has_port =
            text.ends_with(&format!(":{}", node.port())) && text.parse::<Ipv6Addr>().is_err();
        Ok(Self {
            scheme: has_scheme.then(|| node.scheme().to_owned()),
            host: node.host().to_owned(),
            port: (has_scheme || has_port).then(|| node.port()),
        })
    }
}

fn parts(text: &str) -> impl Iterator<Item = &str> {
    text.split([',', ';', '\n']).map(bare).filter(|part| !part.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chain_of_scopes_has_every_kind_of_link() {
        let expected = Scope::rack("dc1", "r1")
            .or(Scope::local_rack("r2"))
            .or(Scope::datacenters(["dc2", "dc3"]))
            .or(Scope::cluster());
        for text in ["dc1/r1, /r2, dc2 + dc3, *", r#"["dc1/r1", "/r2", "dc2+dc3", "*"]"#] {
            assert_eq!(Scope::from_setting(text), Ok(expected.clone()));
        }
    }

    #[test]
    fn a_header_keeps_the_quotes_that_follow_a_colon() {
        let headers = Headers::from_setting("If-Match:\"a\"\nX-Team=\"a:b\"").unwrap().0;
        let values: Vec<_> = headers.iter().map(|(_, value)| value).collect();
        assert_eq!(values, ["\"a\"", "a:b"]);
    }

    #[test]
    fn a_translation_keeps_the_scheme_and_port_that_it_does_not_name() {
        let map = AddressMap::from_setting("a=x, b:1=y:2, b=http://z, ::1=[::2]:3").unwrap();
        let translated = |listed: &str| Some(map.translate(&listed.parse().unwrap())?.to_string());
        assert_eq!(translated("https://a:7").unwrap(), "https://x:7");
        assert_eq!(translated("https://b:1").unwrap(), "https://y:2");
        assert_eq!(translated("https://b:7").unwrap(), "http://z:80");
        assert_eq!(translated("[::1]:7").unwrap(), "http://[::2]:3");
        assert_eq!(translated("c:7"), None);
    }
}
