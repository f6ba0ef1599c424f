//! One request's life: admit, pick, attempt, classify, retry and hedge.
//!
//! A [`Job`] enters [`Dispatcher::run`], whose retry loop makes attempts, each on one node. Below
//! is a [`Transport`], which carries an attempt. Above is a [`Classifier`], which says what a reply
//! means. Nothing here knows of sockets, pools or any protocol on top of HTTP.

mod admission;
mod attempt;
mod budget;
mod classification;
mod classifier;
mod dispatcher;
mod ending;
mod failure;
mod hedge;
mod history;
mod hold;
mod job;
mod limiter;
#[cfg(feature = "metrics")]
mod metrics;
mod observation;
mod options;
mod pending;
mod progress;
mod race;
mod reply;
mod retry;
mod retry_loop;
mod rollout;
mod settings;
mod silence;
mod spans;
mod streaming;
#[cfg(test)]
mod tests;
mod timers;
mod transport;

pub use classification::Classification;
pub(crate) use classifier::{
    Blame, ByMethod, Classifier, Next, TrailerClassifier, Verdict, method_name,
};
pub(crate) use dispatcher::{Admitted, Dispatcher};
pub use hedge::Hedge;
pub(crate) use job::{Job, RequestSource, SourceFor};
pub use options::RequestOptions;
pub(crate) use reply::Reply;
pub use reply::{Delivery, Trailers};
pub use retry::{Replay, Retry};
pub use rollout::Rollout;
pub(crate) use settings::CallSettings;
pub(crate) use streaming::StreamingBody;
#[cfg(feature = "tls")]
pub(crate) use transport::TLS_FAILURE;
pub(crate) use transport::{Exchange, OpenOptions, Transport, TransportError, WriteOptions};
