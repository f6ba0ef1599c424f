//! The setters that `ClientBuilder` and `ChannelBuilder` share, and `AlternatorBuilder` lacks.

/// The setters of a builder that keeps [`ClientSettings`](super::ClientSettings) in the given field.
macro_rules! service_options {
    ($field:ident) => {
        /// The service's name, with a port if it has one. It is the `Host` of probes and of every
        /// request that names none, and the name that TLS asks for and verifies, unless
        /// `Tls::server_name` gives another. By default each node's own address is used.
        #[must_use]
        pub fn host(mut self, name: impl AsRef<str>) -> Self {
            let result = self.$field.defaults.set_host(name.as_ref());
            self.$field.balancer.refuse_later(result);
            self
        }

        /// Goes before the path of every request, probe and health check, such as `/api/v2`.
        #[must_use]
        pub fn base_path(mut self, path: impl AsRef<str>) -> Self {
            let result = self.$field.defaults.set_base_path(path.as_ref());
            self.$field.balancer.refuse_later(result);
            self
        }

        /// A header for probes, health checks, and every request that has none of that name. Calls
        /// add up, to at most 100.
        #[must_use]
        pub fn default_header(mut self, name: impl AsRef<str>, value: impl AsRef<str>) -> Self {
            let result = self.$field.defaults.add_header(name.as_ref(), value.as_ref());
            self.$field.balancer.refuse_later(result);
            self
        }

        /// Says what a reply means, by its status and headers: whose fault it is, whether to retry,
        /// and whether it was a cache miss. It is asked once for each attempt that gets a reply.
        #[must_use]
        pub fn classify(
            mut self,
            classify: impl Fn(&http::response::Parts) -> $crate::Classification + Send + Sync + 'static,
        ) -> Self {
            self.$field.call.classify = Some(std::sync::Arc::new(classify));
            self
        }

        /// The path that probes `GET`. A node must answer it with 2xx to return to rotation. By
        /// default any answer to `OPTIONS *` will do, or over HTTP/2 the server's handshake. Only a
        /// node in doubt is probed; [`health_check`](Self::health_check) asks them all.
        #[must_use]
        pub fn probe_path(mut self, path: impl Into<String>) -> Self {
            self.$field.probe_path = Some(path.into());
            self
        }

        /// How long an HTTP/2 connection with an open stream may be silent before it is pinged. If
        /// no answer comes in 20 seconds, its streams fail. The default is 310 seconds, since a
        /// gRPC server closes a connection that pings more often, unless it is told to allow that.
        #[must_use]
        pub fn ping_interval(mut self, interval: std::time::Duration) -> Self {
            self.$field.ping_interval = interval;
            self
        }

        /// Shares the traffic with an old load balancer. By default all of it goes direct.
        #[must_use]
        pub fn rollout(mut self, rollout: $crate::Rollout) -> Self {
            self.$field.call.rollout = Some(rollout);
            self
        }
    };
}
pub(crate) use service_options;
