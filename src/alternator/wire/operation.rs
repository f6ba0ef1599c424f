//! Operations, as `X-Amz-Target` names them.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::balance::Class;

pub(crate) const TARGET: HeaderName = HeaderName::from_static("x-amz-target");

/// An operation, told apart from others only as far as it is treated differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    GetItem,
    PutItem,
    UpdateItem,
    DeleteItem,
    Query,
    BatchGetItem,
    BatchWriteItem,
    /// Any other read, of items, streams or metadata.
    OtherRead,
    /// Creates, changes or deletes a table, so that what we know of it may be out of date.
    TableChange,
    /// Anything else, including operations newer than this crate.
    Other,
}

impl Operation {
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        let mut targets = headers.get_all(TARGET).into_iter();
        match (targets.next().map(HeaderValue::as_bytes), targets.next()) {
            (Some(target), None) => memchr::memchr(b'.', target)
                .map_or(Self::Other, |dot| Self::named(&target[dot + 1..])),
            _ => Self::Other,
        }
    }

    pub(crate) fn named(name: &[u8]) -> Self {
        match name {
            b"GetItem" => Self::GetItem,
            b"PutItem" => Self::PutItem,
            b"UpdateItem" => Self::UpdateItem,
            b"DeleteItem" => Self::DeleteItem,
            b"Query" => Self::Query,
            b"BatchGetItem" => Self::BatchGetItem,
            b"BatchWriteItem" => Self::BatchWriteItem,
            b"CreateTable" | b"UpdateTable" | b"DeleteTable" => Self::TableChange,
            _ if OTHER_READS.iter().chain(&STREAM_READS).any(|read| read.as_bytes() == name) => {
                Self::OtherRead
            }
            _ => Self::Other,
        }
    }

    pub(crate) fn is_read(self) -> bool {
        matches!(self, Self::GetItem | Self::Query | Self::BatchGetItem | Self::OtherRead)
    }

    /// The operations with which its latency is compared.
    pub(crate) fn class(self) -> Class {
        match self {
            Self::GetItem => Class::Read,
            Self::PutItem | Self::UpdateItem | Self::DeleteItem => Class::Write,
            Self::Query => Class::RangeRead,
            Self::BatchGetItem => Class::BatchRead,
            Self::BatchWriteItem => Class::BatchWrite,
            Self::OtherRead | Self::TableChange | Self::Other => Class::LongRunning,
        }
    }
}

const STREAM_READS: [&str; 4] = ["DescribeStream", "GetRecords", "GetShardIterator", "ListStreams"];

const OTHER_READS: [&str; 26] = [
    "Scan",
    "SearchVectors",
    "DescribeTable",
    "DescribeBackup",
    "DescribeBulkOperation",
    "DescribeContinuousBackups",
    "DescribeContributorInsights",
    "DescribeEndpoints",
    "DescribeExport",
    "DescribeGlobalTable",
    "DescribeGlobalTableSettings",
    "DescribeImport",
    "DescribeKinesisStreamingDestination",
    "DescribeLimits",
    "DescribeTableReplicaAutoScaling",
    "DescribeTimeToLive",
    "GetResourcePolicy",
    "ListBackups",
    "ListBulkOperations",
    "ListContributorInsights",
    "ListExports",
    "ListGlobalTables",
    "ListImports",
    "ListTables",
    "ListTagsOfResource",
    "TransactGetItems",
];

/// The other writes that Alternator has.
const OTHER_WRITES: [&str; 4] =
    ["TagResource", "UntagResource", "UpdateTimeToLive", "TransactWriteItems"];

/// The name of a request's operation, unless a caller may have made it up.
pub(crate) fn known_name(headers: &HeaderMap) -> Option<&str> {
    let (_, name) = headers.get(TARGET)?.to_str().ok()?.split_once('.')?;
    (Operation::named(name.as_bytes()) != Operation::Other || OTHER_WRITES.contains(&name))
        .then_some(name)
}

/// The `X-Amz-Target` that asks for an operation, or `None` if `name` cannot be one.
pub(crate) fn target_of(name: &str) -> Option<HeaderValue> {
    let common = match name {
        "GetItem" => "DynamoDB_20120810.GetItem",
        "PutItem" => "DynamoDB_20120810.PutItem",
        "UpdateItem" => "DynamoDB_20120810.UpdateItem",
        "DeleteItem" => "DynamoDB_20120810.DeleteItem",
        "Query" => "DynamoDB_20120810.Query",
        _ if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric()) => {
            return None;
        }
        _ => {
            let service = if STREAM_READS.contains(&name) { "DynamoDBStreams" } else { "DynamoDB" };
            return HeaderValue::try_from(format!("{service}_20120810.{name}")).ok();
        }
    };
    Some(HeaderValue::from_static(common))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn round_trip(name: &str) -> Operation {
        Operation::of(&HeaderMap::from_iter([(TARGET, target_of(name).unwrap())]))
    }

    #[test]
    fn only_known_reads_are_reads() {
        for name in ["GetItem", "Query", "Scan", "BatchGetItem", "ListTables", "GetRecords"] {
            assert!(round_trip(name).is_read(), "{name}");
        }
        for name in ["PutItem", "CreateTable", "ExecuteStatement", "DescribeAndDelete", "getitem"] {
            assert!(!round_trip(name).is_read(), "{name}");
        }
    }

    /// The names of the operations of SDK crates, from their source.
    #[cfg(feature = "aws-sdk")]
    fn operations_of(crates: &[&str]) -> Vec<String> {
        let cargo = |arguments: &[&str]| {
            let mut command = std::process::Command::new(env!("CARGO"));
            let output = command.args(arguments).output().unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            String::from_utf8(output.stdout).unwrap()
        };
        // Packages for other platforms may not have been downloaded.
        let version = cargo(&["-vV"]);
        let host = version.lines().find_map(|line| line.strip_prefix("host: ")).unwrap();
        let metadata = ["metadata", "--format-version=1", "--offline", "--features=aws-sdk"];
        let metadata = cargo(&[&metadata[..], &["--filter-platform", host]].concat());
        let metadata: serde_json::Value = serde_json::from_str(&metadata).unwrap();

        let mut names = Vec::new();
        for package in metadata["packages"].as_array().unwrap() {
            if crates.iter().any(|name| package["name"] == *name) {
                let manifest = std::path::Path::new(package["manifest_path"].as_str().unwrap());
                for file in manifest.with_file_name("src").join("client").read_dir().unwrap() {
                    let text = std::fs::read_to_string(file.unwrap().path()).unwrap_or_default();
                    let name = text.split_once("fluent builder for the [`");
                    names.extend(name.and_then(|(_, rest)| rest.split('`').next()).map(Into::into));
                }
            }
        }
        names
    }

    /// A new operation with an unknown verb fails this, until someone has decided what it is.
    #[cfg(feature = "aws-sdk")]
    #[test]
    fn each_of_the_sdks_operations_is_a_read_exactly_if_its_verb_says_so() {
        let reads = "Get BatchGet TransactGet Query Scan Search Describe List";
        let writes = "Put BatchWrite TransactWrite Update Delete Create Restore Import Export \
                      Execute BatchExecute Tag Untag Enable Disable Start Cancel";
        let names = operations_of(&["aws-sdk-dynamodb", "aws-sdk-dynamodbstreams"]);
        assert!(names.len() > 60, "{names:?}");
        for name in names {
            let verbs = if round_trip(&name).is_read() { reads } else { writes };
            assert!(verbs.split(' ').any(|verb| name.starts_with(verb)), "{name}");
        }
    }

    #[test]
    fn only_single_item_operations_are_expected_to_be_quick() {
        for name in ["Scan", "Query", "BatchWriteItem", "CreateTable", "GetRecords", "Novel"] {
            assert!(!matches!(round_trip(name).class(), Class::Read | Class::Write), "{name}");
        }
        for name in ["GetItem", "PutItem", "UpdateItem", "DeleteItem"] {
            assert!(matches!(round_trip(name).class(), Class::Read | Class::Write), "{name}");
        }
    }

    #[test]
    fn a_missing_or_repeated_target_is_an_unknown_operation() {
        let mut headers = HeaderMap::new();
        assert_eq!(Operation::of(&headers), Operation::Other);
        headers.append(TARGET, target_of("GetItem").unwrap());
        headers.append(TARGET, target_of("UpdateItem").unwrap());
        assert_eq!(Operation::of(&headers), Operation::Other);
    }

    #[test]
    fn targets_name_the_service_and_hold_only_a_name() {
        assert_eq!(target_of("GetRecords").unwrap(), "DynamoDBStreams_20120810.GetRecords");
        assert_eq!(target_of("Scan").unwrap(), "DynamoDB_20120810.Scan");
        for name in ["", "Get Item", "Scan\r\nHost: x", "DynamoDB_20120810.Scan"] {
            assert!(target_of(name).is_none(), "{name:?}");
        }
    }
}
