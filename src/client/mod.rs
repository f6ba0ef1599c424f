//! The HTTP client, which joins `call` to the HTTP/1 transport. Knows nothing of DynamoDB.

mod body;
mod builder;
mod call;
mod core;
mod fan_out;
mod handle;
mod owner;
mod probe;
mod request;
mod settings;

pub use self::body::ResponseBody;
pub use self::builder::ClientBuilder;
pub use self::call::{Call, ResponseFuture};
pub(crate) use self::core::{Core, HttpJob, HttpReply};
pub use self::fan_out::FanOut;
pub use self::handle::Client;
pub(crate) use self::owner::Owner;
pub(crate) use self::request::BufferedRequest;
pub(crate) use self::settings::{ClientSettings, client_options};
