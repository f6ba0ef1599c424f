//! Reads into an application's own structs: one item, or a page of a query.

use alternator_driver::AlternatorClient;
use alternator_lb::Alternator;
use alternator_lb::table::Table;
use anyhow::{Result, ensure};
use aws_sdk_dynamodb::types::AttributeValue;
use serde::{Deserialize, Serialize};

use super::dynamo::{self, Attribute, read_item};
use super::load::Worker;
use crate::workload::{ITEMS, Item, KEY, PAGE, TABLE};

const CONDITION: &str = "#id = :id";

#[derive(Clone, Copy, PartialEq)]
pub enum Read {
    Get,
    Query,
}

#[derive(Debug, Deserialize)]
pub struct User {
    id: String,
    email: String,
    visits: usize,
}

#[derive(Serialize)]
struct Key<'a> {
    id: &'a str,
}

#[derive(Clone)]
pub struct Structs<C>(pub C, pub Read);

impl Worker for Structs<Table<User>> {
    async fn request(&mut self, item: &'static Item) -> Result<()> {
        match self.1 {
            Read::Get => check(self.0.get(Key { id: &item.key }).await?.as_ref(), item),
            Read::Query => check_page(&self.0.query(CONDITION).value(":id", &item.key).await?),
        }
    }
}

impl Worker for Structs<AlternatorClient> {
    async fn request(&mut self, item: &'static Item) -> Result<()> {
        if self.1 == Read::Get {
            let found = read_item(self.0.get_item(), TABLE, KEY, &item.key).await?.item;
            return check(found.map(serde_dynamo::from_item).transpose()?.as_ref(), item);
        }
        let query = self.0.query().table_name(TABLE).key_condition_expression(CONDITION);
        let query = query.expression_attribute_names("#id", KEY);
        let query = query.expression_attribute_values(":id", AttributeValue::S(item.key.clone()));
        check_page(&serde_dynamo::from_items(query.send().await?.items.unwrap_or_default())?)
    }
}

fn check(user: Option<&User>, item: &Item) -> Result<()> {
    let is_right = |user: &User| {
        user.id == item.key && user.email.starts_with(&user.id) && user.visits == item.number
    };
    ensure!(user.is_some_and(is_right), "wrong reply: {user:?}");
    Ok(())
}

fn check_page(users: &[User]) -> Result<()> {
    ensure!(users.len() == PAGE, "the page has {} items", users.len());
    check(users.last(), &ITEMS[PAGE - 1])
}

/// The query through `Alternator::call`, with structs in the shape of DynamoDB's JSON.
#[derive(Clone)]
pub struct WireQueries(pub Alternator);

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Query<'a> {
    table_name: &'a str,
    key_condition_expression: &'a str,
    expression_attribute_names: Names<'a>,
    expression_attribute_values: Values<'a>,
}

#[derive(Serialize)]
struct Names<'a> {
    #[serde(rename = "#id")]
    id: &'a str,
}

#[derive(Serialize)]
struct Values<'a> {
    #[serde(rename = ":id")]
    id: Attribute<&'a str>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page {
    items: Vec<dynamo::User>,
}

impl Worker for WireQueries {
    async fn request(&mut self, item: &'static Item) -> Result<()> {
        let query = Query {
            table_name: TABLE,
            key_condition_expression: CONDITION,
            expression_attribute_names: Names { id: KEY },
            expression_attribute_values: Values { id: Attribute::S(&item.key) },
        };
        let Page { items } = self.0.call("Query", &query).await?;
        ensure!(items.len() == PAGE && items[PAGE - 1].has_key(&ITEMS[PAGE - 1].key), "wrong page");
        Ok(())
    }
}
