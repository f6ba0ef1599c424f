//! Which part of a cluster takes the traffic.

use std::fmt::{self, Write};

use crate::error::{Error, require};

const MAX_CHAIN: usize = 16;

/// The nodes that take the traffic, with fallbacks.
///
/// Traffic goes to the first scope in the chain that has a healthy node, and returns to an
/// earlier one as soon as that recovers. Names must match the cluster's exactly.
///
/// ```
/// use alternator_lb::Scope;
///
/// let scope = Scope::rack("dc1", "rack1").or(Scope::datacenter("dc1")).or(Scope::cluster());
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Scope {
    /// Each link is the union of its filters.
    pub(super) chain: Vec<Vec<Filter>>,
}

/// The query string of one `/localnodes` request. Without a datacenter it covers the responder's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Filter {
    pub(super) datacenter: Option<String>,
    pub(super) rack: Option<String>,
}

impl Scope {
    /// Every datacenter that has a seed. The default.
    ///
    /// A node lists only its own datacenter, so give a seed in each one that should be used.
    pub fn cluster() -> Self {
        Self { chain: vec![vec![Filter::default()]] }
    }

    /// One datacenter. The seeds may be anywhere in the cluster.
    pub fn datacenter(name: impl Into<String>) -> Self {
        Self::datacenters([name])
    }

    /// Several datacenters, as equals.
    pub fn datacenters(names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let filters =
            names.into_iter().map(|name| Filter { datacenter: Some(name.into()), rack: None });
        Self { chain: vec![filters.collect()] }
    }

    /// One rack of a datacenter.
    pub fn rack(datacenter: impl Into<String>, rack: impl Into<String>) -> Self {
        Self {
            chain: vec![vec![Filter {
                datacenter: Some(datacenter.into()),
                rack: Some(rack.into()),
            }]],
        }
    }

    /// One rack of the datacenter that the seeds are in.
    pub fn local_rack(rack: impl Into<String>) -> Self {
        Self { chain: vec![vec![Filter { datacenter: None, rack: Some(rack.into()) }]] }
    }

    /// Falls back to `wider` while this scope is empty or all of its nodes are unhealthy.
    /// A chain has at most 16 links.
    #[must_use]
    pub fn or(mut self, wider: Self) -> Self {
        self.chain.extend(wider.chain);
        self
    }

    /// One link of the chain, in words.
    pub(crate) fn describe(&self, tier: u8) -> Option<String> {
        let filters = self.chain.get(usize::from(tier))?.iter().map(Filter::to_string);
        Some(filters.collect::<Vec<_>>().join(" and "))
    }

    pub(super) fn validate(&self) -> Result<(), Error> {
        require(self.chain.len() <= MAX_CHAIN, "scope", "a chain has at most 16 links")?;
        require(
            self.chain.iter().all(|link| !link.is_empty()),
            "scope",
            "the list of datacenters is empty",
        )?;
        // The server would take an empty name for no filter at all.
        let mut names = self
            .chain
            .iter()
            .flatten()
            .flat_map(|filter| [&filter.datacenter, &filter.rack])
            .flatten();
        require(
            names.all(|name| !name.is_empty()),
            "scope",
            "a datacenter's or rack's name is empty",
        )
    }
}

impl Default for Scope {
    fn default() -> Self {
        Self::cluster()
    }
}

impl Filter {
    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The same datacenter, with another rack or none.
    pub(super) fn with_rack(&self, rack: Option<&str>) -> Self {
        Self { datacenter: self.datacenter.clone(), rack: rack.map(str::to_owned) }
    }

    pub(super) fn path(&self) -> String {
        let mut path = String::from("/localnodes");
        let parameters = [("dc", &self.datacenter), ("rack", &self.rack)];
        let present =
            parameters.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
        for ((name, value), separator) in present.zip(['?', '&']) {
            path.extend([separator].into_iter().chain(name.chars()).chain(['=']));
            for byte in value.bytes() {
                if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
                    path.push(byte.into());
                } else {
                    write!(path, "%{byte:02X}").expect("writing to a string cannot fail");
                }
            }
        }
        path
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.datacenter, &self.rack) {
            (Some(datacenter), Some(rack)) => {
                write!(f, "rack {rack:?} of datacenter {datacenter:?}")
            }
            (Some(datacenter), None) => write!(f, "datacenter {datacenter:?}"),
            (None, Some(rack)) => write!(f, "rack {rack:?}"),
            (None, None) => f.write_str("the seed's datacenter"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text_in_the_query() {
        let scope = Scope::rack("eu west&rack=x", "é#\r\n");
        assert_eq!(
            scope.chain[0][0].path(),
            "/localnodes?dc=eu%20west%26rack%3Dx&rack=%C3%A9%23%0D%0A"
        );
    }
}
