//! The queries that a scope comes down to.

use super::query::{Purpose, Query};
use super::scope::Scope;
use crate::endpoint::{Endpoint, Rank};

/// No real rack has this name, so only a server that ignores filters lists nodes for it.
const IMPOSSIBLE_RACK: &str = "alternator-lb-no-such-rack";

/// With `whole_datacenter`, the rest of a rack's datacenter are members too, though out of scope.
pub(super) fn queries(
    scope: &Scope,
    seeds: &[Endpoint],
    zone: Option<&str>,
    whole_datacenter: bool,
) -> Vec<Query> {
    let mut queries = Vec::new();
    for (tier, link) in (0..).zip(&scope.chain) {
        let purpose = Purpose::Members(Rank { tier, home: tier == 0 });
        for filter in link {
            if filter.is_empty() {
                queries.extend(seeds.iter().map(|seed| Query::following(purpose, seed)));
            } else {
                queries.push(Query::new(purpose, filter.clone(), seeds));
            }
        }
    }
    let first = &scope.chain[0][0];
    if first.rack.is_some() && whole_datacenter {
        let out_of_scope = Purpose::Members(Rank { tier: Rank::OUT_OF_SCOPE, home: true });
        queries.push(Query::new(out_of_scope, first.with_rack(None), seeds));
    }
    for datacenter in scope.chain.iter().flatten().map(|filter| filter.with_rack(None)) {
        if !queries.iter().any(|query| query.filter == datacenter) {
            queries.push(Query::new(Purpose::Datacenter, datacenter, seeds));
        }
    }
    if zone.is_some() {
        queries.push(Query::new(Purpose::Zone, first.with_rack(zone), seeds));
    }
    if queries.iter().any(|query| !query.filter.is_empty()) {
        let filter = first.with_rack(Some(IMPOSSIBLE_RACK));
        queries.push(Query::new(Purpose::FilterCheck, filter, seeds));
    }
    queries
}
