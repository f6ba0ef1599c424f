//! Settings as data: read from the environment, a file or any serde format, and applied to builders.
//!
//! A [`Config`] holds each setting's text, checked against the `catalog`. The files under `apply`
//! read it into a builder, which refuses whatever they leave unread.

mod apply;
mod catalog;
mod choices;
mod document;
mod lists;
mod setting;
mod store;
mod value;
mod variables;

pub use setting::Setting;
pub use store::Config;
pub use value::FromSetting;
