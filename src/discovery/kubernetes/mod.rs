//! Discovery through the EndpointSlices of a Kubernetes service.

mod slices;
#[cfg(test)]
mod tests;
mod view;
mod watch;

use std::fmt;
use std::time::Duration;

use self::slices::{Port, Selection};
use self::view::{Debounce, View};
use super::source::Discover;
use crate::endpoint::Endpoint;
use crate::error::{BoxError, Error, require};

const LONGEST_WAIT: Duration = Duration::from_secs(3600);

/// Lists the ready pods of a Kubernetes service, by watching its EndpointSlices.
///
/// Pods are spelt as Skipper spells them, `http://10.2.0.7:8080`, so that both build the same
/// ring, and carry their [zone](Endpoint::zone) and [node name](Endpoint::machine). While the API
/// server is away the last list stays in use, and the [statistics](crate::DiscoveryStats) show
/// the error. An invalid setting fails the first discovery.
///
/// The client needs the verbs `list` and `watch` on `endpointslices` of the API group
/// `discovery.k8s.io`, in the service's namespace.
///
/// Needs the feature `kubernetes`.
///
/// ```no_run
/// use alternator_lb::{Balancer, Kubernetes, Ring};
///
/// # async fn example(client: kube::Client) -> Result<(), alternator_lb::Error> {
/// let pods = Kubernetes::new(client, "products").namespace("shop").port_name("http");
/// let balancer = Balancer::builder(pods).strategy(Ring::new()).connect().await?;
/// # Ok(())
/// # }
/// ```
pub struct Kubernetes {
    client: kube::Client,
    namespace: String,
    service: String,
    selection: Selection,
    debounce: Debounce,
    /// Started by the first discovery.
    view: Option<View>,
}

impl Kubernetes {
    /// Watches the service of this name.
    pub fn new(client: kube::Client, service: impl Into<String>) -> Self {
        Self {
            namespace: client.default_namespace().to_owned(),
            client,
            service: service.into(),
            selection: Selection::default(),
            debounce: Debounce { quiet: Duration::from_secs(2), max_wait: Duration::from_secs(5) },
            view: None,
        }
    }

    /// The service's namespace. The default is the client's.
    #[must_use]
    pub fn namespace(mut self, namespace: impl Into<String>) -> Self {
        self.namespace = namespace.into();
        self
    }

    /// Uses the service's port of this name, whatever its number on each pod. By default the
    /// service must have exactly one TCP port.
    #[must_use]
    pub fn port_name(mut self, name: impl Into<String>) -> Self {
        self.selection.port = Port::Named(name.into());
        self
    }

    /// Uses this port of each pod, whether or not the service lists it. It is the pod's own port,
    /// which a service calls `targetPort`.
    #[must_use]
    pub fn target_port(mut self, port: u16) -> Self {
        self.selection.port = Port::Number(port);
        self
    }

    /// Sets the pods' scheme: `http`, `https` or `h2c`. The default is Skipper's: `h2c` for a port
    /// whose `appProtocol` is `kubernetes.io/h2c`, and otherwise `http`.
    #[must_use]
    pub fn scheme(mut self, scheme: impl Into<String>) -> Self {
        self.selection.scheme = Some(scheme.into());
        self
    }

    /// Lists the pods of a dual-stack service by their IPv6 address. The default is IPv4. A
    /// service with one family is listed by that one either way.
    #[must_use]
    pub fn prefer_ipv6(mut self) -> Self {
        self.selection.prefers_ipv6 = true;
        self
    }

    /// Makes each pod's name its [id](Endpoint::with_id), so that a pod of a StatefulSet keeps its
    /// keys when it returns at a new address. The ring then differs from Skipper's.
    #[must_use]
    pub fn pod_names_as_ids(mut self) -> Self {
        self.selection.uses_pod_names = true;
        self
    }

    /// Merges a burst of changes: the list is updated once there has been none for `quiet`, or
    /// `max_wait` after the first. The defaults are 2 and 5 seconds; the limit is an hour.
    #[must_use]
    pub fn debounce(mut self, quiet: Duration, max_wait: Duration) -> Self {
        self.debounce = Debounce { quiet, max_wait };
        self
    }

    fn validate(&self) -> Result<(), Error> {
        let rule = "it must be 1 to 63 lower-case letters, digits and hyphens";
        require(is_label(&self.service), "service", rule)?;
        require(is_label(&self.namespace), "namespace", rule)?;
        let Debounce { quiet, max_wait } = self.debounce;
        let rule = "`quiet` must be at most `max_wait`, and that at most an hour";
        require(quiet <= max_wait && max_wait <= LONGEST_WAIT, "debounce", rule)?;
        self.selection.validate()
    }

    fn start(&self) -> Result<View, Error> {
        self.validate()?;
        let updates = watch::updates(self.client.clone(), &self.namespace, &self.service);
        Ok(View::new(updates, self.selection.clone(), self.debounce))
    }

    fn about_service(&self, problem: &str) -> String {
        format!("service {}/{}: {problem}", self.namespace, self.service)
    }
}

/// Anything else could change the meaning of the request's path or label selector.
fn is_label(name: &str) -> bool {
    let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    (1..=63).contains(&name.len()) && name.bytes().all(is_allowed)
}

impl Discover for Kubernetes {
    async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
        let view = match &mut self.view {
            Some(view) => view,
            None => self.view.insert(self.start()?),
        };
        let report = view.report().await;
        report.map_err(|problem| self.about_service(&problem).into())
    }

    async fn changed(&mut self) {
        match &mut self.view {
            Some(view) => view.changed().await,
            None => std::future::pending().await,
        }
    }

    fn warnings(&self) -> Vec<String> {
        let warnings = self.view.iter().flat_map(View::warnings);
        warnings.map(|warning| self.about_service(warning)).collect()
    }
}

impl fmt::Debug for Kubernetes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Kubernetes")
            .field("namespace", &self.namespace)
            .field("service", &self.service)
            .field("selection", &self.selection)
            .finish_non_exhaustive()
    }
}
