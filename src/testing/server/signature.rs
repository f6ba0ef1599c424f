//! Checking AWS Signature Version 4. It shares no code with the client's signer, so that one can
//! test the other.

use std::collections::HashMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::request::Parts;
use ring::{digest, hmac};

use crate::testing::error::{ApiError, ApiResult};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const MAX_SKEW: Duration = Duration::from_secs(15 * 60);

/// Admits every request if there are no secrets.
pub(super) fn verify(
    secrets: &HashMap<String, String>,
    head: &Parts,
    body: &[u8],
) -> ApiResult<()> {
    if secrets.is_empty() {
        return Ok(());
    }
    let invalid = |message| ApiError::new("InvalidSignatureException", message);
    let unrecognized = |message| ApiError::new("UnrecognizedClientException", message);

    header(head, "host").ok_or_else(|| invalid("the Host header is missing"))?;
    let authorization = header(head, "authorization").ok_or_else(|| {
        ApiError::new("MissingAuthenticationTokenException", "the Authorization header is missing")
    })?;
    let claim = Claim::parse(&authorization)
        .ok_or_else(|| invalid("the Authorization header is not a SigV4 signature"))?;
    let timestamp = header(head, "x-amz-date")
        .filter(|_| claim.signed_headers.split(';').any(|name| name == "x-amz-date"))
        .ok_or_else(|| invalid("X-Amz-Date must be present and signed"))?;
    let signed_at =
        parse_timestamp(&timestamp).ok_or_else(|| invalid("X-Amz-Date is malformed"))?;
    if signed_at.elapsed().unwrap_or_else(|ahead| ahead.duration()) > MAX_SKEW {
        return Err(invalid(
            "Signature expired or not yet current: the clocks differ by over 15 minutes",
        ));
    }
    if claim.scope.split('/').next() != timestamp.get(..8) {
        return Err(invalid("the credential's date differs from X-Amz-Date"));
    }

    let secret = secrets.get(claim.key_id).ok_or_else(|| unrecognized("unknown access key"))?;
    let request = canonical_request(head, claim.signed_headers, body);
    let text = format!("{ALGORITHM}\n{timestamp}\n{}\n{}", claim.scope, sha256(request.as_bytes()));
    // The key is derived through the scope's four parts, and then signs the text.
    let steps = claim.scope.split('/').chain([text.as_str()]);
    let signature = steps.fold(format!("AWS4{secret}").into_bytes(), |key, step| {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), step.as_bytes()).as_ref().to_vec()
    });
    if hex(&signature) != claim.signature {
        return Err(unrecognized("wrong signature"));
    }
    Ok(())
}

/// The fields of an Authorization header.
struct Claim<'a> {
    key_id: &'a str,
    /// `date/region/service/aws4_request`.
    scope: &'a str,
    signed_headers: &'a str,
    signature: &'a str,
}

impl<'a> Claim<'a> {
    fn parse(authorization: &'a str) -> Option<Self> {
        let fields = authorization.strip_prefix(ALGORITHM)?;
        let field = |name| fields.split([' ', ',']).find_map(|field| field.strip_prefix(name));
        let (key_id, scope) = field("Credential=")?.split_once('/')?;
        (scope.split('/').count() == 4 && scope.ends_with("/aws4_request")).then_some(Self {
            key_id,
            scope,
            signed_headers: field("SignedHeaders=")?,
            signature: field("Signature=")?,
        })
    }
}

fn canonical_request(head: &Parts, signed_headers: &str, body: &[u8]) -> String {
    let mut query: Vec<_> = head.uri.query().unwrap_or_default().split('&').collect();
    query.sort_by_key(|pair| pair.split_once('='));
    let headers: String = (signed_headers.split(';'))
        .map(|name| format!("{name}:{}\n", header(head, name).unwrap_or_default()))
        .collect();
    let (method, path, query) = (&head.method, head.uri.path(), query.join("&"));
    format!("{method}\n{path}\n{query}\n{headers}\n{signed_headers}\n{}", sha256(body))
}

/// A header's canonical value: runs of spaces collapsed, repeats joined by commas.
fn header(head: &Parts, name: &str) -> Option<String> {
    let values = head.headers.get_all(name).iter().map(|value| {
        let value = String::from_utf8_lossy(value.as_bytes());
        value.split_ascii_whitespace().collect::<Vec<_>>().join(" ")
    });
    values.reduce(|joined, value| format!("{joined},{value}"))
}

/// Parses `YYYYMMDDTHHMMSSZ`.
fn parse_timestamp(text: &str) -> Option<SystemTime> {
    let (date, time) = text.strip_suffix('Z')?.split_once('T')?;
    if (date.len(), time.len()) != (8, 6) {
        return None;
    }
    let (date, time) = (date.parse::<u64>().ok()?, time.parse::<u64>().ok()?);
    let (year, month, day) = (date / 10_000, date / 100 % 100, date % 100);
    let leap =
        |year: u64| year.is_multiple_of(4) && !year.is_multiple_of(100) || year.is_multiple_of(400);
    let months = [31, 28 + u64::from(leap(year)), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    let days = (1970..year).map(|year| 365 + u64::from(leap(year))).sum::<u64>()
        + months.get(..(month as usize).checked_sub(1)?)?.iter().sum::<u64>()
        + day.checked_sub(1)?;
    let seconds = time / 10_000 * 3600 + time / 100 % 100 * 60 + time % 100;
    UNIX_EPOCH.checked_add(Duration::from_secs(days * 86_400 + seconds))
}

fn sha256(bytes: &[u8]) -> String {
    hex(digest::digest(&digest::SHA256, bytes).as_ref())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
