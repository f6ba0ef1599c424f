//! Just enough HTTP/1.1: one read and one write for a small request, and no JSON parser.

use std::borrow::Cow;
use std::cell::RefCell;
use std::net::SocketAddr;
use std::time::SystemTime;

use anyhow::Result;
use memchr::memmem::Finder;
use serde_json::json;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{Ledger, placement};
use crate::workload::{CONTENT_TYPE, ITEMS, KEY, KEY_DIGITS, KEY_PREFIX, page};

/// A request for this is answered, and its connection closed.
pub const CLOSING_PATH: &str = "/close";

/// What every node answers from, and what it records.
pub struct State {
    /// The addresses that are listed, by node.
    pub listed: RefCell<Vec<SocketAddr>>,
    pub ledger: RefCell<Ledger>,
    replies: Replies,
}

impl State {
    pub fn new() -> Self {
        Self { listed: RefCell::default(), ledger: RefCell::default(), replies: Replies::new() }
    }

    /// Counts a request for the item that `body` names, and returns that item's number.
    pub fn note_item(&self, body: &[u8], node: usize, is_signed: bool) -> Option<usize> {
        let (item, mut ledger) = (self.replies.item_in(body)?, self.ledger.borrow_mut());
        ledger.requests[item][node] += 1;
        ledger.signed += u64::from(is_signed);
        ledger.body_bytes += body.len() as u64;
        Some(item)
    }
}

/// The replies that are made in advance.
struct Replies {
    get_item: Vec<Vec<u8>>,
    put_item: Vec<u8>,
    page: Vec<u8>,
    key: Finder<'static>,
}

impl Replies {
    fn new() -> Self {
        Self {
            get_item: ITEMS.iter().map(|item| ok(&item.reply)).collect(),
            put_item: ok("{}"),
            page: ok(page()),
            key: Finder::new(&format!(r#"{KEY}":{{"S":"{KEY_PREFIX}"#)).into_owned(),
        }
    }

    fn item_in(&self, body: &[u8]) -> Option<usize> {
        let start = self.key.find(body)? + self.key.needle().len();
        let number = str::from_utf8(body[start..].get(..KEY_DIGITS)?).ok()?.parse().ok()?;
        (number < ITEMS.len()).then_some(number)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Route {
    GetItem,
    PutItem,
    DescribeTable,
    /// A query of the workload's table, or a read of a system table.
    Select,
    LocalNodes,
    Health,
    Closing,
    Unknown,
}

struct Head {
    route: Route,
    is_signed: bool,
    length: usize,
    body_length: usize,
}

impl Head {
    fn parse(bytes: &[u8]) -> Result<Option<Self>> {
        let mut headers = [httparse::EMPTY_HEADER; 24];
        let mut request = httparse::Request::new(&mut headers);
        let httparse::Status::Complete(length) = request.parse(bytes)? else {
            return Ok(None);
        };
        let header = |name| {
            let header =
                request.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
            str::from_utf8(header.value).ok()
        };
        let route = match (request.path.unwrap_or_default(), header("x-amz-target")) {
            ("/", Some(target)) => match target.strip_prefix("DynamoDB_20120810.") {
                Some("GetItem") => Route::GetItem,
                Some("PutItem" | "BatchWriteItem") => Route::PutItem,
                Some("DescribeTable") => Route::DescribeTable,
                Some("Scan" | "Query") => Route::Select,
                _ => Route::Unknown,
            },
            ("/" | "*", None) => Route::Health,
            (CLOSING_PATH, _) => Route::Closing,
            (path, _) if path.starts_with("/localnodes") => Route::LocalNodes,
            _ => Route::Unknown,
        };
        Ok(Some(Self {
            route,
            is_signed: header("authorization").is_some_and(|value| value.starts_with("AWS4-")),
            length,
            body_length: header("content-length").map_or(Ok(0), str::parse)?,
        }))
    }
}

/// Serves one connection until it ends.
pub async fn converse(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    state: &State,
    node: usize,
) -> Result<()> {
    let mut buffer = Vec::with_capacity(4096);
    while stream.read_buf(&mut buffer).await? > 0 {
        let Some(head) = Head::parse(&buffer)? else {
            continue;
        };
        let end = head.length + head.body_length;
        // A read that leaves room tells Tokio that the socket is drained, which saves another.
        buffer.reserve((end + 1).saturating_sub(buffer.len()));
        while buffer.len() < end {
            if stream.read_buf(&mut buffer).await? == 0 {
                return Ok(());
            }
        }
        let reply = answer(&head, &buffer[head.length..end], state, node);
        stream.write_all(&reply.unwrap_or_else(|| refusal().into())).await?;
        stream.flush().await?;
        if head.route == Route::Closing {
            break;
        }
        buffer.drain(..end);
    }
    Ok(())
}

fn answer<'a>(head: &Head, body: &[u8], state: &'a State, node: usize) -> Option<Cow<'a, [u8]>> {
    let State { replies, listed, .. } = state;
    let note_item = || state.note_item(body, node, head.is_signed);
    Some(match head.route {
        Route::GetItem => Cow::from(&replies.get_item[note_item()?]),
        Route::PutItem => note_item().map(|_| Cow::from(&replies.put_item))?,
        Route::DescribeTable => ok(placement::describe_table().to_string()).into(),
        Route::Select if note_item().is_some() => Cow::from(&replies.page),
        Route::Select => {
            ok(placement::system_table(body, &listed.borrow(), node)?.to_string()).into()
        }
        Route::LocalNodes => {
            let hosts: Vec<_> = listed.borrow().iter().map(|address| address.ip()).collect();
            ok(json!(hosts).to_string()).into()
        }
        Route::Health => ok("healthy").into(),
        Route::Closing => response("200 OK", "Connection: close\r\n", b"").into(),
        Route::Unknown => return None,
    })
}

fn ok(body: impl AsRef<[u8]>) -> Vec<u8> {
    response("200 OK", "", body.as_ref())
}

fn refusal() -> Vec<u8> {
    let error = json!({
        "__type": "com.amazonaws.dynamodb.v20120810#ValidationException",
        "message": "the benchmark's server does not know this request",
    });
    response("400 Bad Request", "", error.to_string().as_bytes())
}

/// With the headers that Alternator sends, since parsing them is part of a client's work.
fn response(status: &str, more_headers: &str, body: &[u8]) -> Vec<u8> {
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Length: {}\r\nContent-Type: {CONTENT_TYPE}\r\n\
         Date: {}\r\nServer: Seastar httpd\r\n{more_headers}\r\n",
        body.len(),
        httpdate::fmt_http_date(SystemTime::now()),
    );
    [head.as_bytes(), body].concat()
}
