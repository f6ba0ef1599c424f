//! The headers that describe one connection, and so stop at a proxy.

use http::header::{
    CONNECTION, EXPECT, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, TE, TRANSFER_ENCODING, UPGRADE,
};
use http::{HeaderMap, HeaderName};

static HOP_BY_HOP: [HeaderName; 9] = [
    CONNECTION,
    EXPECT,
    PROXY_AUTHENTICATE,
    PROXY_AUTHORIZATION,
    TE,
    TRANSFER_ENCODING,
    UPGRADE,
    HeaderName::from_static("keep-alive"),
    HeaderName::from_static("proxy-connection"),
];

pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let listed = || {
        let lists = headers.get_all(CONNECTION).iter().filter_map(|list| list.to_str().ok());
        lists.flat_map(|list| list.split(',')).map(str::trim)
    };
    // Most messages have none, and then this allocates nothing.
    let fixed = headers.keys().filter(|name| HOP_BY_HOP.contains(name)).cloned();
    let names: Vec<HeaderName> =
        fixed.chain(listed().filter_map(|name| name.parse().ok())).collect();
    for name in names {
        headers.remove(name);
    }
}
