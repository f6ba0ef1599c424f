//! Runs a request that is given as JSON through the AWS SDK's own builders.

use std::collections::HashMap;

use alternator_lb::Error;
use aws_sdk_dynamodb::Client;
use aws_sdk_dynamodb::types::{AttributeValue, KeysAndAttributes, PutRequest, WriteRequest};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::Op;

/// Returns the reply's `Item`, whose attributes must be strings, or null.
pub async fn run(dynamo: &Client, Op(operation, body): &Op) -> Result<Value, Error> {
    macro_rules! send {
        ($request:expr) => {
            Box::pin($request.send()).await.map_err(|error| Error::from_sdk(&error))?
        };
    }
    let (table, key) = (text(&body["TableName"]), item(&body["Key"]));
    let names = map(&body["ExpressionAttributeNames"], |name| text(name).unwrap());
    let values = item(&body["ExpressionAttributeValues"]);
    let condition = text(&body["ConditionExpression"]);
    let returned = body["ReturnValues"].as_str().map(Into::into);
    match *operation {
        "GetItem" => {
            let reply = send!(dynamo.get_item().set_table_name(table).set_key(key));
            let plain =
                |(name, value): (_, AttributeValue)| (name, json!({"S": value.as_s().ok()}));
            return Ok(reply
                .item
                .map_or(Value::Null, |item| item.into_iter().map(plain).collect()));
        }
        "PutItem" => {
            let put = dynamo.put_item().set_table_name(table).set_item(item(&body["Item"]));
            send!(put.set_condition_expression(condition).set_return_values(returned));
        }
        "DeleteItem" => {
            let delete = dynamo.delete_item().set_table_name(table).set_key(key);
            send!(delete.set_condition_expression(condition).set_return_values(returned));
        }
        "UpdateItem" => {
            let update = dynamo.update_item().set_table_name(table).set_key(key);
            let update = update.set_update_expression(text(&body["UpdateExpression"]));
            send!(update.set_expression_attribute_values(values));
        }
        "Query" => {
            let query = dynamo
                .query()
                .set_table_name(table)
                .set_index_name(text(&body["IndexName"]))
                .set_key_condition_expression(text(&body["KeyConditionExpression"]))
                .set_expression_attribute_names(names);
            send!(query.set_expression_attribute_values(values));
        }
        "BatchGetItem" => {
            let reads = map(&body["RequestItems"], |reads| {
                let keys = list(&reads["Keys"], |key| item(key).unwrap());
                KeysAndAttributes::builder().set_keys(Some(keys)).build().unwrap()
            });
            send!(dynamo.batch_get_item().set_request_items(reads));
        }
        "BatchWriteItem" => {
            let write = |write: &Value| {
                let put = PutRequest::builder().set_item(item(&write["PutRequest"]["Item"]));
                WriteRequest::builder().put_request(put.build().unwrap()).build()
            };
            let writes = map(&body["RequestItems"], |writes| list(writes, write));
            send!(dynamo.batch_write_item().set_request_items(writes));
        }
        other => panic!("no test has needed {other} through the SDK"),
    }
    Ok(Value::Null)
}

fn text(value: &Value) -> Option<String> {
    value.as_str().map(str::to_owned)
}

fn list<T>(array: &Value, convert: impl Fn(&Value) -> T) -> Vec<T> {
    array.as_array().unwrap().iter().map(convert).collect()
}

fn map<T>(object: &Value, convert: impl Fn(&Value) -> T) -> Option<HashMap<String, T>> {
    let entries = object.as_object()?.iter();
    Some(entries.map(|(name, value)| (name.clone(), convert(value))).collect())
}

fn item(object: &Value) -> Option<HashMap<String, AttributeValue>> {
    map(object, |value| match ["S", "N", "B"].map(|kind| text(&value[kind])) {
        [Some(string), ..] => AttributeValue::S(string),
        [_, Some(number), _] => AttributeValue::N(number),
        [.., binary] => AttributeValue::B(BASE64_STANDARD.decode(binary.unwrap()).unwrap().into()),
    })
}
