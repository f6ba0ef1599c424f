//! The adapter for the AWS SDK: an HTTP client, an interceptor and a retry classifier.
//!
//! It implements traits of the SDK's stable runtime only, none that a service's crate generates.

mod borrowed;
mod connector;
mod error;
mod hooks;
mod timeouts;

use std::sync::Arc;

use aws_sdk_dynamodb::config::retry::RetryConfig;
use aws_sdk_dynamodb::config::timeout::TimeoutConfig;
use aws_sdk_dynamodb::config::{
    BehaviorVersion, Builder, IdentityCache, Intercept, Region, SharedCredentialsProvider,
    StalledStreamProtectionConfig,
};
use aws_smithy_runtime_api::client::endpoint::SharedEndpointResolver;
use aws_types::SdkConfig;

use super::Alternator;
use connector::{BalancedHttp, PLACEHOLDER_KEY};
use hooks::{BeforeSigning, FixedEndpoint, NoRetries, SkipBookkeeping};
use timeouts::TakeTimeouts;

impl Alternator {
    /// A DynamoDB client whose requests go through this balancer.
    ///
    /// It needs no region and no credentials, and reads nothing from the environment. Requests
    /// are signed if the balancer has credentials, and its deadline and retries apply.
    ///
    /// Needs the feature `aws-sdk`.
    ///
    /// ```no_run
    /// use alternator_lb::{Alternator, Error, RequestOptions};
    /// use aws_sdk_dynamodb::types::AttributeValue;
    ///
    /// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
    /// let cluster = Alternator::builder().seed("http://10.0.0.1:8000").connect().await?;
    /// let dynamo = cluster.sdk_client();
    /// let visit = dynamo
    ///     .update_item()
    ///     .table_name("pages")
    ///     .key("id", AttributeValue::S("home".into()))
    ///     .update_expression("ADD visits :one")
    ///     .expression_attribute_values(":one", AttributeValue::N("1".into()));
    ///
    /// // `RequestOptions` is an interceptor, for one call.
    /// let options = RequestOptions::new().deadline(std::time::Duration::from_secs(1));
    /// if let Err(error) = visit.customize().interceptor(options).send().await {
    ///     if Error::from_sdk(&error).may_have_run() {
    ///         // The visit was counted once or not at all. Only a read can tell.
    ///     }
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub fn sdk_client(&self) -> aws_sdk_dynamodb::Client {
        let builder = Builder::new()
            .behavior_version(BehaviorVersion::latest())
            .timeout_config(TimeoutConfig::disabled())
            .identity_cache(IdentityCache::no_cache())
            .interceptor(SkipBookkeeping);
        aws_sdk_dynamodb::Client::from_conf(self.plug_into(builder).build())
    }

    /// Applies the balancer to your own DynamoDB configuration: a builder, or a `&SdkConfig`.
    ///
    /// Its credentials, timeouts and interceptors are kept; its HTTP client, endpoint and retries
    /// are replaced. Without credentials of its own, it uses the balancer's, if any. If the
    /// balancer has none, it borrows the first SDK client's to describe tables in the background.
    ///
    /// An `operation_attempt_timeout` limits each of the balancer's attempts, so a request that is
    /// safe to repeat is then retried. Overload control keeps the nodes' queues short of that limit,
    /// and of an `operation_timeout`.
    ///
    /// Needs the feature `aws-sdk`.
    ///
    /// ```no_run
    /// # fn example(cluster: alternator_lb::Alternator, shared: aws_types::SdkConfig) {
    /// let dynamo = aws_sdk_dynamodb::Client::from_conf(cluster.sdk_config(&shared).build());
    /// # }
    /// ```
    pub fn sdk_config(&self, config: impl Into<Builder>) -> Builder {
        let mut builder = config.into();
        if builder.clone().build().region().is_none() {
            builder.set_region(Some(self.sdk_region()));
        }
        self.plug_into(builder).interceptor(self.sdk_interceptor())
    }

    /// Applies the balancer to a configuration for another SDK that Alternator serves, which is
    /// DynamoDB Streams. Every client made from the result talks to the cluster.
    ///
    /// It keeps and replaces what [`sdk_config`](Self::sdk_config) does. An `SdkConfig` cannot
    /// hold an interceptor, so add [`sdk_interceptor`](Self::sdk_interceptor) to have requests
    /// that the SDK signs compressed and fully trimmed.
    ///
    /// Needs the feature `aws-sdk`.
    ///
    /// ```no_run
    /// # fn example(cluster: alternator_lb::Alternator, shared: aws_types::SdkConfig) {
    /// let streams = aws_sdk_dynamodbstreams::Client::new(&cluster.sdk_shared_config(&shared));
    /// # }
    /// ```
    pub fn sdk_shared_config(&self, config: &SdkConfig) -> SdkConfig {
        // An `SdkConfig` has no way to say that requests need no signature.
        let placeholder = || {
            SharedCredentialsProvider::new(aws_credential_types::Credentials::new(
                PLACEHOLDER_KEY,
                "",
                None,
                None,
                "alternator-lb",
            ))
        };
        let mut builder = config.to_builder();
        let (attempt_timeout, others) = config.timeout_config().and_then(timeouts::split).unzip();
        if others.is_some() {
            builder.set_timeout_config(others);
        }
        builder
            .behavior_version(config.behavior_version().unwrap_or_else(BehaviorVersion::latest))
            .region(config.region().cloned().unwrap_or_else(|| self.sdk_region()))
            .credentials_provider(config.credentials_provider().unwrap_or_else(placeholder))
            .endpoint_url(self.0.pipeline.signing.url())
            .use_fips(false)
            .use_dual_stack(false)
            .http_client(BalancedHttp::new(
                self,
                config.credentials_provider().is_some(),
                attempt_timeout,
            ))
            .retry_config(RetryConfig::disabled())
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
            .build()
    }

    /// Compresses and trims requests before the SDK signs them, for a client that was configured
    /// by [`sdk_shared_config`](Self::sdk_shared_config).
    ///
    /// Needs the feature `aws-sdk`.
    pub fn sdk_interceptor(&self) -> impl Intercept + use<> {
        BeforeSigning(Arc::clone(&self.0.pipeline.encoding))
    }

    fn plug_into(&self, mut builder: Builder) -> Builder {
        builder.set_endpoint_resolver(Some(SharedEndpointResolver::new(FixedEndpoint::new(
            self.0.pipeline.signing.url(),
        ))));
        builder
            .http_client(BalancedHttp::new(self, true, None))
            .interceptor(TakeTimeouts)
            .allow_no_auth()
            .retry_config(RetryConfig::disabled())
            .retry_classifier(NoRetries)
            // Bodies are in memory by the time that the SDK sees them.
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
    }

    fn sdk_region(&self) -> Region {
        Region::new(self.0.pipeline.signing.region().to_owned())
    }
}
