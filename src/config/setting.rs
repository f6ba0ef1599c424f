//! The description of one setting.

use super::value::{FromSetting, folded};

/// A setting's name, type and meaning. [`Config::settings`](crate::Config::settings) lists them,
/// as a command needs for its flags.
#[derive(Clone, Copy, Debug)]
pub struct Setting {
    name: &'static str,
    alias: Option<&'static str>,
    help: &'static str,
    form: &'static str,
    pub(super) is_secret: bool,
    pub(super) check: fn(&str) -> Result<(), String>,
}

impl Setting {
    /// A setting of your own whose values are of type `T`, for
    /// [`Config::declare`](crate::Config::declare).
    pub const fn new<T: FromSetting>(name: &'static str, help: &'static str) -> Self {
        let check = |text: &str| T::from_setting(text).map(drop);
        Self { name, alias: None, help, form: T::FORM, is_secret: false, check }
    }

    /// Keeps the value out of errors, `Debug` and serialised forms.
    #[must_use]
    pub const fn secret(mut self) -> Self {
        self.is_secret = true;
        self
    }

    pub(super) const fn or(mut self, alias: &'static str) -> Self {
        self.alias = Some(alias);
        self
    }

    /// The name, with a dot after its table's: `retry.max_attempts`.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Another name that it answers to.
    pub fn alias(&self) -> Option<&'static str> {
        self.alias
    }

    /// What it means, in one line.
    pub fn help(&self) -> &'static str {
        self.help
    }

    /// Its type's [`FORM`](FromSetting::FORM).
    pub fn form(&self) -> &'static str {
        self.form
    }

    pub(super) fn is_called(&self, name: &str) -> bool {
        let name = folded(name);
        [self.name].into_iter().chain(self.alias).any(|own| folded(own) == name)
    }

    /// How like this setting's name `name` is, from 0 to 1. A key is often right but for its table.
    pub(super) fn likeness(&self, name: &str) -> f64 {
        let key = |name: &str| folded(name.rsplit('.').next().unwrap_or(name));
        let like = |a: &str, b: &str| strsim::normalized_damerau_levenshtein(a, b);
        let to = |own: &str| {
            let (whole, given) = (folded(own), folded(name));
            let part: f64 =
                if whole.contains(&given) || given.contains(&whole) { 0.6 } else { 0.0 };
            let like_whole = like(&whole, &given);
            like_whole.max(0.8 * like(&key(own), &key(name))).max(part + 0.2 * like_whole)
        };
        to(self.name).max(self.alias.map_or(0.0, to))
    }
}
