//! The handle of a table.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;

use super::batch::{BatchGet, BatchWrite};
use super::encode;
use super::parameters::Parameters;
use super::select::Select;
use super::single::{Get, Write};
use super::target::Target;
use crate::alternator::handle::Alternator;

/// A table whose items are `T`. Made by [`Alternator::table`], and cheap to clone.
///
/// A key is any struct or map that has just the key's attributes. Expressions are DynamoDB's, and
/// are constants, so that a user's text can only ever be a name or a value.
///
/// ```no_run
/// use serde::{Deserialize, Serialize};
/// use serde_json::json;
///
/// #[derive(Serialize, Deserialize)]
/// struct User { id: String, visits: u64 }
///
/// # async fn example(cluster: alternator_lb::Alternator) -> Result<(), alternator_lb::Error> {
/// let users = cluster.table::<User>("users");
/// users.put(&User { id: "ada".into(), visits: 0 }).condition("attribute_not_exists(#id)").await?;
/// users.update(json!({"id": "ada"}), "ADD #visits :one").value(":one", 1).await?;
/// let ada: Option<User> = users.get(json!({"id": "ada"})).consistent().await?;
/// # Ok(())
/// # }
/// ```
pub struct Table<T>(Arc<Target>, PhantomData<fn(T) -> T>);

impl Alternator {
    /// The table called `name`, whose items are your own serde type. It must exist by the time
    /// that it is used.
    pub fn table<T>(&self, name: impl Into<String>) -> Table<T> {
        Table(Target::new(self.clone(), name.into()), PhantomData)
    }
}

impl<T> Table<T> {
    /// The table's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Reads the item with `key`.
    pub fn get(&self, key: impl Serialize) -> Get<T> {
        Get { parameters: self.about("Key", &key), item: PhantomData }
    }

    /// Stores `item`, in place of any with its key.
    pub fn put(&self, item: &T) -> Write<T>
    where
        T: Serialize,
    {
        write("PutItem", self.about("Item", item))
    }

    /// Changes the item with `key`, or makes it, by an expression such as `"SET #name = :name"`.
    pub fn update(&self, key: impl Serialize, expression: &'static str) -> Write<T> {
        let mut parameters = self.about("Key", &key);
        parameters.set_expression("UpdateExpression", expression);
        write("UpdateItem", parameters)
    }

    /// Removes the item with `key`, if there is one.
    pub fn delete(&self, key: impl Serialize) -> Write<T> {
        write("DeleteItem", self.about("Key", &key))
    }

    /// Reads one partition's items, by a condition such as `"#user = :user AND #day >= :first"`.
    pub fn query(&self, key_condition: &'static str) -> Select<T> {
        let mut parameters = Parameters::new(&self.0);
        parameters.set_expression("KeyConditionExpression", key_condition);
        Select::new("Query", parameters)
    }

    /// Reads every item.
    pub fn scan(&self) -> Select<T> {
        Select::new("Scan", Parameters::new(&self.0))
    }

    /// Reads the items with `keys`, in as many requests as that takes.
    pub fn batch_get(&self, keys: impl IntoIterator<Item: Serialize>) -> BatchGet<T> {
        BatchGet::new(&self.0, keys)
    }

    /// Starts a batch of puts and deletes. The first one of this handle and its clones asks for
    /// the table's key with a DescribeTable.
    pub fn batch_write(&self) -> BatchWrite<T>
    where
        T: Serialize,
    {
        BatchWrite::new(&self.0)
    }

    fn about(&self, field: &'static str, value: &impl Serialize) -> Parameters {
        let mut parameters = Parameters::new(&self.0);
        parameters.set_json(field, encode::item(value));
        parameters
    }
}

fn write<T>(operation: &'static str, parameters: Parameters) -> Write<T> {
    Write { operation, parameters, returns_item: false, item: PhantomData }
}

impl<T> Clone for Table<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0), PhantomData)
    }
}

impl<T> fmt::Debug for Table<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Table").field(&self.name()).finish()
    }
}
