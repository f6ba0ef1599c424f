//! The HTTP client, which joins `call` to the transports. Knows nothing of DynamoDB.

mod body;
mod builder;
mod call;
mod checker;
mod core;
mod defaults;
mod fan_out;
#[cfg(feature = "http2")]
mod grpc_health;
mod handle;
mod health_check;
mod owner;
mod probe;
mod request;
mod service_options;
mod settings;

pub use self::body::ResponseBody;
pub use self::builder::ClientBuilder;
pub use self::call::{Call, ResponseFuture};
pub(crate) use self::core::{Core, HttpJob, HttpReply};
pub use self::fan_out::{FanOut, FanOutStream};
pub use self::handle::Client;
pub use self::health_check::HealthCheck;
pub(crate) use self::owner::Owner;
pub(crate) use self::request::{BufferedRequest, frame_by_length, normalize_head, require_room};
pub(crate) use self::service_options::service_options;
pub(crate) use self::settings::{ClientSettings, client_options};
