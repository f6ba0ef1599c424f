//! What the user has declared of gRPC methods, which the wire does not tell.

use std::collections::HashMap;

use http::uri::PathAndQuery;

use crate::error::Error;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Declared {
    pub(super) is_read: bool,
    pub(super) is_idempotent: bool,
    pub(super) is_long_running: bool,
}

impl Declared {
    const NOTHING: Self = Self { is_read: false, is_idempotent: false, is_long_running: false };
    pub(crate) const READ: Self = Self { is_read: true, ..Self::NOTHING };
    pub(crate) const IDEMPOTENT: Self = Self { is_idempotent: true, ..Self::NOTHING };
    pub(crate) const LONG_RUNNING: Self = Self { is_long_running: true, ..Self::NOTHING };

    fn and(self, other: Self) -> Self {
        Self {
            is_read: self.is_read || other.is_read,
            is_idempotent: self.is_idempotent || other.is_idempotent,
            is_long_running: self.is_long_running || other.is_long_running,
        }
    }
}

#[derive(Default)]
pub(crate) struct Methods {
    by_path: HashMap<String, Declared>,
    /// By what comes before the last slash.
    by_service: HashMap<String, Declared>,
}

impl Methods {
    /// `setting` is named if `method` is malformed.
    pub(crate) fn declare(
        &mut self,
        setting: &str,
        method: &str,
        declared: Declared,
    ) -> Result<(), Error> {
        let name = method.trim();
        let path = if name.starts_with('/') { name.to_owned() } else { format!("/{name}") };
        let (table, key) = match path.strip_suffix("/*") {
            Some(service) => (&mut self.by_service, service),
            None => (&mut self.by_path, &*path),
        };
        let is_path = path.parse::<PathAndQuery>().is_ok_and(|parsed| parsed.path() == path);
        if !is_path || !name.contains('/') || key.is_empty() || key.contains('*') {
            let forms = "`package.Service/Method`, `package.Service/*` or a path";
            return Err(Error::config(setting, format!("{method:?} is not {forms}")));
        }
        let entry = table.entry(key.to_owned()).or_default();
        *entry = entry.and(declared);
        Ok(())
    }

    pub(super) fn of(&self, path: &str) -> Declared {
        if self.by_path.is_empty() && self.by_service.is_empty() {
            return Declared::NOTHING;
        }
        let service = path.rsplit_once('/').and_then(|(service, _)| self.by_service.get(service));
        let both = self.by_path.get(path).into_iter().chain(service).copied();
        both.fold(Declared::default(), Declared::and)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ: Declared = Declared { is_read: true, is_idempotent: false, is_long_running: false };

    #[test]
    fn a_method_has_what_was_declared_of_it_and_of_its_service() {
        let long = Declared { is_long_running: true, ..Declared::default() };
        let mut methods = Methods::default();
        methods.declare("reads", " shop.Catalog/* ", READ).unwrap();
        methods.declare("reads", "/shop.Cart/Get", READ).unwrap();
        methods.declare("long_running", "shop.Catalog/Watch", long).unwrap();
        assert_eq!(methods.of("/shop.Catalog/List"), READ);
        assert_eq!(methods.of("/shop.Catalog/Watch"), READ.and(long));
        assert_eq!(methods.of("/shop.Cart/Get"), READ);
        for other in ["/shop.Cart/GetAndClear", "/shop.CatalogAdmin/Drop", "/", "*"] {
            assert_eq!(methods.of(other), Declared::default(), "{other}");
        }
    }

    #[test]
    fn a_name_that_could_match_nothing_is_refused() {
        for name in ["", "Get", "shop.Cart.Get", "/*", "shop.Cart/Get*", "a/b c", "a/b?c"] {
            let error = Methods::default().declare("reads", name, READ).unwrap_err().to_string();
            assert!(error.contains("`reads`") && error.contains(&format!("{name:?}")), "{error}");
        }
    }
}
