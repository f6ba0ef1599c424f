//! The source of a fleet's nodes.

use super::reader::Reader;
use crate::config::store::Config;
use crate::discovery::{Discover, Dns};
use crate::endpoint::Endpoint;
use crate::error::{BoxError, Error};

/// The settings that are read here, before there is a builder, start with these.
pub(super) const PREFIXES: [&str; 4] = ["nodes", "dns.", "srv.", "kubernetes."];

enum Source {
    Fixed(Vec<Endpoint>),
    Dns(Dns),
    #[cfg(feature = "srv")]
    Srv(Box<crate::discovery::Srv>),
}

impl Config {
    /// The source of nodes that `nodes`, `dns.name` or `srv.name` gives, for any builder but `Alternator`'s.
    ///
    /// ```
    /// use alternator_lb::{Client, Config};
    ///
    /// # fn example() -> Result<(), alternator_lb::Error> {
    /// let config = Config::new().with_env("CACHE_")?;
    /// let client = Client::builder(config.discovery()?).config(config).connect_lazy()?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// Unless exactly one source is set.
    pub fn discovery(&self) -> Result<impl Discover + use<>, Error> {
        let config = Reader::new(self);
        require_one_source(&config)?;
        if let Some(name) = config.get("dns.name")? {
            let ttl = config.get("dns.ttl")?;
            return Ok(Source::Dns(ttl.into_iter().fold(Dns::new(name), Dns::ttl)));
        }
        #[cfg(feature = "srv")]
        if let Some(name) = config.get::<String>("srv.name")? {
            use crate::discovery::Srv;
            let source =
                config.get::<String>("srv.scheme")?.into_iter().fold(Srv::new(name), Srv::scheme);
            return Ok(Source::Srv(Box::new(
                config.get("srv.name_server")?.into_iter().fold(source, Srv::name_server),
            )));
        }
        let missing = || {
            Error::config(
                "nodes",
                "it is needed, or else `dns.name`, or `srv.name` with the feature `srv`",
            )
        };
        config.get("nodes")?.map(Source::Fixed).ok_or_else(missing)
    }

    /// The source of nodes that the settings under `kubernetes` describe.
    ///
    /// Needs the feature `kubernetes`.
    ///
    /// # Errors
    ///
    /// If `kubernetes.service` is not set, or another source is set as well.
    #[cfg(feature = "kubernetes")]
    pub fn kubernetes(&self, client: kube::Client) -> Result<crate::discovery::Kubernetes, Error> {
        use crate::discovery::Kubernetes;

        require_one_source(&Reader::new(self))?;
        let text = |name| self.get::<String>(name);
        let missing = || Error::config("kubernetes.service", "it is needed");
        let mut source = Kubernetes::new(client, text("kubernetes.service")?.ok_or_else(missing)?);
        source = text("kubernetes.namespace")?.into_iter().fold(source, Kubernetes::namespace);
        source = text("kubernetes.port_name")?.into_iter().fold(source, Kubernetes::port_name);
        source = text("kubernetes.scheme")?.into_iter().fold(source, Kubernetes::scheme);
        if let Some(port) = self.get("kubernetes.target_port")? {
            source = source.target_port(port);
        }
        if self.get("kubernetes.prefer_ipv6")? == Some(true) {
            source = source.prefer_ipv6();
        }
        if self.get("kubernetes.pod_names_as_ids")? == Some(true) {
            source = source.pod_names_as_ids();
        }
        match (self.get("kubernetes.debounce")?, self.get("kubernetes.max_debounce")?) {
            (Some(quiet), Some(longest)) => Ok(source.debounce(quiet, longest)),
            (None, None) => Ok(source),
            _ => {
                Err(Error::config("kubernetes.debounce", "it goes with `kubernetes.max_debounce`"))
            }
        }
    }
}

fn require_one_source(config: &Reader<'_>) -> Result<(), Error> {
    let sources = PREFIXES.into_iter().filter(|prefix| config.has_any(prefix));
    match sources.map(|prefix| prefix.trim_end_matches('.')).collect::<Vec<_>>()[..] {
        [first, second, ..] => Err(Error::config(first, format!("`{second}` is set as well"))),
        _ => Ok(()),
    }
}

macro_rules! delegate {
    ($self:ident, $source:ident => $call:expr) => {
        match $self {
            Self::Fixed($source) => $call,
            Self::Dns($source) => $call,
            #[cfg(feature = "srv")]
            Self::Srv($source) => $call,
        }
    };
}

impl Discover for Source {
    async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
        delegate!(self, source => source.discover().await)
    }

    async fn changed(&mut self) {
        delegate!(self, source => source.changed().await)
    }

    fn warnings(&self) -> Vec<String> {
        delegate!(self, source => source.warnings())
    }

    fn validate_source(&self) -> Result<(), BoxError> {
        delegate!(self, source => source.validate_source())
    }
}
