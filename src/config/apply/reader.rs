//! Reading settings, and noting which were never read.

use std::cell::RefCell;
use std::collections::BTreeSet;

use crate::config::store::Config;
use crate::config::value::FromSetting;
use crate::error::Error;

pub(super) struct Reader<'a> {
    config: &'a Config,
    unread: RefCell<BTreeSet<&'static str>>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(config: &'a Config) -> Self {
        Self { config, unread: RefCell::new(config.given().collect()) }
    }

    pub(super) fn get<T: FromSetting>(&self, name: &str) -> Result<Option<T>, Error> {
        self.unread.borrow_mut().remove(name);
        self.config.get(name)
    }

    /// Calls a setter of `target`, if the setting was given.
    pub(super) fn set<B: Clone, T: FromSetting>(
        &self,
        target: &mut B,
        name: &str,
        setter: impl FnOnce(B, T) -> B,
    ) -> Result<(), Error> {
        if let Some(value) = self.get(name)? {
            *target = setter(target.clone(), value);
        }
        Ok(())
    }

    /// Overwrites `field`, if the setting was given.
    pub(super) fn assign<T: FromSetting>(&self, field: &mut T, name: &str) -> Result<(), Error> {
        if let Some(value) = self.get(name)? {
            *field = value;
        }
        Ok(())
    }

    pub(super) fn size(&self, name: &str) -> Result<Option<usize>, Error> {
        Ok(self.get::<u64>(name)?.map(|bytes| bytes as usize))
    }

    /// Whether any setting was given whose name starts with `prefix`.
    pub(super) fn has_any(&self, prefix: &str) -> bool {
        self.config.given().any(|name| name.starts_with(prefix))
    }

    /// Counts as read the settings whose names start with `prefix`.
    pub(super) fn pass_over(&self, prefix: &str) {
        self.unread.borrow_mut().retain(|name| !name.starts_with(prefix));
    }

    /// Refuses a setting that `handle` has not read, since it would silently do nothing.
    pub(super) fn finish(self, handle: &str) -> Result<(), Error> {
        let Some(name) = self.unread.into_inner().pop_first() else { return Ok(()) };
        let problem = format!(
            "it has no effect on {handle}, beside the other settings and with the features in use"
        );
        Err(Error::config(name, problem))
    }
}

/// The refusal of a setting that is given without the one that it goes with.
pub(super) fn needs(name: &str, other: &str) -> Error {
    Error::config(name, format!("it needs `{other}` as well"))
}
