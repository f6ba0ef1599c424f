//! AWS Signature Version 4, for the one shape of request that DynamoDB has: `POST /`.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use arc_swap::ArcSwap;
use http::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, HOST};
use http::{HeaderMap, HeaderName, HeaderValue};
use ring::digest::{SHA256, digest};
use ring::hmac;

use super::Credentials;
use crate::alternator::wire::TARGET;

pub(super) const REGION_RULE: &str =
    "the region must be printable ASCII without a space, `/` or `,`";

const DATE: HeaderName = HeaderName::from_static("x-amz-date");
const SECURITY_TOKEN: HeaderName = HeaderName::from_static("x-amz-security-token");

/// The headers that are signed when present, in the order that signing requires.
static SIGNED: [HeaderName; 6] =
    [CONTENT_ENCODING, CONTENT_TYPE, HOST, DATE, SECURITY_TOKEN, TARGET];

pub(crate) struct Signer {
    credentials: Credentials,
    session_token: Option<HeaderValue>,
    region: String,
    latest: ArcSwap<Moment>,
}

/// All that a signature takes from the time. It is shared by the requests of one second.
struct Moment {
    second: u64,
    date: HeaderValue,
    key: hmac::Key,
    /// The string to sign, up to the request's hash.
    preamble: String,
    /// `Authorization`, up to the list of signed headers.
    authorization: String,
}

impl Signer {
    /// Fails, saying why, if a part would not survive in a header.
    pub(crate) fn new(credentials: Credentials, region: &str) -> Result<Self, &'static str> {
        if !fits_in_scope(&credentials.access_key_id) {
            return Err("the access key id must be printable ASCII without a space, `/` or `,`");
        }
        if !fits_in_scope(region) {
            return Err(REGION_RULE);
        }
        let token = credentials.session_token.as_deref().map(HeaderValue::from_str).transpose();
        let session_token =
            token.map_err(|_| "the session token cannot be sent in a header")?.map(sensitive);
        let latest = ArcSwap::from_pointee(Moment::new(&credentials, region, 0));
        Ok(Self { credentials, session_token, region: region.to_owned(), latest })
    }

    /// Adds the date and the signature to headers that already have their `Host`.
    pub(crate) fn sign(&self, headers: &mut HeaderMap, body: &[u8], now: SystemTime) {
        let second = now.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
        let mut moment = self.latest.load();
        if moment.second != second {
            let fresh = Arc::new(Moment::new(&self.credentials, &self.region, second));
            self.latest.store(Arc::clone(&fresh));
            moment = arc_swap::Guard::from_inner(fresh);
        }
        headers.insert(DATE, moment.date.clone());
        if let Some(token) = &self.session_token {
            headers.insert(SECURITY_TOKEN, token.clone());
        }

        // One buffer holds the canonical request, then the string to sign, then the header.
        let mut text = Vec::with_capacity(384);
        text.extend_from_slice(b"POST\n/\n\n");
        SIGNED.iter().for_each(|name| push_header(&mut text, headers, name));
        text.push(b'\n');
        push_names(&mut text, headers);
        text.push(b'\n');
        push_hex(&mut text, digest(&SHA256, body).as_ref());
        let request_hash = digest(&SHA256, &text);

        text.clear();
        text.extend_from_slice(moment.preamble.as_bytes());
        push_hex(&mut text, request_hash.as_ref());
        let signature = hmac::sign(&moment.key, &text);

        text.clear();
        text.extend_from_slice(moment.authorization.as_bytes());
        push_names(&mut text, headers);
        text.extend_from_slice(b", Signature=");
        push_hex(&mut text, signature.as_ref());
        headers.insert(AUTHORIZATION, sensitive(printable(&text)));
    }
}

impl Moment {
    fn new(credentials: &Credentials, region: &str, second: u64) -> Self {
        let (year, month, day) = civil_date(second / 86_400);
        let day = format!("{year:04}{month:02}{day:02}");
        let date =
            format!("{day}T{:02}{:02}{:02}Z", second / 3600 % 24, second / 60 % 60, second % 60);
        let parts = [&day, region, "dynamodb", "aws4_request"];
        let secret =
            hmac::Key::new(hmac::HMAC_SHA256, format!("AWS4{}", credentials.secret).as_bytes());
        let key = parts.iter().fold(secret, |key, part| {
            hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&key, part.as_bytes()).as_ref())
        });
        let (id, scope) = (&credentials.access_key_id, parts.join("/"));
        Self {
            second,
            date: printable(date.as_bytes()),
            key,
            preamble: format!("AWS4-HMAC-SHA256\n{date}\n{scope}\n"),
            authorization: format!("AWS4-HMAC-SHA256 Credential={id}/{scope}, SignedHeaders="),
        }
    }
}

pub(super) fn fits_in_scope(part: &str) -> bool {
    !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_graphic() && !b"/,".contains(&byte))
}

/// The year, month and day that lie a number of days after 1970-01-01.
fn civil_date(days: u64) -> (u64, u64, u64) {
    // Counting from 1 March of year 0 puts each leap day at the end of its year.
    let quarter_days = 4 * (days + 719_468) + 3;
    let century = quarter_days / 146_097;
    let in_century = (quarter_days % 146_097) | 3;
    let year = 100 * century + in_century / 1461;
    let fifths = 5 * (in_century % 1461 / 4) + 2;
    let (from_march, day) = (fifths / 153, fifths % 153 / 5 + 1);
    (year + from_march / 10, (from_march + 2) % 12 + 1, day)
}

/// Writes `name:value`, with runs of white space squeezed and repeated values joined by commas.
fn push_header(text: &mut Vec<u8>, headers: &HeaderMap, name: &HeaderName) {
    let mut present = false;
    for value in headers.get_all(name) {
        if !present {
            text.extend_from_slice(name.as_ref());
        }
        text.push(if present { b',' } else { b':' });
        present = true;
        let words = value.as_bytes().split(|&byte| byte == b' ').filter(|word| !word.is_empty());
        push_joined(text, words, b' ');
    }
    if present {
        text.push(b'\n');
    }
}

fn push_names(text: &mut Vec<u8>, headers: &HeaderMap) {
    let names = SIGNED.iter().filter(|name| headers.contains_key(*name));
    push_joined(text, names.map(AsRef::as_ref), b';');
}

fn push_joined<'a>(text: &mut Vec<u8>, parts: impl Iterator<Item = &'a [u8]>, separator: u8) {
    for (index, part) in parts.enumerate() {
        if index > 0 {
            text.push(separator);
        }
        text.extend_from_slice(part);
    }
}

fn push_hex(text: &mut Vec<u8>, bytes: &[u8]) {
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    text.extend(bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]));
}

fn printable(text: &[u8]) -> HeaderValue {
    HeaderValue::from_bytes(text).expect("`Signer::new` admits only printable parts")
}

fn sensitive(mut value: HeaderValue) -> HeaderValue {
    value.set_sensitive(true);
    value
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings, sign};
    use aws_sigv4::sign::v4::SigningParams;
    use proptest::prelude::*;

    use super::*;
    use crate::alternator::fixtures::seeded;

    /// The headers that AWS's own signer adds.
    fn oracle(
        signer: &Signer,
        headers: &HeaderMap,
        body: &[u8],
        now: SystemTime,
    ) -> Vec<(String, String)> {
        let Credentials { access_key_id, secret, session_token, .. } = signer.credentials.clone();
        let identity = aws_credential_types::Credentials::new(
            access_key_id,
            secret,
            session_token,
            None,
            "test",
        )
        .into();
        let params = SigningParams::builder()
            .identity(&identity)
            .region(&signer.region)
            .name("dynamodb")
            .time(now)
            .settings(SigningSettings::default());
        let headers = headers.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap()));
        let request =
            SignableRequest::new("POST", "http://localhost/", headers, SignableBody::Bytes(body));
        let signed = sign(request.unwrap(), &params.build().unwrap().into()).unwrap();
        signed.output().headers().map(|(name, value)| (name.into(), value.into())).collect()
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn signatures_match_the_aws_signer(
            (id, region, secret) in ("[a-zA-Z0-9_]{1,20}", "[a-z0-9-]{1,12}", ".{0,120}"),
            session_token in prop::option::of("[a-zA-Z0-9+/=]{1,40}"),
            content_types in prop::collection::vec("[a-z/; =]{1,20}", 0..3),
            compressed: bool,
            body: Vec<u8>,
            seconds in prop::collection::vec(0..8_000_000_000_u64, 1..3),
        ) {
            let credentials = Credentials { session_token, ..Credentials::new(id, secret) };
            let signer = Signer::new(credentials, &region).unwrap();
            let mut headers = HeaderMap::new();
            headers.insert(HOST, HeaderValue::from_static("[::1]:8000"));
            headers.insert(TARGET, HeaderValue::from_static("DynamoDB_20120810.GetItem"));
            if compressed {
                headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
            }
            for content_type in content_types {
                headers.append(CONTENT_TYPE, content_type.parse().unwrap());
            }

            for second in seconds.into_iter().flat_map(|second| [second, second]) {
                let (now, mut ours) = (UNIX_EPOCH + Duration::from_secs(second), headers.clone());
                signer.sign(&mut ours, &body, now);
                let expected = oracle(&signer, &headers, &body, now);
                prop_assert_eq!(ours.len(), headers.len() + expected.len());
                for (name, value) in expected {
                    prop_assert_eq!(ours[&name].to_str().unwrap(), value);
                }
            }
        }
    }

    #[test]
    fn leap_days_fall_where_they_should() {
        assert_eq!(civil_date(0), (1970, 1, 1));
        assert_eq!(civil_date(11_016), (2000, 2, 29));
        assert_eq!([civil_date(47_540), civil_date(47_541)], [(2100, 2, 28), (2100, 3, 1)]);
    }

    #[test]
    fn a_signature_takes_a_few_allocations_and_stays_out_of_debug() {
        let signer =
            Signer::new(Credentials::new("role", "secret").session_token("hush"), "r").unwrap();
        let (mut headers, now) = (HeaderMap::with_capacity(8), SystemTime::now());
        signer.sign(&mut headers, b"{}", now);
        let heap = allocation_counter::measure(|| signer.sign(&mut headers, b"{}", now));
        assert!(heap.count_total <= 2, "{}", heap.count_total);
        let shown = format!("{headers:?}");
        assert!(!shown.contains("hush") && !shown.contains("Signature"), "{shown}");
    }

    #[test]
    fn parts_that_would_break_the_header_are_refused() {
        for id in ["", "a/b", "a,b", "a b", "a\r\nb", "é"] {
            assert!(Signer::new(Credentials::new(id, "s"), "r").is_err(), "{id:?}");
            assert!(Signer::new(Credentials::new("id", "s"), id).is_err(), "{id:?}");
        }
        assert!(Signer::new(Credentials::new("id", "s").session_token("\n"), "r").is_err());
    }
}
